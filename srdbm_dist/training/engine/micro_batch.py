"""`train.micro_batch=auto`: as many samples at once as the memory at hand allows."""

import copy
import math
from collections.abc import Mapping

import torch
from torch import nn

from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.errors import OutOfMemory
from srdbm_dist.models.methods.base import Method
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.runtime.memory import free_memory, if_it_fits, peak_bytes
from srdbm_dist.training.datasets.loader import Examples
from srdbm_dist.training.engine import watchdog
from srdbm_dist.training.engine.distributed import Ranks
from srdbm_dist.utils.console import log

# Weights, DDP's buckets, Adam's two moments, the average, and Muon's copies. Without a GPU, a
# checkpoint's two copies of four of those take the same memory. Gradients are in what is measured.
_WEIGHT_COPIES = {"cuda": 7, "cpu": 15}
_HEADROOM = 1.2  # for fragmentation


def less_memory(train: TrainConfig, micro_batch: int) -> str:
    if micro_batch > 1:
        return f"Run the command again with train.micro_batch={micro_batch // 2}."
    if not train.activation_checkpointing:
        return "Run the command again with train.activation_checkpointing=true."
    return "Start a run with a lower train.crop or a smaller network, or give it more memory."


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
    budget = (train.memory_gb or 0) * 1e9 or free_memory(ranks.device, ranks.local_count)
    copies, parameters = _WEIGHT_COPIES[ranks.device.type], nn.ModuleDict(networks).parameters()
    weights = sum(each.nbytes * (copies if each.requires_grad else 1) for each in parameters)
    # Every rank must decide alike, so the test is on the largest share and not on this rank's.
    if train.global_batch <= ranks.count:
        smallest_budget = min(ranks.gather(budget))
        if weights > smallest_budget and ranks.is_main:
            log.warning(
                "The weights and the optimiser alone need %.1f GB, and a rank has %.1f GB. Start "
                "a run with a smaller network, or give it more memory.",
                weights / 1e9,
                smallest_budget / 1e9,
            )
        # Any size gives one sample a rank. This is the size that a probe with room to spare
        # chooses, so a run that resumes on fewer ranks is not held to one sample at a time.
        return min(earlier or train.global_batch, train.global_batch)

    def need(size: int) -> float:
        watchdog.feed(train.stall_seconds * (watchdog.COMPILE_ALLOWANCE if train.compile else 1))
        batch = Batch.of([examples(0)] * size)
        peak = if_it_fits(
            lambda: peak_bytes(
                lambda: _pass(method, networks, batch.to(ranks.device)), ranks.device
            )
        )
        return math.inf if peak is None else _HEADROOM * max(1, peak)

    sample = need(1)
    samples, rooms = zip(*ranks.gather((sample, (budget - weights) / sample)), strict=True)
    if math.inf in samples:
        raise OutOfMemory(f"One sample does not fit in memory. {less_memory(train, 1)}")
    if min(rooms) < 1 and ranks.is_main:
        needed, cure = (weights + sample) / 1e9, less_memory(train, 1)
        log.warning("One sample needs %.1f GB, and a rank has %.1f. %s", needed, budget / 1e9, cure)
    fits = max(1, int(min(rooms)))
    size = earlier if earlier and earlier <= fits else 2 ** (fits.bit_length() - 1)
    size = min(size, train.global_batch)
    # cuDNN's workspaces do not grow in step with the batch, so a GPU tries the real thing.
    while ranks.device.type == "cuda" and size > 1:
        share = min(size, math.ceil(train.global_batch / ranks.count))
        if all(ranks.gather(weights + need(share) <= budget)):
            break
        size = max(1, share // 2)
    return size


def _pass(method: Method, networks: Mapping[str, nn.Module], batch: Batch) -> None:
    """Forward and backward for each network that trains. It leaves no gradient, and no memory."""
    method = copy.deepcopy(method)
    for part, network in networks.items():
        if trained := [each for each in network.parameters() if each.requires_grad]:
            torch.autograd.grad(
                method.losses(part, networks, batch)["loss"], trained, allow_unused=True
            )
