"""Reading a scan of any supported format, for both `prepare` and `predict`.

This module chooses the reader for the format, and applies the checks that all formats share.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.imaging.geometry import Volume, describe_spacing, empty_grid
from srdbm_dist.io.formats import ITK_READERS, has_dicom_signature, scan_files, split_extension
from srdbm_dist.io.nibabel_reader import read_with_nibabel
from srdbm_dist.io.placeholder_files import check_not_placeholder
from srdbm_dist.io.scan import Scan, ScanError

PLAUSIBLE_SPACING_MM = (0.02, 30)


def read_scan(path: Path, options: InputConfig, *, allow_uniform: bool = False) -> Scan:
    """Read a scan file or a DICOM series as one 3D float32 volume, with intensity scaling applied.

    NaN and infinite voxels are set to 0. That, and an implausible voxel size, are recorded in the
    scan's notes.

    Args:
        path: A file of any supported format, or a folder of DICOM files.
        options: The input settings, which choose the series and the volume, and limit the size.
        allow_uniform: Whether to accept an image whose voxels all have one positive value, as a
            mask may.

    Raises:
        ScanError: If the scan is missing, unreadable, damaged, blank, too large or ambiguous.
    """
    scan = _read_with_valid_affine(path, options)
    voxels, affine = scan.volume.voxels, scan.volume.affine
    notes = list(scan.notes)
    smallest, largest = PLAUSIBLE_SPACING_MM
    spacing = scan.volume.spacing
    if spacing.min() < smallest or spacing.max() > largest:
        notes.append(f"a voxel of {describe_spacing(spacing)} is implausible; check the header")

    low, high = voxels.min(), voxels.max()
    if not np.isfinite([low, high]).all():
        is_finite = np.isfinite(voxels)
        notes.append(f"{np.count_nonzero(~is_finite):,} NaN or infinite voxels were set to 0")
        voxels = np.where(is_finite, voxels, np.float32(0))
        low, high = voxels.min(), voxels.max()
    if low == high and not (allow_uniform and high > 0):
        raise ScanError(path, f"it is blank: every voxel is {low:g}", "Export it again.")
    return replace(scan, volume=Volume(voxels, affine), notes=notes)


def read_grid(path: Path, options: InputConfig) -> Volume:
    """Read an image file and return only its voxel grid: the shape and the affine, without values.

    The image may be blank or 4D. Of `options`, only `max_voxels` applies.
    """
    volume = _read_with_valid_affine(
        path, InputConfig(volume=0, max_voxels=options.max_voxels)
    ).volume
    return empty_grid(volume.voxels.shape, volume.affine)


def _read_with_valid_affine(path: Path, options: InputConfig) -> Scan:
    """Read a scan, refusing placeholder files and an affine that is not finite and invertible."""
    try:
        for file in scan_files(path).values():
            check_not_placeholder(file)
        if not path.exists():
            raise ScanError(path, "there is no such file or folder", "Check the path.")
        scan = _read_by_format(path, options)
    except PermissionError:
        raise ScanError(path, "you may not read it", "Check its permissions.") from None
    affine = scan.volume.affine
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise ScanError(path, "its header does not place it in space", "Repair its affine.")
    return scan


def _read_by_format(path: Path, options: InputConfig) -> Scan:
    """Read a scan with SimpleITK or nibabel according to its extension, or otherwise as DICOM."""
    extension = split_extension(path)[1] if path.is_file() and not has_dicom_signature(path) else ""
    # The other readers are imported on demand: most cohorts need neither, and both load slowly.
    if extension in ITK_READERS:
        from srdbm_dist.io.itk_reader import read_with_itk

        return read_with_itk(path, options)
    if extension:
        return read_with_nibabel(path, options)
    from srdbm_dist.io.dicom.reader import read_dicom

    return read_dicom(path, options)
