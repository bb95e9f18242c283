"""Noise for the methods that sample with it."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor


def sampling_noise(numbers: Tensor, like: Tensor) -> Iterator[Tensor]:
    """Seeded by each slice's number, so that batching and device do not change a prediction."""
    streams = [np.random.default_rng(number) for number in numbers.tolist()]
    while True:
        draws = [stream.standard_normal(like.shape[1:], np.float32) for stream in streams]
        yield torch.from_numpy(np.stack(draws)).to(like.device)


def per_sample(value: float) -> np.ndarray:
    """A coefficient that broadcasts over a slice once batched."""
    return np.full((1, 1, 1), value, np.float32)
