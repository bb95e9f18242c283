"""Boxes of voxels, on the last axes of an array."""

from collections.abc import Sequence
from typing import Any

import numpy as np

Region = tuple[slice, ...]


def cut(volumes: Any, region: Region) -> Any:
    return volumes[(..., *region)]


def bounding_box(is_inside: np.ndarray) -> Region:
    return tuple(slice(int(along.min()), int(along.max()) + 1) for along in np.nonzero(is_inside))


def grown(region: Region, by: int, shape: Sequence[int]) -> tuple[Region, Region]:
    """`region` with a border, as far as `shape` allows, and where `region` lies within that."""
    outer = tuple(
        slice(max(0, part.start - by), min(side, part.stop + by))
        for part, side in zip(region, shape, strict=True)
    )
    return outer, within(region, outer)


def aligned(region: Region, multiples: Sequence[int]) -> Region:
    """`region`, grown to start at a multiple."""
    return tuple(
        slice(p.start - p.start % n, p.stop) for p, n in zip(region, multiples, strict=True)
    )


def within(region: Region, outer: Region) -> Region:
    pairs = zip(region, outer, strict=True)
    return tuple(
        slice(part.start - around.start, part.stop - around.start) for part, around in pairs
    )


def scaled(region: Region, factor: Sequence[int]) -> Region:
    return tuple(slice(p.start * f, p.stop * f) for p, f in zip(region, factor, strict=True))


def with_margin(region: Region, margin: int) -> Region:
    """The same voxels and their margin, in an array that has been padded by it."""
    return tuple(slice(part.start, part.stop + 2 * margin) for part in region)


def sides(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)
