"""Choosing the intensity window by which a scan is normalised for a network.

A store normalises each training scan by `volume_window`. Training then measures where those windows
lie within the anatomy's intensities, and records that in the model as a `WindowRule`. Prediction
applies the rule to the anatomy alone, so the amount of background makes no difference.
"""

from collections.abc import Iterable
from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel, Field

from srdbm_dist.imaging.anatomy import AnatomyIntensities
from srdbm_dist.imaging.intensity import Window

# A window of the whole volume has failed if it ends below this percentile of the anatomy. That
# happens if the anatomy fills less than 3% of the volume.
MIN_PERCENTILE = 67


class WindowRule(BaseModel, frozen=True):
    """A rule that gives a scan's intensity window from the intensities of its anatomy.

    The defaults match `volume_window` for a masked scan whose anatomy fills a fifth of the volume.

    Attributes:
        percentile: The percentile of the anatomy at which the window ends.
        starts_at_background: Whether the window starts at the value of empty background, as it does
            for masked scans. Otherwise it starts at the 1st percentile of the non-zero voxels.
    """

    percentile: Annotated[float, Field(ge=0, le=100)] = 95
    starts_at_background: bool = True

    @classmethod
    def fit(cls, scans: Iterable[tuple[np.ndarray, Window]]) -> Self:
        """Return the rule that best reproduces the windows of some scans.

        Args:
            scans: Each scan's voxels, without outliers, and the window that it was normalised by.
        """
        percentiles, starts_at_zero = [], []
        for voxels, window in scans:
            if anatomy := AnatomyIntensities.measure(voxels):
                percentiles.append(anatomy.percent_below(window.high))
                starts_at_zero.append(window.low == 0)
        if not percentiles:
            return cls()
        return cls(
            percentile=round(float(np.median(percentiles)), 2),
            starts_at_background=bool(np.mean(starts_at_zero) >= 0.5),
        )

    def window_of(self, voxels: np.ndarray) -> Window:
        """Return the intensity window of a 3D scan whose outliers have been removed."""
        anatomy = AnatomyIntensities.measure(voxels)
        if anatomy is None:  # as in a phantom of one or two values
            return Window.of(np.array([min(0, voxels.min()), voxels.max()]).repeat(2))
        values = voxels.T[voxels.T != 0]
        low = float(np.quantile(values, 0.01, method="higher"))
        # Background is 0, unless a constant was added to the scan or subtracted from it.
        is_background = low <= values.min() and np.count_nonzero(values == low) > 0.1 * len(values)
        if self.starts_at_background and not is_background:
            low = min(low, 0)
        high = anatomy.percentile(self.percentile)
        return Window(low, high) if high > low else Window.of(voxels)


def volume_window(voxels: np.ndarray) -> Window:
    """Return the window from a whole 3D scan's 1st to its 99th percentile, unless that fails.

    If the anatomy is so small that the 99th percentile lies in the background or in dark tissue,
    the default `WindowRule` is used instead. The scan's outliers must have been removed.
    """
    window, anatomy = Window.of(voxels), AnatomyIntensities.measure(voxels)
    if anatomy is None:
        return window
    is_too_small = len(anatomy.values) <= 0.01 * voxels.size
    if is_too_small or anatomy.percent_below(window.high) < MIN_PERCENTILE:
        return WindowRule().window_of(voxels)
    return window
