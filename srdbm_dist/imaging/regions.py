"""Helpers for rectangular regions of voxels, each written as a tuple of one `slice` per axis.

A region applies to the last axes of an array, so batch and channel axes are left alone.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

Region = tuple[slice, ...]


def crop_to_region(volumes: Any, region: Region) -> Any:
    """Return the part of an array or tensor that a region selects on its last axes."""
    return volumes[(..., *region)]


def bounding_box(is_inside: np.ndarray) -> Region:
    """Return the smallest rectangular region that contains every true voxel of a non-empty mask."""
    axes = set(range(is_inside.ndim))
    filled = (np.flatnonzero(is_inside.any(tuple(axes - {axis}))) for axis in sorted(axes))
    return tuple(slice(int(along[0]), int(along[-1]) + 1) for along in filled)


def nonzero_box(voxels: np.ndarray) -> Region | None:
    """Return the bounding box of an array's non-zero voxels, or None if it has none."""
    is_filled = voxels != 0
    return bounding_box(is_filled) if is_filled.any() else None


def grow_region(region: Region, border: int, shape: Sequence[int]) -> tuple[Region, Region]:
    """Enlarge a region by a border on every side, without leaving the array.

    Args:
        region: The region to enlarge.
        border: The border's width, in voxels.
        shape: The shape of the array that the region lies in.

    Returns:
        The enlarged region, and the original region's position relative to the enlarged one.
    """
    outer = tuple(
        slice(max(0, part.start - border), min(side, part.stop + border))
        for part, side in zip(region, shape, strict=True)
    )
    return outer, relative_region(region, outer)


def align_region(region: Region, multiples: Sequence[int]) -> Region:
    """Extend a region backwards so that it starts at a multiple of a given number on each axis."""
    return tuple(
        slice(p.start - p.start % n, p.stop) for p, n in zip(region, multiples, strict=True)
    )


def relative_region(region: Region, outer: Region) -> Region:
    """Return a region's coordinates relative to the start of an enclosing region."""
    pairs = zip(region, outer, strict=True)
    return tuple(
        slice(part.start - around.start, part.stop - around.start) for part, around in pairs
    )


def scale_region(region: Region, factor: Sequence[int]) -> Region:
    """Multiply a region's bounds by a factor per axis, as when going from an LR to an HR grid."""
    return tuple(slice(p.start * f, p.stop * f) for p, f in zip(region, factor, strict=True))


def region_with_margin(region: Region, margin: int) -> Region:
    """Return the region that selects the same voxels, plus a margin, from a padded array.

    Args:
        region: A region of the array before padding.
        margin: The number of voxels by which the array was padded on every side.
    """
    return tuple(slice(part.start, part.stop + 2 * margin) for part in region)


def region_shape(region: Region) -> tuple[int, ...]:
    """Return a region's length along each axis, in voxels."""
    return tuple(part.stop - part.start for part in region)
