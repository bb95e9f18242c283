"""How much memory a device has to give, how much some work takes, and what to do if it runs out."""

import os
import re
from collections.abc import Callable
from itertools import accumulate
from typing import TypeVar

import torch

from srdbm_dist.utils.system import free_host_memory

T = TypeVar("T")

# cuBLAS, cuDNN and the CPU's allocator raise a plain RuntimeError.
_OUT_OF_MEMORY = re.compile("out of memory|ALLOC(ATION)?_FAILED|can't allocate memory")


def free_memory(device: torch.device, sharers: int = 1) -> int:
    """In bytes, for one of the `sharers` processes on this node. Each has a GPU to itself."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return free_host_memory() // sharers


def peak_bytes(work: Callable[[], object], device: torch.device) -> int:
    """The most that `work` holds at once, with the temporaries inside kernels."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        work()
        return torch.cuda.max_memory_allocated(device) - before
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # or the profiler announces itself
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        work()
    assert profile.kineto_results is not None
    changes = [event for event in profile.kineto_results.events() if event.name() == "[memory]"]
    changes.sort(key=lambda event: event.start_ns())
    return max(accumulate(event.nbytes() for event in changes), default=0)


def is_out_of_memory(error: BaseException) -> bool:
    is_said = isinstance(error, RuntimeError) and _OUT_OF_MEMORY.search(str(error))
    return bool(is_said) or isinstance(error, MemoryError | torch.OutOfMemoryError)


def if_it_fits(work: Callable[[], T]) -> T | None:
    """None if memory runs out. By then the error, whose frames hold the tensors, is gone."""
    try:
        return work()
    except Exception as error:
        if not is_out_of_memory(error):
            raise
    return None
