"""Intensity normalisation of scans, and separating anatomy from background.

An intensity window is the range of a scan's values that is mapped onto the fixed scale of the
networks or of the metrics.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads its slow submodules only when they are used

# A scan with at least this share of exact zeros is taken to be masked already.
MASKED_SHARE = 0.25
# In an unmasked scan, the body's outline is found at this fraction of the intensity window.
NOISE_FLOOR = 0.05
_SAMPLE_STRIDE = 101


class Window(NamedTuple):
    """An intensity window: the range of a scan's values that is mapped onto a fixed scale.

    Attributes:
        low: The intensity that maps to 0 for metrics, and to -1 for networks.
        high: The intensity that maps to 1.
    """

    low: float
    high: float

    @classmethod
    def of(cls, voxels: np.ndarray) -> "Window":
        """Return the intensity window from an image's 1st to its 99th percentile.

        If the two are equal, as when anatomy fills under 1% of the voxels, the full range is used.
        A constant image gets a window of width 1.
        """
        low, high = (_tail_percentile(voxels.ravel(order="K"), share) for share in (0.01, 0.99))
        if high <= low:
            low, high = voxels.min(), voxels.max()
        return cls(float(low), float(high if high > low else low + 1))

    def to_unit(self, voxels: np.ndarray) -> np.ndarray:
        """Map intensities from the window onto [0, 1] with clipping, the scale of every metric."""
        return np.clip((voxels - self.low) / (self.high - self.low), 0, 1)

    def normalise(self, voxels: np.ndarray) -> np.ndarray:
        """Map intensities from the window onto [-1, 1] without clipping, the networks' scale."""
        return (voxels - self.low) * (2 / (self.high - self.low)) - 1

    def restore(self, normalised: np.ndarray, *, in_place: bool = False) -> np.ndarray:
        """Map values from the networks' [-1, 1] scale back to the scan's original intensities."""
        restored = np.add(normalised, 1, out=normalised if in_place else None)
        restored *= (self.high - self.low) / 2
        restored += self.low
        return restored


def _tail_percentile(values: np.ndarray, share: float) -> float:
    """Return a quantile near 0 or 1 as NumPy would, but faster, by sorting only the tail.

    The tail is cut at a bound that is estimated from a subsample of the values.
    """
    sign = 1 if share < 0.5 else -1
    rank = min(share, 1 - share) * (len(values) - 1)
    bound = np.quantile(values[::_SAMPLE_STRIDE], 0.5 - sign * 0.48, method="nearest")
    beyond = np.less if sign == 1 else np.greater
    tail, needed = values[beyond(values, bound)], int(rank) + 2
    if (shortfall := needed - len(tail)) > 0:
        # Unless ties at the bound fill the tail, the subsample misled, and all values are sorted.
        is_tied = np.count_nonzero(values == bound) >= shortfall
        tail = np.append(tail, np.full(shortfall, bound)) if is_tied else values
    ordered = np.sort(sign * tail.astype(float))
    return sign * float(np.interp(rank, np.arange(len(ordered)), ordered))


def is_masked(voxels: np.ndarray) -> bool:
    """Return whether a scan looks already masked, because at least 25% of its voxels are 0."""
    return bool(1 - np.count_nonzero(voxels.T) / voxels.size >= MASKED_SHARE)


def foreground(voxels: np.ndarray) -> np.ndarray:
    """Return a boolean mask of the voxels of a 3D scan that are anatomy and not background.

    In a scan that is already masked, these are the non-zero voxels. In any other, they are all
    that the body's outline encloses, in each slice along the last axis.
    """
    if is_masked(voxels):
        return voxels != 0
    low, high = Window.of(voxels[::2, ::2])
    bright = voxels > low + NOISE_FLOOR * (high - low)
    return np.stack([scipy.ndimage.binary_fill_holes(image) for image in bright.T]).T


def keep_non_negative(result: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Set a result's negative values to 0, in place, if the image that it came from has none."""
    return np.maximum(result, 0, out=result) if source.min() >= 0 else result
