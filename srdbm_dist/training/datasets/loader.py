"""The data loader, whose threads read training batches ahead of the step that needs them."""

import itertools
import os
import time
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import torch

from srdbm_dist.models.methods.batches import Batch, Example
from srdbm_dist.training.datasets.sample_order import BatchLayout
from srdbm_dist.utils.system import usable_cores

TrainingDataset = Callable[[int], Example]  # from a position in the sample stream to its example
MicroBatches = list[tuple[Batch, float]]  # each with its fraction of the global batch

MAX_WORKERS = 8  # more threads would mostly wait for the GIL


@dataclass
class DataWaitTimer:
    """A running total of the seconds that training steps have spent waiting for the data loader."""

    seconds: float = 0


def worker_count(configured: int, device: torch.device, local_ranks: int) -> int:
    """Return the number of data-loading threads for one rank.

    On a CPU, the training step needs the cores, so the configured number is used. A rank with a GPU
    needs only one core to launch kernels, so its spare cores raise the number.

    Args:
        configured: The value of `train.workers`, which is the minimum. 0 always stays 0.
        device: The device that the rank trains on.
        local_ranks: The number of ranks that share this node's cores.
    """
    if device.type != "cuda" or not configured:
        return configured
    allotted = int(os.environ.get("SLURM_CPUS_PER_TASK") or usable_cores() // local_ranks)
    return max(configured, min(MAX_WORKERS, allotted - 1, usable_cores() - 1))


def load_steps(
    examples: TrainingDataset,
    layout: BatchLayout,
    rank: int,
    first_step: int,
    workers: int,
    device: torch.device,
    waiting: DataWaitTimer | None = None,
) -> Generator[MicroBatches, None, None]:
    """Yield one rank's micro-batches on the device, for each training step from `first_step` on.

    The workers are threads and not processes. Reading and NumPy release the GIL, and a scheduler's
    signals, which reach every process of a job, cannot kill a thread before the checkpoint is
    written.

    Args:
        examples: A function from a position in the sample stream to a training example.
        layout: The division of each global batch among ranks and accumulation steps.
        rank: This process's rank.
        first_step: The first step to load, counted from 0.
        workers: The number of threads that read ahead. With 0, each step is read on demand.
        device: The device to move the batches to.
        waiting: A total to which the time spent waiting for data is added.

    Yields:
        For each step, without end, a list of micro-batches. Each comes with its weight, the
        fraction of the global batch that it holds.
    """

    def read(step: int) -> MicroBatches:
        return [
            (Batch.of([*map(examples, share.positions)], pin=device.type == "cuda"), share.weight)
            for share in layout.shares(step, rank)
        ]

    def to_device(get_batches: Callable[[], MicroBatches]) -> MicroBatches:
        started = time.perf_counter()
        batches = get_batches()
        if waiting:
            waiting.seconds += time.perf_counter() - started
        return [(batch.to(device), weight) for batch, weight in batches]

    steps = itertools.count(first_step)
    if not workers:
        yield from (to_device(partial(read, step)) for step in steps)
    # A new thread starts on GPU 0, where pinning memory would open a context for every rank.
    bind = (lambda: torch.cuda.set_device(device)) if device.type == "cuda" else None
    with ThreadPoolExecutor(workers, initializer=bind) as pool:
        pending = deque(pool.submit(read, next(steps)) for _ in range(workers + 1))
        for step in steps:
            pending.append(pool.submit(read, step))
            yield to_device(pending.popleft().result)
