"""Boxes of voxels, on the last three axes of an array."""

from collections.abc import Sequence

from torch import Tensor

Region = tuple[slice, ...]


def cut(volumes: Tensor, region: Region) -> Tensor:
    """`volumes` is (batch, channels, x, y, z)."""
    return volumes[:, :, region[0], region[1], region[2]]


def grown(region: Region, by: int, shape: Sequence[int]) -> tuple[Region, Region]:
    """`region` with a border, as far as `shape` allows, and where `region` lies within that."""
    outer = tuple(
        slice(max(0, part.start - by), min(side, part.stop + by))
        for part, side in zip(region, shape, strict=True)
    )
    inner = tuple(
        slice(part.start - around.start, part.stop - around.start)
        for part, around in zip(region, outer, strict=True)
    )
    return outer, inner


def scaled(region: Region, factor: Sequence[int]) -> Region:
    return tuple(slice(p.start * f, p.stop * f) for p, f in zip(region, factor, strict=True))


def with_margin(region: Region, margin: int) -> Region:
    """The same voxels and their margin, in an array that has been padded by it."""
    return tuple(slice(part.start, part.stop + 2 * margin) for part in region)


def sides(region: Region) -> list[int]:
    return [part.stop - part.start for part in region]
