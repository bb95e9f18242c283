"""Voxels together with their place in the world."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from nibabel import orientations

from srdbm_dist.config.sections import Plane

# Axis directions of the working frame: RAS, with the through-plane axis moved last.
PLANE_AXES: dict[Plane, str] = {"axial": "RAS", "coronal": "RSA", "sagittal": "ASR"}
THICK_SLICE_RATIO = 1.5


@dataclass(frozen=True)
class Volume:
    """A 3D array and the affine from its indices to RAS millimetres."""

    voxels: np.ndarray
    affine: np.ndarray

    @property
    def spacing(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def axes(self) -> str:
        """Where each array axis points, such as "LAS"."""
        return "".join(orientations.aff2axcodes(self.affine))

    def reoriented(self, change: np.ndarray) -> "Volume":
        """Flips and permutes axes by a nibabel orientation. No voxel moves in the world."""
        affine = self.affine @ orientations.inv_ornt_aff(change, self.voxels.shape)
        return Volume(orientations.apply_orientation(self.voxels, change), affine)

    def facing(self, axes: str) -> "Volume":
        return self.reoriented(reorientation(self.axes, axes))

    def in_plane(self, plane: Plane) -> "Volume":
        return self.facing(PLANE_AXES[plane])


def empty_grid(shape: Sequence[int], affine: np.ndarray) -> Volume:
    """A volume that takes no memory, for where its voxels lie."""
    return Volume(np.broadcast_to(np.float32(0), tuple(shape)), affine)


def reorientation(start: str, end: str) -> np.ndarray:
    return orientations.ornt_transform(
        orientations.axcodes2ornt(start), orientations.axcodes2ornt(end)
    )


def acquired_plane(volume: Volume) -> Plane:
    """The plane of a thick-slice scan; axial for any other."""
    for plane in PLANE_AXES:
        spacing = volume.in_plane(plane).spacing
        if spacing[2] >= THICK_SLICE_RATIO * spacing[:2].max():
            return plane
    return "axial"


def describe_spacing(spacing: Sequence[float] | np.ndarray) -> str:
    return " × ".join(f"{size:.3g}" for size in spacing) + " mm"
