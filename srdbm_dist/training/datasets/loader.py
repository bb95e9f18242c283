"""Batches, read ahead of the training step."""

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

Examples = Callable[[int], Example]
MicroBatches = list[tuple[Batch, float]]


MOST_WORKERS = 8  # more threads would mostly wait for the GIL


@dataclass
class Waiting:
    """The time for which steps have waited for their data."""

    seconds: float = 0


def worker_count(least: int, device: torch.device, sharers: int) -> int:
    """On a CPU the step needs the cores. A GPU's rank needs only one, to launch its kernels."""
    if device.type != "cuda" or not least:
        return least
    allotted = int(os.environ.get("SLURM_CPUS_PER_TASK") or usable_cores() // sharers)
    return max(least, min(MOST_WORKERS, allotted - 1, usable_cores() - 1))


def load_steps(
    examples: Examples,
    layout: BatchLayout,
    rank: int,
    first_step: int,
    workers: int,
    device: torch.device,
    waiting: Waiting | None = None,
) -> Generator[MicroBatches, None, None]:
    """Yields one rank's micro-batches, with their weights, for each step from `first_step` on.

    Workers are threads: reading and NumPy release the GIL, and a scheduler's signals, which reach
    every process of a job, cannot kill one before the checkpoint is written.
    """

    def read(step: int) -> MicroBatches:
        return [
            (Batch.of([*map(examples, share.positions)], pin=device.type == "cuda"), share.weight)
            for share in layout.shares(step, rank)
        ]

    def moved(get: Callable[[], MicroBatches]) -> MicroBatches:
        started = time.perf_counter()
        batches = get()
        if waiting:
            waiting.seconds += time.perf_counter() - started
        return [(batch.to(device), weight) for batch, weight in batches]

    steps = itertools.count(first_step)
    if not workers:
        yield from (moved(partial(read, step)) for step in steps)
    # A new thread starts on GPU 0, where pinning memory would open a context for every rank.
    bind = (lambda: torch.cuda.set_device(device)) if device.type == "cuda" else None
    with ThreadPoolExecutor(workers, initializer=bind) as pool:
        ahead = deque(pool.submit(read, next(steps)) for _ in range(workers + 1))
        for step in steps:
            ahead.append(pool.submit(read, step))
            yield moved(ahead.popleft().result)
