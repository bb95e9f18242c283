"""The geometry of a low-resolution (LR) grid on a high-resolution (HR) one, and downsampling.

`Degradation` describes the downsampling, `Geometry` places the two grids on each other, and
`degrade` simulates an LR volume from an HR volume.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from srdbm_dist.config.sections import DataConfig, Kernel
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.imaging.regions import Region, region_shape
from srdbm_dist.imaging.resampling import apply_matrices

Lengths = tuple[float, ...]


class Degradation(NamedTuple):
    """A description of how an HR image is blurred and downsampled to give an LR image.

    Attributes:
        ratio: For each axis, the distance between LR voxels, in HR voxels.
        width: For each axis, the kernel's width in HR voxels, such as the slice thickness.
        kernel: The kernel's shape: "box", "linear", "gaussian" or "kspace" (k-space truncation).
        noise: The standard deviation of the LR image's noise on the networks' [-1, 1] scale, or 0
            if it has not been estimated.
    """

    ratio: Lengths
    width: Lengths
    kernel: Kernel
    noise: float = 0

    @classmethod
    def by_factor(cls, factor: Sequence[int], kernel: Kernel) -> Self:
        """Return the degradation that downsamples each axis by a whole factor, without gaps."""
        return cls(tuple(factor), tuple(factor), kernel)

    @property
    def factor(self) -> tuple[int, ...]:
        """The whole-number downsampling factor of each axis.

        Raises:
            UserError: If the ratio of LR to HR spacing is not a whole number on every axis.
        """
        if any(times % 1 for times in self.ratio):
            raise UserError(f"This method enlarges by whole numbers, not by {list(self.ratio)}.")
        return tuple(map(int, self.ratio))


@dataclass(frozen=True)
class Geometry:
    """The shapes and relative position of the LR and HR grids of a volume, a 3D patch or a slice.

    Every tuple has three entries, with the through-plane axis last.

    Attributes:
        degradation: How the LR image is made from the HR image.
        lr_shape: The shape of the LR grid.
        hr_shape: The shape of the HR grid.
        origin: The centre of the first LR voxel, as a fractional HR index.
        spacing: The HR voxel size in mm, if it is known.
    """

    degradation: Degradation
    lr_shape: tuple[int, ...]
    hr_shape: tuple[int, ...]
    origin: Lengths
    spacing: Lengths | None = None

    @classmethod
    def of_hr(cls, shape: Sequence[int], by: Degradation, spacing: Lengths | None = None) -> Self:
        """Return the geometry for an HR image of a given shape, with an LR grid that covers it.

        Both grids start at the same outer corner.

        Args:
            shape: The HR image's shape.
            by: The degradation from HR to LR.
            spacing: The HR voxel size in mm, if it is known.
        """
        lr_shape = tuple(math.ceil(n / times) for n, times in zip(shape, by.ratio, strict=True))
        return cls(by, lr_shape, tuple(shape), tuple((r - 1) / 2 for r in by.ratio), spacing)

    @classmethod
    def of_lr(cls, shape: Sequence[int], by: Degradation, spacing: Lengths | None = None) -> Self:
        """Return the geometry for an LR image of a given shape, with an HR grid of the same extent.

        Both grids start at the same outer corner, and the HR shape is rounded to whole voxels.

        Args:
            shape: The LR image's shape.
            by: The degradation from HR to LR.
            spacing: The HR voxel size in mm, if it is known.
        """
        hr_shape = [round(n * times) for n, times in zip(shape, by.ratio, strict=True)]
        return replace(cls.of_hr(hr_shape, by, spacing), lr_shape=tuple(shape))

    @property
    def lr_spacing(self) -> np.ndarray:
        """The LR voxel size along each axis, in mm, which requires the HR spacing to be known."""
        assert self.spacing
        return np.multiply(self.spacing, self.degradation.ratio)

    @property
    def lr_to_hr(self) -> np.ndarray:
        """The 4 × 4 affine matrix that maps LR voxel indices to HR voxel indices."""
        affine = np.diag([*self.degradation.ratio, 1.0])
        affine[:3, 3] = self.origin
        return affine

    def positions(self) -> list[np.ndarray]:
        """Return, for each axis, the centres of the HR voxels as fractional LR indices."""
        axes = zip(self.hr_shape, self.origin, self.degradation.ratio, strict=True)
        return [(np.arange(side) - origin) / times for side, origin, times in axes]

    def nearest(self) -> list[np.ndarray]:
        """Return, for each axis, the index of the LR voxel that is nearest to each HR voxel."""
        axes = zip(self.positions(), self.lr_shape, strict=True)
        return [np.floor(along + 0.5).astype(int).clip(0, side - 1) for along, side in axes]

    def blocks(self, lr: np.ndarray, axis: int, index: int) -> np.ndarray:
        """Return one 2D slice of the HR grid, upsampled from an LR volume by nearest neighbour.

        Args:
            lr: The LR volume, of shape `lr_shape`.
            axis: The axis that is perpendicular to the slice.
            index: The slice's HR index along that axis.
        """
        nearest = self.nearest()
        section = np.moveaxis(lr, axis, 0)[nearest.pop(axis)[index]]
        return section[np.ix_(*nearest)]

    def covered(self, lr: Region) -> Region:
        """Return the region of HR voxels whose nearest LR voxel lies in a given LR region."""
        axes = zip(self.nearest(), lr, strict=True)
        return tuple(slice(*along.searchsorted([p.start, p.stop]).tolist()) for along, p in axes)

    def part(self, lr: Region, hr: Region) -> Self:
        """Return the geometry of a crop, given its region in the LR grid and in the HR grid.

        The regions may reach beyond the grids.
        """
        axes = zip(self.origin, self.degradation.ratio, lr, hr, strict=True)
        origin = tuple(
            first + lr_range.start * times - hr_range.start
            for first, times, lr_range, hr_range in axes
        )
        return replace(self, lr_shape=region_shape(lr), hr_shape=region_shape(hr), origin=origin)

    def with_margin(self, margin: int) -> Self:
        """Return this geometry with the LR grid extended by `margin` LR voxels on every side."""
        lr = tuple(slice(-margin, side + margin) for side in self.lr_shape)
        return self.part(lr, tuple(slice(0, side) for side in self.hr_shape))

    def flipped(self, axes: Sequence[int]) -> Self:
        """Return the geometry that results from flipping both images along the given axes."""
        last = self.lr_to_hr @ [*np.subtract(self.lr_shape, 1), 1]
        mirrored = (np.subtract(self.hr_shape, 1) - last[:3]).tolist()
        return replace(
            self, origin=tuple((mirrored if n in axes else self.origin)[n] for n in range(3))
        )

    def matrices(self) -> list[np.ndarray]:
        """Return the three matrices, one per axis, that downsample an HR image to the LR grid.

        Each has shape (LR length, HR length). The HR image's edge voxels repeat outwards.
        """
        return [self.matrix(axis) for axis in range(3)]

    def matrix(self, axis: int) -> np.ndarray:
        """Return the matrix that blurs and downsamples one axis from the HR grid to the LR grid.

        Its shape is (LR length, HR length), and each row sums to 1. The HR image's edge voxels
        repeat outwards.
        """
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
                    both_signs = 1 if 2 * frequency == count else 2  # Nyquist has only one term
                    angle = 2 * np.pi * frequency * distance / (count * ratio)
                    weights += both_signs * np.cos(angle)
        weights /= weights.sum(axis=1, keepdims=True)
        # Add the weights that fall beyond either end of the HR grid to the voxel at that end.
        starts = [0, *range(before + 1, before + length)]
        return np.add.reduceat(weights, starts, axis=1)


def simulated_geometry(
    data: DataConfig, shape: Sequence[int], spacing: Sequence[float]
) -> Geometry:
    """Return the geometry of an HR scan and of the LR scan that the data settings simulate from it.

    Without `data.slice_spacing`, each axis is downsampled by `data.factor`. With it, only the last
    axis is downsampled, into slices of that spacing which are centred on the scan.

    Args:
        data: The settings that give the kernel, and the factor or the slice spacing and thickness.
        shape: The HR scan's shape, with the through-plane axis last.
        spacing: The HR scan's voxel size, in mm.
    """
    if data.slice_spacing is None:
        return Geometry.of_hr(
            shape, Degradation.by_factor(data.factor, data.kernel), tuple(spacing)
        )
    ratio, width = (
        mm / spacing[2] for mm in (data.slice_spacing, data.thickness or data.slice_spacing)
    )
    count = max(1, round(shape[2] / ratio))
    origin = (0, 0, (shape[2] - 1 - (count - 1) * ratio) / 2)
    degradation = Degradation((1, 1, ratio), (1, 1, max(1, width)), data.kernel)
    return Geometry(degradation, (*shape[:2], count), tuple(shape), origin, tuple(spacing))


def degrade(volume: Volume, data: DataConfig) -> Volume:
    """Simulate a noise-free LR volume by blurring and downsampling an HR volume.

    Args:
        volume: The HR volume, with the through-plane axis last.
        data: The settings that give the kernel, and the factor or the slice spacing and thickness.

    Returns:
        The LR volume, with an affine that places it on the same anatomy.
    """
    geometry = simulated_geometry(data, volume.voxels.shape, volume.spacing.tolist())
    voxels = apply_matrices(volume.voxels, geometry.matrices())
    return Volume(voxels, volume.affine @ geometry.lr_to_hr)
