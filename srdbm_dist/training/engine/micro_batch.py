"""`train.micro_batch=auto`: as many samples at once as the memory at hand allows."""

import torch

from srdbm_dist.config.schema import Config
from srdbm_dist.console import log
from srdbm_dist.methods import build_method
from srdbm_dist.methods.protocol import GENERATOR, Network
from srdbm_dist.networks.memory import free_memory, saved_bytes
from srdbm_dist.networks.precision import MixedPrecision
from srdbm_dist.networks.tuning import recompute_blocks
from srdbm_dist.training.engine.ranks import Ranks
from srdbm_dist.training.stream.loader import Examples, collate, on_device

# Weights, gradients, Adam's two moments, the average, and casts. Without a GPU, a checkpoint's two
# copies of four of those take the same memory.
_WEIGHT_COPIES = {"cuda": 7, "cpu": 15}
# The backward pass's own tensors, and fragmentation. With recomputing, a block's activations too.
_HEADROOM, _RECOMPUTING_HEADROOM = 1.6, 4


def choose_micro_batch(
    config: Config, ranks: Ranks, examples: Examples, dtype: torch.dtype, earlier: int | None
) -> int:
    """Every rank must call this. `earlier` stays if it fits, so that a resumed run is exact."""
    train = config.train
    if train.micro_batch != "auto":
        return train.micro_batch
    budget = train.memory_gb * 1e9 if train.memory_gb else None
    budget = budget or free_memory(ranks.device, ranks.local_count)
    weights, sample = _footprint(config, ranks.device, examples, dtype)
    fits = min(ranks.gather(int((budget - weights) / sample)))
    if fits < 1 and ranks.is_main:
        log.warning(
            "One sample needs about %.1f GB, and a rank has %.1f. If memory runs out, set "
            "train.activation_checkpointing=true or lower train.crop.",
            (weights + sample) / 1e9,
            budget / 1e9,
        )
    if earlier and earlier <= fits:
        return earlier
    return min(2 ** (max(1, fits).bit_length() - 1), train.global_batch)


def _footprint(
    config: Config, device: torch.device, examples: Examples, dtype: torch.dtype
) -> tuple[float, float]:
    """The bytes for all weights and for each sample, from one pass through private networks."""
    method = build_method(config.method, config.network, config.data.factor)
    with torch.random.fork_rng(devices=[]):
        modules = method.build_networks() | method.build_frozen()
    networks: dict[str, Network] = {}
    weights = 0
    for name, module in modules.items():
        copies = _WEIGHT_COPIES[device.type]
        weights += sum(p.nbytes * (copies if p.requires_grad else 1) for p in module.parameters())
        if config.train.activation_checkpointing:
            recompute_blocks(module)
        networks[name] = MixedPrecision(module.to(device), dtype)

    batch = on_device(collate([examples(0)], pin=False), device)
    kept = saved_bytes(lambda: method.losses(GENERATOR, networks, batch))
    is_recomputing = config.train.activation_checkpointing
    return weights, kept * (_RECOMPUTING_HEADROOM if is_recomputing else _HEADROOM)
