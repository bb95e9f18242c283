"""How a low-resolution image relates to the high-resolution one, and simulating it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from srdbm_dist.config.sections import DataConfig, Kernel
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.imaging.regions import Region, sides
from srdbm_dist.imaging.resampling import apply_matrices

Lengths = tuple[float, ...]


class Degradation(NamedTuple):
    """In HR voxels along each axis: the distance between LR voxels, and the kernel's width.

    `noise` is its standard deviation on the networks' scale, where that has been estimated.
    """

    ratio: Lengths
    width: Lengths
    kernel: Kernel
    noise: float = 0

    @classmethod
    def by_factor(cls, factor: Sequence[int], kernel: Kernel) -> Self:
        return cls(tuple(factor), tuple(factor), kernel)

    @property
    def factor(self) -> tuple[int, ...]:
        if any(times % 1 for times in self.ratio):
            raise UserError(f"This method enlarges by whole numbers, not by {list(self.ratio)}.")
        return tuple(map(int, self.ratio))


@dataclass(frozen=True)
class Geometry:
    """Both grids of a volume, a slab or a slice, with the through-plane axis last.

    `origin` is the first LR voxel's centre, as an HR index. `spacing` is the HR grid's, in mm.
    """

    degradation: Degradation
    lr_shape: tuple[int, ...]
    hr_shape: tuple[int, ...]
    origin: Lengths
    spacing: Lengths | None = None

    @classmethod
    def of_hr(cls, shape: Sequence[int], by: Degradation, spacing: Lengths | None = None) -> Self:
        """Both grids start at the same outer corner, and the LR one covers the other."""
        lr_shape = tuple(math.ceil(n / times) for n, times in zip(shape, by.ratio, strict=True))
        return cls(by, lr_shape, tuple(shape), tuple((r - 1) / 2 for r in by.ratio), spacing)

    @classmethod
    def of_lr(cls, shape: Sequence[int], by: Degradation, spacing: Lengths | None = None) -> Self:
        hr_shape = [round(n * times) for n, times in zip(shape, by.ratio, strict=True)]
        return replace(cls.of_hr(hr_shape, by, spacing), lr_shape=tuple(shape))

    @property
    def lr_spacing(self) -> np.ndarray:
        assert self.spacing
        return np.multiply(self.spacing, self.degradation.ratio)

    @property
    def lr_to_hr(self) -> np.ndarray:
        """The affine between the grids' indices."""
        affine = np.diag([*self.degradation.ratio, 1.0])
        affine[:3, 3] = self.origin
        return affine

    def positions(self) -> list[np.ndarray]:
        """The HR voxels' centres along each axis, as LR indices."""
        axes = zip(self.hr_shape, self.origin, self.degradation.ratio, strict=True)
        return [(np.arange(side) - origin) / times for side, origin, times in axes]

    def nearest(self) -> list[np.ndarray]:
        axes = zip(self.positions(), self.lr_shape, strict=True)
        return [np.floor(along + 0.5).astype(int).clip(0, side - 1) for along, side in axes]

    def blocks(self, lr: np.ndarray, axis: int, index: int) -> np.ndarray:
        """One section of the HR grid, filled from the nearest LR voxels."""
        nearest = self.nearest()
        section = np.moveaxis(lr, axis, 0)[nearest.pop(axis)[index]]
        return section[np.ix_(*nearest)]

    def covered(self, lr: Region) -> Region:
        """The HR voxels whose nearest LR voxel is in `lr`."""
        axes = zip(self.nearest(), lr, strict=True)
        return tuple(slice(*along.searchsorted([p.start, p.stop]).tolist()) for along, p in axes)

    def part(self, lr: Region, hr: Region) -> Self:
        """The regions may reach beyond the grids."""
        axes = zip(self.origin, self.degradation.ratio, lr, hr, strict=True)
        origin = tuple(first + low.start * times - high.start for first, times, low, high in axes)
        return replace(self, lr_shape=sides(lr), hr_shape=sides(hr), origin=origin)

    def with_margin(self, margin: int) -> Self:
        lr = tuple(slice(-margin, side + margin) for side in self.lr_shape)
        return self.part(lr, tuple(slice(0, side) for side in self.hr_shape))

    def flipped(self, axes: Sequence[int]) -> Self:
        last = self.lr_to_hr @ [*np.subtract(self.lr_shape, 1), 1]
        mirrored = (np.subtract(self.hr_shape, 1) - last[:3]).tolist()
        return replace(
            self, origin=tuple((mirrored if n in axes else self.origin)[n] for n in range(3))
        )

    def matrices(self) -> list[np.ndarray]:
        """For each axis, the weights from HR to LR voxels. The HR image's ends repeat outwards."""
        return [self.matrix(axis) for axis in range(3)]

    def matrix(self, axis: int) -> np.ndarray:
        ratio, width = self.degradation.ratio[axis], self.degradation.width[axis]
        count, length = self.lr_shape[axis], self.hr_shape[axis]
        if (ratio, width, self.origin[axis], count) == (1, 1, 0, length):
            return np.eye(length)
        centres = self.origin[axis] + ratio * np.arange(count)
        before = max(0, math.ceil((width - 1) / 2 - centres[0]))
        end = max(length, math.ceil(centres[-1] + (width + 1) / 2))
        distance = np.abs(np.arange(-before, end) - centres[:, None])
        match self.degradation.kernel:
            case "box":
                weights = np.clip((width + 1) / 2 - distance, 0, 1)
            case "linear":
                weights = np.maximum(1 - distance, 0)
            case "gaussian":  # `width` is its full width at half maximum
                weights = np.where(distance <= 2 * width, 0.5 ** (2 * distance / width) ** 2, 0)
            case "kspace":
                weights = np.ones_like(distance)
                for frequency in range(1, count // 2 + 1):
                    both_signs = 1 if 2 * frequency == count else 2  # Nyquist is a single sample
                    angle = 2 * np.pi * frequency * distance / (count * ratio)
                    weights += both_signs * np.cos(angle)
        weights /= weights.sum(axis=1, keepdims=True)
        starts = [0, *range(before + 1, before + length)]
        return np.add.reduceat(weights, starts, axis=1)


def simulated_geometry(
    data: DataConfig, shape: Sequence[int], spacing: Sequence[float]
) -> Geometry:
    """Of an HR scan, and the LR scan that `data` makes of it."""
    if data.slice_spacing is None:
        return Geometry.of_hr(
            shape, Degradation.by_factor(data.factor, data.kernel), tuple(spacing)
        )
    ratio, width = (
        mm / spacing[2] for mm in (data.slice_spacing, data.thickness or data.slice_spacing)
    )
    count = max(1, round(shape[2] / ratio))
    origin = (0, 0, (shape[2] - 1 - (count - 1) * ratio) / 2)
    by = Degradation((1, 1, ratio), (1, 1, max(1, width)), data.kernel)
    return Geometry(by, (*shape[:2], count), tuple(shape), origin, tuple(spacing))


def degrade(volume: Volume, data: DataConfig) -> Volume:
    """Without noise."""
    geometry = simulated_geometry(data, volume.voxels.shape, volume.spacing.tolist())
    voxels = apply_matrices(volume.voxels, geometry.matrices())
    return Volume(voxels, volume.affine @ geometry.lr_to_hr)
