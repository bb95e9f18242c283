"""How much memory a device has to give, and how much a training pass keeps."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from srdbm_dist.machine import free_host_memory


def free_memory(device: torch.device, sharers: int = 1) -> int:
    """In bytes, for one of the `sharers` processes on this node. Each has a GPU to itself."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return free_host_memory() // sharers


def saved_bytes(forward: Callable[[], object]) -> int:
    """What `forward` keeps for its backward pass, other than parameters."""
    storages: dict[int, torch.UntypedStorage] = {}  # held, so that no address comes round again

    def note(tensor: Tensor) -> Tensor:
        base = tensor if tensor._base is None else tensor._base
        if not isinstance(base, nn.Parameter):
            storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        forward()
    return sum(storage.nbytes() for storage in storages.values())
