"""Timing rivals in turns, so that a busy machine slows them alike."""

import time
from collections.abc import Callable, Mapping
from statistics import median
from typing import NamedTuple

import torch


class Result(NamedTuple):
    work: str
    against: str
    ratio: str
    detail: str


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - started


def in_turns(
    rivals: Mapping[str, Callable[[], object]],
    rounds: int,
    between: Callable[[], object] = lambda: None,
) -> dict[str, float]:
    """Each one's median seconds. `between` runs before every turn, off the clock."""

    def turn(work: Callable[[], object]) -> float:
        between()
        return seconds(work)

    times = [{name: turn(work) for name, work in rivals.items()} for _ in range(rounds)]
    return {name: median(each[name] for each in times) for name in rivals}
