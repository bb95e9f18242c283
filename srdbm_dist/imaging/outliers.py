"""Separating a scan's extreme voxels from the rest, so that a model never sees them.

A network turns one voxel that is far outside its training range into a large false structure, and
a spline rings around it. So the scan is split into an ordinary volume and the outliers' excess over
it. The model enlarges the ordinary volume, and the excess is enlarged within its own voxels.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy  # which loads its slow submodules only when they are used

from srdbm_dist.imaging.anatomy import OUTLIER_RATIO, AnatomyIntensities
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.regions import bounding_box, grow_region
from srdbm_dist.imaging.resampling import antialiasing_matrix

# Voxels this near to a bright outlier count as outliers at this lower ratio to the anatomy.
_FLANK_VOXELS, _FLANK_RATIO = 4, 2


class SeparatedOutliers(NamedTuple):
    """A scan as the sum of an ordinary volume and the excess of its extreme voxels.

    Attributes:
        ordinary: The scan, with plausible values in place of its outliers.
        excess: The scan minus `ordinary`, which is 0 except at the outliers. None if there are no
            outliers.
    """

    ordinary: np.ndarray
    excess: np.ndarray | None = None

    @classmethod
    def of(cls, voxels: np.ndarray) -> Self:
        """Find the outliers of a 3D scan, whose through-plane axis is last, and split them off.

        A voxel is an outlier if it is over five times as bright as the anatomy's 95th percentile,
        or as far below zero as that percentile is above. It is also an outlier if it has the only
        negative value in the scan, which marks padding. A bright outlier is replaced by the nearest
        ordinary voxel, and a dark one by empty background.
        """
        anatomy = AnatomyIntensities.measure(voxels)
        if anatomy is None:
            return cls(voxels)
        span = max(anatomy.percentile(95), 0) - anatomy.floor
        is_high = voxels > anatomy.floor + OUTLIER_RATIO * span
        is_low = voxels < anatomy.floor - span
        negative = voxels[(voxels < 0) & ~is_low]
        if len(negative) and negative.min() == negative.max():
            is_low |= voxels < 0
        if not (is_high.any() or is_low.any()):
            return cls(voxels)
        ordinary = np.where(is_low, anatomy.floor, voxels).astype(np.float32)
        if is_high.any():
            # The flanks of a bright structure would otherwise reach the network as a bright ring.
            is_flank = voxels > anatomy.floor + _FLANK_RATIO * span
            is_high = scipy.ndimage.binary_dilation(
                is_high, iterations=_FLANK_VOXELS, mask=is_flank
            )
            box = grow_region(bounding_box(is_high), 1, voxels.shape)[0]
            nearest = scipy.ndimage.distance_transform_edt(
                is_high[box], (1, 1, 2), return_distances=False, return_indices=True
            )
            ordinary[box] = ordinary[box][tuple(nearest)]
        return cls(ordinary, voxels.astype(np.float32) - ordinary)

    @property
    def is_extreme(self) -> bool:
        """Whether there are outliers that are worth a warning, unlike a padding of −1."""
        return self.excess is not None and np.abs(self.excess).max() > 0.1 * np.ptp(self.ordinary)

    def enlarged_excess(self, geometry: Geometry) -> np.ndarray:
        """Return the excess on the HR grid, without overshoot and confined to the outliers' voxels.

        Each voxel becomes a ramp with the voxel's own mean. The ramp's slope is limited so that it
        stays between the neighbouring values, which makes it flat at a peak and beside an outlier.
        """
        assert self.excess is not None
        image = self.excess
        ratios = geometry.degradation.ratio
        # Each pass enlarges the first axis, and moves it last.
        for positions, nearest, ratio in zip(
            geometry.positions(), geometry.nearest(), ratios, strict=True
        ):
            if ratio < 1:
                smoothing = antialiasing_matrix(len(image), 1 / ratio).astype(np.float32)
                image = np.tensordot(smoothing, image, axes=1)
            steps = np.diff(image, axis=0, prepend=image[:1], append=image[-1:])
            before, after = steps[:-1], steps[1:]
            limit = 2 * np.minimum(abs(before), abs(after)) * (np.sign(before) == np.sign(after))
            slope = (before / 2 + after / 2).clip(-limit, limit)
            offsets = (positions - nearest).clip(-0.5, 0.5).astype(np.float32)[:, None, None]
            image = np.moveaxis(image[nearest] + slope[nearest] * offsets, 0, -1)
        return image
