"""Batches, read ahead of the training step."""

import itertools
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor

import torch

from srdbm_dist.methods.batches import Batch, Example
from srdbm_dist.training.stream.order import BatchLayout

Examples = Callable[[int], Example]
MicroBatches = list[tuple[Batch, float]]


def load_steps(
    examples: Examples,
    layout: BatchLayout,
    rank: int,
    first_step: int,
    workers: int,
    device: torch.device,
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

    def moved(batches: MicroBatches) -> MicroBatches:
        return [(batch.to(device), weight) for batch, weight in batches]

    steps = itertools.count(first_step)
    if not workers:
        yield from map(moved, map(read, steps))
    # A new thread starts on GPU 0, where pinning memory would open a context for every rank.
    bind = (lambda: torch.cuda.set_device(device)) if device.type == "cuda" else None
    with ThreadPoolExecutor(workers, initializer=bind) as pool:
        ahead = deque(pool.submit(read, next(steps)) for _ in range(workers + 1))
        for step in steps:
            ahead.append(pool.submit(read, step))
            yield moved(ahead.popleft().result())
