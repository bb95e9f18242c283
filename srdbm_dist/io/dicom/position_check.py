"""Holding a converted volume against the positions that its DICOM slices give."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.io.dicom.headers import Image, Plane
from srdbm_dist.io.dicom.stacks import normal_of, slice_numbers
from srdbm_dist.io.scan import ScanError, damaged

# In voxels: what rounding in a header explains, and how far a slice may lie from its place.
EXACT, MOST_OFFSET = 0.02, 0.25
_LPS_TO_RAS = np.array([-1.0, -1.0, 1.0])


def placed_by_slices(
    path: Path, volume: Volume, images: Sequence[Image]
) -> tuple[Volume, list[str]]:
    """The volume, reaching from its first slice to its last if the converter put it elsewhere."""
    planes = [plane for image in images for plane in image.planes]
    if "MOSAIC" in images[0].kinds or len(planes) < sum(image.frames for image in images):
        return volume, []  # these have one position for all their slices
    numbers, depths = slice_numbers(planes)
    if volume.voxels.shape != (images[0].columns, images[0].rows, len(depths)):
        raise damaged(path, f"dcm2niix could not read all {len(depths)} slices")
    # dcm2niix's origin is wrong for a sheared or uneven stack, but its axes point the right way.
    corners = np.array([_corners(plane, images[0], volume) for plane in planes])
    for axis, reversed_order in enumerate(([1, 0, 3, 2], [2, 3, 0, 1])):
        if (corners[0, axis + 1] - corners[0, 0]) @ volume.affine[:3, axis] < 0:
            corners = corners[:, reversed_order]
    if normal_of(planes[0]) * _LPS_TO_RAS @ volume.affine[:3, 2] < 0:
        numbers = numbers.max() - numbers
    if _offset(volume, corners, numbers) <= EXACT:
        return volume, []
    affine = volume.affine.copy()
    affine[:3, 3] = first = corners[numbers.argmin(), 0]
    if len(depths) > 1:
        affine[:3, 2] = (corners[numbers.argmax(), 0] - first) / numbers.max()
    volume = Volume(volume.voxels, affine)
    offset = _offset(volume, corners, numbers)
    if not offset <= MOST_OFFSET:
        cause = f"its slices do not form an even stack: one lies {offset:.2g} voxels from its place"
        raise ScanError(path, cause, "Export it again, or resample it onto an even grid.")
    note = f"its slices lie up to {offset:.2f} of a voxel from where an even stack puts them"
    return volume, [note] if offset > EXACT else []


def _corners(plane: Plane, image: Image, volume: Volume) -> np.ndarray:
    """The centres of a slice's corner pixels, in RAS."""
    has_spacing = len(plane.pixel_spacing) == 2
    between_rows, between_columns = plane.pixel_spacing if has_spacing else volume.spacing[1::-1]
    across = np.array(plane.orientation[:3]) * between_columns * (image.columns - 1)
    down = np.array(plane.orientation[3:]) * between_rows * (image.rows - 1)
    return np.add(plane.position, [0 * down, across, down, across + down]) * _LPS_TO_RAS


def _offset(volume: Volume, corners: np.ndarray, numbers: np.ndarray) -> float:
    """The furthest that any slice's corner is from the voxel that stands for it."""
    try:
        indices = (corners - volume.affine[:3, 3]) @ np.linalg.inv(volume.affine[:3, :3]).T
    except np.linalg.LinAlgError:
        return np.inf
    in_plane = np.array([(0, 0), (1, 0), (0, 1), (1, 1)]) * np.subtract(volume.voxels.shape[:2], 1)
    across = np.abs(indices[..., :2] - in_plane).max()
    return float(max(across, np.abs(indices[..., 2] - numbers[:, None]).max()))
