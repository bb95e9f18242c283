"""Running a network where memory may run out, and numbers may overflow."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np
import torch

from srdbm_dist.errors import NotFinite, OutOfMemory
from srdbm_dist.models.runtime.memory import if_it_fits
from srdbm_dist.utils.console import log

MORE_MEMORY = "Use a device with more, or sample.device=cpu."

T = TypeVar("T")


def in_batches(
    work: Callable[[list[T]], np.ndarray], jobs: list[T], size: int
) -> Iterator[tuple[T, np.ndarray]]:
    """Each job with its result. Batches halve whenever memory runs out."""
    start = 0
    while some := jobs[start : start + size]:
        if (results := if_it_fits(partial(work, some))) is not None:
            yield from zip(some, results, strict=True)
            start += size
        elif size := len(some) // 2:
            log.warning("Memory ran out. Going on with sample.batch=%d.", size)
        else:
            raise OutOfMemory(
                f"One slice does not fit in memory. {MORE_MEMORY} Or set sample.tile."
            )


def finite(values: torch.Tensor) -> torch.Tensor:
    if not values.sum().isfinite():
        raise NotFinite(
            "The network's result is not finite. Check that the scan is like those it trained on, "
            "and that its training did not diverge."
        )
    return values
