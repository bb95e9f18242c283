"""`train.micro_batch=auto`: as many samples at once as the memory at hand allows."""

from collections.abc import Mapping

from torch import nn

from srdbm_dist.config.schema import TrainConfig
from srdbm_dist.console import log
from srdbm_dist.methods.batches import Batch
from srdbm_dist.methods.protocol import GENERATOR, Method
from srdbm_dist.networks.memory import free_memory, saved_bytes
from srdbm_dist.training.engine import watchdog
from srdbm_dist.training.engine.ranks import Ranks
from srdbm_dist.training.stream.loader import Examples

# Weights, gradients, Adam's two moments, the average, and casts. Without a GPU, a checkpoint's two
# copies of four of those take the same memory.
_WEIGHT_COPIES = {"cuda": 7, "cpu": 15}
# The backward pass's own tensors, and fragmentation. With recomputing, a block's activations too.
_HEADROOM, _RECOMPUTING_HEADROOM = 1.6, 4


def choose_micro_batch(
    train: TrainConfig,
    ranks: Ranks,
    method: Method,
    networks: Mapping[str, nn.Module],
    examples: Examples,
    earlier: int | None,
) -> int:
    """Every rank must call this. `earlier` stays if it fits, so that a resumed run is exact."""
    if train.micro_batch != "auto":
        return train.micro_batch
    if train.compile:
        watchdog.feed(train.stall_seconds * watchdog.COMPILE_ALLOWANCE)
    budget = (train.memory_gb or 0) * 1e9 or free_memory(ranks.device, ranks.local_count)
    copies, parameters = _WEIGHT_COPIES[ranks.device.type], nn.ModuleDict(networks).parameters()
    weights = sum(each.nbytes * (copies if each.requires_grad else 1) for each in parameters)
    batch = Batch.of([examples(0)]).to(ranks.device)
    headroom = _RECOMPUTING_HEADROOM if train.activation_checkpointing else _HEADROOM
    sample = headroom * saved_bytes(lambda: method.losses(GENERATOR, networks, batch))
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
