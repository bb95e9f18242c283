"""The `Volume` class, a 3D array with its voxel-to-world affine, and helpers for orientation."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from nibabel import orientations

from srdbm_dist.config.sections import Plane

# The axis directions in which each plane is processed: RAS, with the through-plane axis last.
PLANE_AXES: dict[Plane, str] = {"axial": "RAS", "coronal": "RSA", "sagittal": "ASR"}
_PLANE_BY_NORMAL = {axes[2]: plane for plane, axes in PLANE_AXES.items()}
# A scan has thick slices if their spacing is at least this many times its in-plane pixel size.
THICK_SLICE_RATIO = 1.5


@dataclass(frozen=True)
class Volume:
    """A 3D image together with its position in world coordinates.

    Attributes:
        voxels: The 3D array of intensities.
        affine: The 4 × 4 matrix from voxel indices to RAS coordinates in mm.
    """

    voxels: np.ndarray
    affine: np.ndarray

    @property
    def spacing(self) -> np.ndarray:
        """The voxel size along each array axis, in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def axes(self) -> str:
        """The anatomical direction in which each array axis points, as a code such as "LAS"."""
        return "".join(orientations.aff2axcodes(self.affine))

    def reoriented(self, change: np.ndarray) -> "Volume":
        """Return the volume with its axes flipped and permuted by a nibabel orientation array.

        The affine changes to match, so no voxel moves in world coordinates.
        """
        affine = self.affine @ orientations.inv_ornt_aff(change, self.voxels.shape)
        return Volume(orientations.apply_orientation(self.voxels, change), affine)

    def with_axis_code(self, axes: str) -> "Volume":
        """Return the volume with its axes flipped and permuted to match a code such as "RAS"."""
        return self.reoriented(reorientation(self.axes, axes))

    def in_plane(self, plane: Plane) -> "Volume":
        """Return the volume reoriented so that its last axis runs across the slices of a plane.

        The plane is axial, coronal or sagittal. Axes are only flipped and permuted, not resampled.
        """
        return self.with_axis_code(PLANE_AXES[plane])


def plane_across(plane: Plane, axis: int) -> Plane:
    """Return the anatomical plane that is normal to one axis of a volume with slices in `plane`."""
    return _PLANE_BY_NORMAL[PLANE_AXES[plane][axis]]


def plane_of_axis(volume: Volume, axis: int) -> Plane:
    """Return the anatomical plane that is normal to one of a volume's array axes."""
    return _PLANE_BY_NORMAL[volume.axes[axis].translate(str.maketrans("LPI", "RAS"))]


def empty_grid(shape: Sequence[int], affine: np.ndarray) -> Volume:
    """Return a read-only volume of zeros that describes a voxel grid without taking any memory."""
    return Volume(np.broadcast_to(np.float32(0), tuple(shape)), affine)


def reorientation(start: str, end: str) -> np.ndarray:
    """Return the nibabel orientation array from one axis code, such as "LAS", to another."""
    return orientations.ornt_transform(
        orientations.axcodes2ornt(start), orientations.axcodes2ornt(end)
    )


def acquired_plane(volume: Volume) -> Plane:
    """Return the anatomical plane of a scan's thick slices, judged from its voxel spacing.

    A scan without thick slices counts as axial.
    """
    for plane in PLANE_AXES:
        spacing = volume.in_plane(plane).spacing
        if spacing[2] >= THICK_SLICE_RATIO * spacing[:2].max():
            return plane
    return "axial"


def describe_spacing(spacing: Sequence[float] | np.ndarray) -> str:
    """Format a voxel size as text, such as "1 × 1 × 4 mm"."""
    return " × ".join(f"{size:.3g}" for size in spacing) + " mm"


def orthogonalised(volume: Volume) -> Volume:
    """Return a volume with the nearest affine whose axes are at right angles, without resampling.

    The voxel size and the position of the volume's centre stay the same.
    """
    left, _, right = np.linalg.svd(volume.affine[:3, :3] / volume.spacing)
    centre = (np.array(volume.voxels.shape[:3]) - 1) / 2
    affine = np.eye(4)
    affine[:3, :3] = left @ right * volume.spacing
    affine[:3, 3] = volume.affine[:3] @ [*centre, 1] - affine[:3, :3] @ centre
    return Volume(volume.voxels, affine)


def shear_displacement(volume: Volume) -> float:
    """Return the furthest that `orthogonalised` would move any voxel of a volume, in mm."""
    shifts = (orthogonalised(volume).affine - volume.affine) @ _corners(volume)
    return float(np.linalg.norm(shifts, axis=0).max())


def orthogonal_grid(grid: Volume, slice_axis: int) -> Volume:
    """Return an empty grid with axes at right angles that covers a sheared grid.

    The new grid has the same voxel size and slice plane. Its axis across the slices is
    perpendicular to that plane.
    """
    order = [*(axis for axis in range(3) if axis != slice_axis), slice_axis]
    directions, triangle = np.linalg.qr(grid.affine[:3, order])
    axes = (directions * np.sign(triangle.diagonal()))[:, np.argsort(order)] * grid.spacing
    indices = np.linalg.solve(axes, (grid.affine @ _corners(grid))[:3])
    shape = np.ceil(np.ptp(indices, axis=1) - 0.01).astype(int) + 1
    affine = np.eye(4)
    affine[:3, :3] = axes
    affine[:3, 3] = axes @ (indices.min(1) + indices.max(1) - (shape - 1)) / 2
    return empty_grid(shape.tolist(), affine)


def _corners(volume: Volume) -> np.ndarray:
    """Return the indices of a volume's eight corner voxels, as homogeneous columns."""
    return np.transpose([*itertools.product(*((0, n - 1) for n in volume.voxels.shape[:3]), [1])])
