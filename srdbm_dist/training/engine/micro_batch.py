"""Automatic choice of the micro-batch size (`train.micro_batch=auto`) from the available memory."""

import copy
import math
from collections.abc import Mapping

from torch import nn

from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.errors import OutOfMemory
from srdbm_dist.models.methods.base import Method
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.runtime.memory import call_if_memory_allows, free_memory, measure_peak_memory
from srdbm_dist.training.datasets.loader import TrainingDataset
from srdbm_dist.training.engine import watchdog
from srdbm_dist.training.engine.distributed import Ranks
from srdbm_dist.training.engine.trial_pass import preserve_state, run_trial_pass
from srdbm_dist.utils.console import log

# How many copies of the trainable weights to allow for: the weights, DDP's buckets, Adam's two
# moments, the moving average, and Muon's two copies. On a CPU, the same memory must also hold two
# copies of the four sets of tensors in a checkpoint. Gradients are part of the measured peak.
WEIGHT_COPIES = {"cuda": 7, "cpu": 15}
HEADROOM = 1.2  # a factor on the measured peak, for fragmentation


def memory_advice(train: TrainConfig, micro_batch: int) -> str:
    """Return a sentence that advises how to train in less memory, given the micro-batch size."""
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
    examples: TrainingDataset,
    previous_size: int | None,
) -> int:
    """Return the number of samples that a rank processes at once, measuring memory if set to auto.

    With `train.micro_batch=auto`, a forward and backward pass on one sample is profiled. The size
    is the largest power of two that fits on every rank, and at most the global batch. A GPU then
    tries that size, and halves it until it fits.

    Nothing is profiled if each rank gets only one sample per step. If that sample does not fit,
    the first training step reports it. Every rank must call this function.

    Args:
        train: The training settings.
        ranks: The processes that train together.
        method: The method whose losses are computed.
        networks: All networks by name, including frozen networks, on the device.
        examples: A function from a position in the sample stream to a training example.
        previous_size: The size that a resumed run used before, or None. That size is kept if it
            still fits, so that resuming is bit-exact.

    Raises:
        OutOfMemory: If the profiled sample does not fit on some rank.
    """
    if train.micro_batch != "auto":
        return train.micro_batch
    budget = (train.memory_gb or 0) * 1e9 or free_memory(ranks.device, ranks.local_count)
    copies, parameters = WEIGHT_COPIES[ranks.device.type], nn.ModuleDict(networks).parameters()
    weight_bytes = sum(
        parameter.nbytes * (copies if parameter.requires_grad else 1) for parameter in parameters
    )
    # Every rank must decide alike, so the test is on the largest share and not on this rank's.
    if train.global_batch <= ranks.count:
        smallest_budget = min(ranks.gather(budget))
        if weight_bytes > smallest_budget and ranks.is_main:
            log.warning(
                "The weights and the optimiser alone need %.1f GB, and a rank has %.1f GB. Start "
                "a run with a smaller network, or give it more memory.",
                weight_bytes / 1e9,
                smallest_budget / 1e9,
            )
        # Any size gives one sample a rank. This is the size that a probe with room to spare
        # chooses, so a run that resumes on fewer ranks is not held to one sample at a time.
        return min(previous_size or train.global_batch, train.global_batch)

    def measure_bytes(size: int) -> float:
        """Return the peak bytes of a pass on `size` samples, with headroom, or infinity on OOM."""
        watchdog.reset_for_first_step(train)
        batch = Batch.of([examples(0)] * size)
        with preserve_state(networks, ranks.device):
            peak = call_if_memory_allows(
                lambda: measure_peak_memory(
                    lambda: run_trial_pass(copy.deepcopy(method), networks, batch.to(ranks.device)),
                    ranks.device,
                )
            )
        return math.inf if peak is None else HEADROOM * max(1, peak)

    sample_bytes = measure_bytes(1)
    all_sample_bytes, capacities = zip(
        *ranks.gather((sample_bytes, (budget - weight_bytes) / sample_bytes)), strict=True
    )
    if math.inf in all_sample_bytes:
        raise OutOfMemory(f"One sample does not fit in memory. {memory_advice(train, 1)}")
    if min(capacities) < 1 and ranks.is_main:
        needed, cure = (weight_bytes + sample_bytes) / 1e9, memory_advice(train, 1)
        log.warning("One sample needs %.1f GB, and a rank has %.1f. %s", needed, budget / 1e9, cure)
    largest_size = max(1, int(min(capacities)))
    size = (
        previous_size
        if previous_size and previous_size <= largest_size
        else 2 ** (largest_size.bit_length() - 1)
    )
    size = min(size, train.global_batch)
    # cuDNN's workspaces are not proportional to the batch, so a GPU tries the actual size.
    while ranks.device.type == "cuda" and size > 1:
        share = min(size, math.ceil(train.global_batch / ranks.count))
        if all(ranks.gather(weight_bytes + measure_bytes(share) <= budget)):
            break
        size = max(1, share // 2)
    return size
