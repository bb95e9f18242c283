"""Guards for running a network: smaller batches when memory runs out, and a check for NaN."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np
import torch

from srdbm_dist.errors import NotFinite, OutOfMemory
from srdbm_dist.models.runtime.memory import call_if_memory_allows
from srdbm_dist.utils.console import log

MORE_MEMORY = "Use a device with more memory, or sample.device=cpu."

T = TypeVar("T")


def run_in_batches(
    compute: Callable[[list[T]], np.ndarray], inputs: list[T], batch_size: int
) -> Iterator[tuple[T, np.ndarray]]:
    """Run a function over inputs in batches, halving the batch size whenever memory runs out.

    Args:
        compute: A function from a list of inputs to an array with one result per input.
        inputs: All the inputs, in order.
        batch_size: The number of inputs per batch to start with.

    Yields:
        Each input with its result.

    Raises:
        OutOfMemory: If a batch of one input does not fit.
    """
    start = 0
    while batch := inputs[start : start + batch_size]:
        if (results := call_if_memory_allows(partial(compute, batch))) is not None:
            yield from zip(batch, results, strict=True)
            start += batch_size
        elif batch_size := len(batch) // 2:
            log.warning("Memory ran out. Continuing with sample.batch=%d.", batch_size)
        else:
            raise OutOfMemory(
                f"One slice does not fit in memory. {MORE_MEMORY} Or set sample.tile."
            )


def to_numpy(images: torch.Tensor, *, clip: bool = False) -> np.ndarray:
    """Copy a network's batch of one-channel images to NumPy, without the channel axis.

    With `clip`, the values are limited to [-1, 1].

    Raises:
        NotFinite: If the images hold NaN or infinity, even if clipping would remove it.
    """
    if not images.sum().isfinite():
        raise NotFinite(
            "The network's result is not finite. Check that the scan is like the model's training "
            "scans, and that the training did not diverge."
        )
    return (images.clamp(-1, 1) if clip else images)[:, 0].cpu().numpy()
