"""Intensity windows, and telling anatomy from background."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

# A scan with this share of exact zeros has been masked already.
MASKED_SHARE = 0.25
NOISE_FLOOR = 0.05
_SAMPLE_STRIDE = 101


class Window(NamedTuple):
    low: float
    high: float

    @classmethod
    def of(cls, voxels: np.ndarray) -> "Window":
        """The 1st and 99th percentiles, or the full range where anatomy is under 1% of voxels."""
        low, high = (_tail_percentile(voxels.ravel(order="K"), share) for share in (0.01, 0.99))
        if high <= low:
            low, high = voxels.min(), voxels.max()
        return cls(float(low), float(high if high > low else low + 1))

    def to_unit(self, voxels: np.ndarray) -> np.ndarray:
        """Onto [0, 1] with clipping: the scale of every metric."""
        return np.clip((voxels - self.low) / (self.high - self.low), 0, 1)

    def normalise(self, voxels: np.ndarray) -> np.ndarray:
        """Onto [-1, 1] without clipping: the scale of every network."""
        return (voxels - self.low) * (2 / (self.high - self.low)) - 1

    def restore(self, normalised: np.ndarray) -> np.ndarray:
        restored = normalised + 1
        restored *= (self.high - self.low) / 2
        restored += self.low
        return restored


def _tail_percentile(values: np.ndarray, share: float) -> float:
    """As NumPy's, but only the tail beyond a bound from a sample is sorted."""
    sign = 1 if share < 0.5 else -1
    rank = min(share, 1 - share) * (len(values) - 1)
    bound = np.quantile(values[::_SAMPLE_STRIDE], 0.5 - sign * 0.48, method="nearest")
    beyond = np.less if sign == 1 else np.greater
    tail, needed = values[beyond(values, bound)], int(rank) + 2
    if (short := needed - len(tail)) > 0:
        is_tied = np.count_nonzero(values == bound) >= short
        tail = np.append(tail, np.full(short, bound)) if is_tied else values  # the sample misled
    ordered = np.sort(sign * tail.astype(float))
    return sign * float(np.interp(rank, np.arange(len(ordered)), ordered))


def is_masked(voxels: np.ndarray) -> bool:
    return bool(1 - np.count_nonzero(voxels.T) / voxels.size >= MASKED_SHARE)


def foreground(voxels: np.ndarray) -> np.ndarray:
    """Non-zero voxels of a masked scan; otherwise all that the body outline encloses, by slice."""
    if is_masked(voxels):
        return voxels != 0
    low, high = Window.of(voxels[::2, ::2])
    bright = voxels > low + NOISE_FLOOR * (high - low)
    return np.stack([ndimage.binary_fill_holes(image) for image in bright.T]).T
