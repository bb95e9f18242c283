"""Repeatable sampling noise and per-sample coefficients for the diffusion baselines."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor


def sampling_noise(numbers: Tensor, like: Tensor) -> Iterator[Tensor]:
    """Yield batches of standard Gaussian noise without end, seeded separately for each slice.

    A prediction therefore does not depend on how slices are batched, or on the device.

    Args:
        numbers: Each slice's number, which is its seed, of shape (batch,).
        like: A tensor with the shape and device that the float32 noise should have.
    """
    streams = [np.random.default_rng(number) for number in numbers.tolist()]
    while True:
        draws = [stream.standard_normal(like.shape[1:], np.float32) for stream in streams]
        yield torch.from_numpy(np.stack(draws)).to(like.device)


def as_broadcast_scalar(value: float) -> np.ndarray:
    """Wrap a number as a float32 array of shape (1, 1, 1), to broadcast over a sample's slice."""
    return np.full((1, 1, 1), value, np.float32)
