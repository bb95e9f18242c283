"""Intensity windows, and telling anatomy from background."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

# A scan with this share of exact zeros has been masked already.
MASKED_SHARE = 0.25
NOISE_FLOOR = 0.05


class Window(NamedTuple):
    low: float
    high: float

    @classmethod
    def of(cls, voxels: np.ndarray) -> "Window":
        """The 1st and 99th percentiles, or the full range where anatomy is under 1% of voxels."""
        low, high = np.percentile(voxels.ravel(order="K"), [1, 99])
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
        return (normalised + 1) * ((self.high - self.low) / 2) + self.low


def foreground(voxels: np.ndarray) -> np.ndarray:
    """Non-zero voxels of a masked scan; otherwise all that the body outline encloses, by slice."""
    non_zero = voxels != 0
    if 1 - np.count_nonzero(non_zero) / voxels.size >= MASKED_SHARE:
        return non_zero
    low, high = Window.of(voxels[::2, ::2])
    bright = voxels > low + NOISE_FLOOR * (high - low)
    return np.stack([ndimage.binary_fill_holes(image) for image in bright.T]).T
