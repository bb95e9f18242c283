"""Measuring the intensities of a scan's anatomy, whatever amount of background surrounds it.

A percentile of the whole volume falls as background is added, and jumps if enough voxels are
extreme. The statistics here cover only the anatomy, which is found without any such percentile.
"""

from typing import NamedTuple, Self

import numpy as np

from srdbm_dist.imaging.regions import nonzero_box

# The anatomy's range of intensities leaves out this many voxels at each end, or 5% of a small scan.
_EXTREME_VOXELS, _MAX_EXTREME_SHARE = 1000, 0.05
_AIR_LEVEL = 0.1  # voxels in this lowest part of the range are air
# A voxel is an outlier if it is this many times as bright as the anatomy. In scans of heads and
# prostates, fat and vessels reach up to 4.6 times the anatomy's 95th percentile.
OUTLIER_RATIO = 5
# If darker voxels outnumber the bright ones by this factor, they may be the anatomy instead of air.
_MIN_DARK_MAJORITY = 5
# In noise, nearby voxels differ as much as any two voxels. In anatomy they differ less than this.
_MAX_LOCAL_DIFFERENCE = 2 / 3
# Ringing fades with distance, so its interquartile range is at most 0.02 of the range from its 1st
# to its 99th percentile. In scans of heads and prostates, that share is above 0.1.
_MIN_QUARTILE_SPREAD = 0.05


class AnatomyIntensities(NamedTuple):
    """The intensities of the voxels of a scan that are neither background nor extreme.

    Attributes:
        values: The intensities, in ascending order.
        floor: The level from which brightness is measured. It is 0 unless much of the scan is
            negative, as after standardising.
    """

    values: np.ndarray
    floor: float

    @classmethod
    def measure(cls, voxels: np.ndarray) -> Self | None:
        """Find a scan's anatomy, and return its intensities.

        Args:
            voxels: A 3D scan, with the through-plane axis last.

        Returns:
            None if the scan is not finite or has too few distinct values, as a mask has.
        """
        if (box := nonzero_box(voxels)) is None or not np.isfinite(voxels[box]).all():
            return None
        voxels = voxels[box].astype(np.float32, copy=False)
        smooth = _median_of_neighbours(voxels)
        if (bright := _select_anatomy(voxels, smooth)) is None:
            return None
        is_anatomy, floor = bright
        # A bright minority is either small anatomy in noisy air, or a bright lesion in anatomy.
        if np.count_nonzero(voxels) > (1 + _MIN_DARK_MAJORITY) * np.count_nonzero(is_anatomy):
            limit = voxels[is_anatomy].min()
            dark = _select_anatomy(voxels * (voxels < limit), smooth * (smooth < limit))
            if dark and _is_larger_anatomy(voxels, dark[0], is_anatomy):
                is_anatomy, floor = dark
        return cls(np.sort(voxels.T[is_anatomy.T]), floor)

    def percentile(self, percent: float) -> float:
        """Return a percentile, from 0 to 100, of the anatomy's intensities."""
        rank = percent / 100 * (len(self.values) - 1)
        below, above = (float(self.values[int(index)]) for index in (rank, np.ceil(rank)))
        return below + (rank % 1) * (above - below)

    def percent_below(self, intensity: float) -> float:
        """Return the percentage of the anatomy's voxels that are at most as bright as a value."""
        return 100 * int(self.values.searchsorted(intensity, "right")) / len(self.values)


def _median_of_neighbours(voxels: np.ndarray) -> np.ndarray:
    """Apply a three-point median along both in-plane axes, which removes specks and thin lines."""

    def median(before: np.ndarray, centre: np.ndarray, after: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(centre, np.minimum(before, after)), np.maximum(before, after))

    padded = np.pad(voxels, [(1, 1), (1, 1), (0, 0)])
    rows = median(padded[:-2], padded[1:-1], padded[2:])
    return median(rows[:, :-2], rows[:, 1:-1], rows[:, 2:])


def _select_anatomy(voxels: np.ndarray, smooth: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Return a mask of a scan's brightest large part and that part's floor, or None without one.

    Args:
        voxels: The scan.
        smooth: The scan without specks, from which the range of intensities is taken.
    """
    values = smooth.T[smooth.T != 0]
    if len(values):  # the two extreme values may be padding, however many voxels have them
        values = values[(values > values.min()) & (values < values.max())]
    if not len(values):
        return None
    skipped = min(_EXTREME_VOXELS, int(_MAX_EXTREME_SHARE * len(values)))
    darkest, brightest = np.sort(values)[[skipped, -1 - skipped]].tolist()
    floor = min(darkest, 0.0)
    is_above_air = voxels >= darkest + _AIR_LEVEL * (brightest - darkest)
    is_plausible = voxels <= floor + OUTLIER_RATIO * (max(brightest, 0) - floor)
    return is_above_air & is_plausible & (voxels != 0), floor


def _is_larger_anatomy(voxels: np.ndarray, is_dark: np.ndarray, is_bright: np.ndarray) -> bool:
    """Return whether a scan's dark part is far larger than its bright part, and is not air.

    Air holds noise, or the ringing that resampling or k-space truncation puts around a masked scan.
    """
    is_pair = is_dark[2:] & is_dark[:-2]  # two voxels apart, as interpolation smooths the noise
    if np.count_nonzero(is_pair) < _MIN_DARK_MAJORITY * np.count_nonzero(is_bright):
        return False
    values = voxels[2:][is_pair]
    lowest, lower, upper, highest = np.percentile(values, [1, 25, 75, 99])
    if upper - lower < _MIN_QUARTILE_SPREAD * (highest - lowest):
        return False
    local = np.median(np.abs(values - voxels[:-2][is_pair]))
    anywhere = np.median(np.abs(values - np.roll(values, len(values) // 3)))
    return bool(local < _MAX_LOCAL_DIFFERENCE * anywhere)
