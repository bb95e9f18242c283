"""Checking and correcting a converted volume's affine against its DICOM slices' positions."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.io.dicom.headers import DicomImage, FrameGeometry
from srdbm_dist.io.dicom.stacks import slice_normal, slice_numbers
from srdbm_dist.io.scan import ScanError, damaged_file_error

# In voxels: the offset that rounding in a header explains, and the largest that is accepted.
EXACT, MAX_OFFSET = 0.02, 0.25
_LPS_TO_RAS = np.array([-1.0, -1.0, 1.0])


def correct_affine(
    path: Path, volume: Volume, images: Sequence[DicomImage]
) -> tuple[Volume, list[str]]:
    """Check a converted volume's affine against its DICOM slice positions, and correct it if wrong.

    A corrected affine runs from the first slice's position to the last slice's. The voxels are
    never resampled. Mosaics, and files without a position per slice, are not checked.

    Args:
        path: The user's path for the scan, to name in error messages.
        volume: The volume that dcm2niix made.
        images: The DICOM files that it was made from.

    Returns:
        The volume, and a list that holds a note if the slices lie slightly off an even grid.

    Raises:
        ScanError: If the conversion lost slices, or a slice lies more than a quarter of a voxel
            from an even grid.
    """
    planes = [plane for image in images for plane in image.planes]
    if "MOSAIC" in images[0].kinds or len(planes) < sum(image.frames for image in images):
        return volume, []  # such files do not give a position for every slice
    numbers, depths = slice_numbers(planes)
    if volume.voxels.shape != (images[0].columns, images[0].rows, len(depths)):
        raise damaged_file_error(path, f"dcm2niix could not read all {len(depths)} slices")
    # dcm2niix's origin is wrong for a sheared or uneven stack, but its axes point the right way.
    corners = np.array([_corner_positions(plane, images[0], volume) for plane in planes])
    for axis, reversed_order in enumerate(([1, 0, 3, 2], [2, 3, 0, 1])):
        if (corners[0, axis + 1] - corners[0, 0]) @ volume.affine[:3, axis] < 0:
            corners = corners[:, reversed_order]
    if slice_normal(planes[0]) * _LPS_TO_RAS @ volume.affine[:3, 2] < 0:
        numbers = numbers.max() - numbers
    if _max_corner_offset(volume, corners, numbers) <= EXACT:
        return volume, []
    affine = volume.affine.copy()
    affine[:3, 3] = first = corners[numbers.argmin(), 0]
    if len(depths) > 1:
        affine[:3, 2] = (corners[numbers.argmax(), 0] - first) / numbers.max()
    volume = Volume(volume.voxels, affine)
    offset = _max_corner_offset(volume, corners, numbers)
    if not offset <= MAX_OFFSET:
        cause = f"its slices do not form an even stack: one lies {offset:.2g} voxels from its place"
        raise ScanError(path, cause, "Export it again, or resample it onto an even grid.")
    note = f"its slices lie up to {offset:.2f} of a voxel from where an even stack puts them"
    return volume, [note] if offset > EXACT else []


def _corner_positions(plane: FrameGeometry, image: DicomImage, volume: Volume) -> np.ndarray:
    """Return the centres of a slice's four corner pixels in RAS millimetres, with shape (4, 3)."""
    has_spacing = len(plane.pixel_spacing) == 2
    between_rows, between_columns = plane.pixel_spacing if has_spacing else volume.spacing[1::-1]
    across = np.array(plane.orientation[:3]) * between_columns * (image.columns - 1)
    down = np.array(plane.orientation[3:]) * between_rows * (image.rows - 1)
    return np.add(plane.position, [0 * down, across, down, across + down]) * _LPS_TO_RAS


def _max_corner_offset(volume: Volume, corners: np.ndarray, numbers: np.ndarray) -> float:
    """Return the largest offset, in voxels, between a slice's corner and its voxel in the volume.

    Args:
        volume: The volume whose affine is tested.
        corners: The frames' corners in RAS millimetres, with shape (frames, 4, 3).
        numbers: Each frame's slice index in the volume.
    """
    try:
        indices = (corners - volume.affine[:3, 3]) @ np.linalg.inv(volume.affine[:3, :3]).T
    except np.linalg.LinAlgError:
        return np.inf
    in_plane = np.array([(0, 0), (1, 0), (0, 1), (1, 1)]) * np.subtract(volume.voxels.shape[:2], 1)
    across = np.abs(indices[..., :2] - in_plane).max()
    return float(max(across, np.abs(indices[..., 2] - numbers[:, None]).max()))
