"""Timing of alternatives in interleaved rounds, so that a busy machine slows them all alike."""

import time
from collections.abc import Callable, Mapping
from statistics import median
from typing import NamedTuple

import torch


class BenchmarkRow(NamedTuple):
    """One row of the benchmark table, as text.

    Attributes:
        work: What was measured.
        against: What the work was compared with.
        ratio: The headline figure, such as "2.10× as fast".
        detail: The measurements behind that figure.
    """

    work: str
    against: str
    ratio: str
    detail: str


def time_call(work: Callable[[], object]) -> float:
    """Call a function, and return the seconds that it took, including any queued GPU work."""
    started = time.perf_counter()
    work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - started


def time_interleaved(
    candidates: Mapping[str, Callable[[], object]],
    rounds: int,
    between: Callable[[], object] = lambda: None,
) -> dict[str, float]:
    """Time several functions in interleaved rounds, and return each function's median seconds.

    Args:
        candidates: The functions to time, by name.
        rounds: How many times to call each function.
        between: Called before every timed call, and not timed itself.
    """

    def turn(work: Callable[[], object]) -> float:
        between()
        return time_call(work)

    times = [{name: turn(work) for name, work in candidates.items()} for _ in range(rounds)]
    return {name: median(round_times[name] for round_times in times) for name in candidates}
