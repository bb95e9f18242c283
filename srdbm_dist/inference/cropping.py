"""Cropping a scan to its non-zero voxels for a network, and putting the result back.

A network's result depends on where the anatomy lies in its input: through padding, strides, tiles
and normalisation layers. The crop box depends only on the anatomy, so the network gets the same
input however much empty background the scan has.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.regions import Region, nonzero_box, region_shape, relative_region
from srdbm_dist.models.methods.base import Method

MIN_MARGIN = 4  # LR voxels of empty background around the anatomy
# If the anatomy ends in a cross-section of at least this share of its largest, it is cut off there.
_MIN_CUT_SHARE = 0.25


class CropBox(NamedTuple):
    """The box that a network predicts, in the LR and HR grids. It may reach beyond the grids.

    Attributes:
        lr: The box in the LR grid.
        hr: The same box in the HR grid.
        whole: The geometry of the whole scan.
    """

    lr: Region
    hr: Region
    whole: Geometry

    @classmethod
    def of_volume(cls, geometry: Geometry) -> Self:
        """Return the crop box that is exactly the whole scan."""
        lr, hr = (tuple(map(slice, (0, 0, 0), s)) for s in (geometry.lr_shape, geometry.hr_shape))
        return cls(lr, hr, geometry)

    @classmethod
    def of_anatomy(
        cls, lr: np.ndarray, geometry: Geometry, method: Method, slice_scale: Sequence[float]
    ) -> Self:
        """Return the box around a scan's non-zero voxels, with a margin of empty background.

        There is no margin on a side where the anatomy is cut off, because zeros there would look
        like the anatomy's end.

        Args:
            lr: The LR volume.
            geometry: The LR and HR grids.
            method: The method whose network is given the box.
            slice_scale: Along both in-plane axes, the size of the training slices divided by that
                of their anatomy. A 2D network's box keeps these proportions.
        """
        if (box := nonzero_box(lr)) is None:
            return cls.of_volume(geometry)
        margins = _margins(region_shape(box), method, slice_scale)
        is_filled, lr_box, hr_box = lr[box] != 0, [], []
        for axis, (part, margin) in enumerate(zip(box, margins, strict=True)):
            areas = is_filled.sum(tuple({0, 1, 2} - {axis}))
            before, after = (
                margin if areas[end] < _MIN_CUT_SHARE * areas.max() else 0 for end in (0, -1)
            )
            start, stop = part.start - before, part.stop + after
            origin, ratio = geometry.origin[axis], geometry.degradation.ratio[axis]
            first, last = (math.ceil(origin + (n - 0.5) * ratio - 1e-3) for n in (start, stop))
            if start == 0 and not before:  # the HR grid may reach a little beyond the LR grid
                first = 0
            if stop == lr.shape[axis] and not after:
                last = geometry.hr_shape[axis]
            lr_box.append(slice(start, stop))
            hr_box.append(slice(first, max(last, first + 1)))
        return cls(tuple(lr_box), tuple(hr_box), geometry)

    @property
    def geometry(self) -> Geometry:
        """The geometry of the crop box's own LR and HR grids."""
        return self.whole.part(self.lr, self.hr)

    def crop(self, lr: np.ndarray) -> np.ndarray:
        """Return the box's part of the LR volume, with zeros where the box is beyond the volume."""
        return _copy_to_region(lr, self.of_volume(self.whole).lr, self.lr)

    def paste(self, result: np.ndarray) -> np.ndarray:
        """Return the whole HR volume, with the result inside the box and zeros elsewhere."""
        return _copy_to_region(result, self.hr, self.of_volume(self.whole).hr)

    def paste_slices(self, result: np.ndarray) -> np.ndarray:
        """Return whole HR slices, given some of the crop box's HR slices."""
        depth, whole = slice(0, result.shape[2]), self.of_volume(self.whole).hr
        return _copy_to_region(result, (*self.hr[:2], depth), (*whole[:2], depth))


def _margins(shape: Sequence[int], method: Method, slice_scale: Sequence[float]) -> list[int]:
    """Return the LR voxels of empty background to add on each axis to anatomy of some shape."""
    if method.description.draws_acquisitions and method.network.version > 1:
        # More empty slices change the PSNR by about 0.001 dB. Version 1 keeps its earlier results.
        return [MIN_MARGIN, MIN_MARGIN, 1]
    if method.description.slabs:
        return [MIN_MARGIN] * 3
    axes = zip(shape, (*slice_scale, 1), strict=True)
    return [max(MIN_MARGIN, round((scale - 1) * side / 2)) for side, scale in axes]


def _copy_to_region(voxels: np.ndarray, source: Region, target: Region) -> np.ndarray:
    """Return the `target` region of an image that has `voxels` in `source`, and zeros elsewhere."""
    if source == target:
        return voxels
    shared = tuple(
        slice(max(one.start, other.start), min(one.stop, other.stop))
        for one, other in zip(source, target, strict=True)
    )
    moved = np.zeros(region_shape(target), np.float32, "F")
    if min(region_shape(shared)) > 0:
        moved[relative_region(shared, target)] = voxels[relative_region(shared, source)]
    return moved
