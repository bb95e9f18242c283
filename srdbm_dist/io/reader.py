"""Reading a scan of any supported format, for both `prepare` and `predict`.

This module chooses the reader for the format, and applies the checks that all formats share.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.imaging.geometry import Volume, describe_spacing, empty_grid
from srdbm_dist.io.formats import (
    ITK_READERS,
    has_dicom_signature,
    scan_files,
    split_extension,
    spm_matrix_file,
)
from srdbm_dist.io.nibabel_reader import read_with_nibabel
from srdbm_dist.io.placeholder_files import check_not_placeholder
from srdbm_dist.io.scan import Scan, ScanError

PLAUSIBLE_SPACING_MM = (0.02, 30)


def read_scan(path: Path, options: InputConfig, *, allow_uniform: bool = False) -> Scan:
    """Read a scan file or a DICOM series as one 3D float32 volume, with intensity scaling applied.

    With `input.volume=all`, the later volumes of a 4D scan are read too. NaN and infinite voxels
    are set to 0. That, and an implausible voxel size, are recorded in the scan's notes.

    Args:
        path: A file of any supported format, or a folder of DICOM files.
        options: The input settings, which choose the series and the volume, and limit the size.
        allow_uniform: Whether to accept an image whose voxels all have one positive value, as a
            mask may.

    Raises:
        ScanError: If the scan is missing, unreadable, damaged, blank, too large or ambiguous.
    """
    scan = _read_with_valid_affine(path, options)
    notes = list(scan.notes)
    smallest, largest = PLAUSIBLE_SPACING_MM
    spacing = scan.volume.spacing
    if spacing.min() < smallest or spacing.max() > largest:
        notes.append(
            f"a voxel of {describe_spacing(spacing)} is implausible; check the header's units"
        )

    volumes = scan.all_voxels
    low, high = _value_range(volumes)
    if not np.isfinite([low, high]).all():
        count = sum(np.count_nonzero(~np.isfinite(voxels)) for voxels in volumes)
        notes.append(f"{count:,} NaN or infinite voxels were set to 0")
        volumes = [np.nan_to_num(voxels, nan=0, posinf=0, neginf=0) for voxels in volumes]
        low, high = _value_range(volumes)
    if low == high and not (allow_uniform and high > 0):
        raise ScanError(path, f"it is blank: every voxel is {low:g}", "Export it again.")
    volume = Volume(volumes[0], scan.volume.affine)
    return replace(scan, volume=volume, later_volumes=volumes[1:], notes=notes)


def _value_range(volumes: list[np.ndarray]) -> tuple[float, float]:
    """Return the lowest and the highest value of several volumes, which are NaN if any voxel is."""
    return np.min([each.min() for each in volumes]), np.max([each.max() for each in volumes])


def read_label_map(path: Path, options: InputConfig) -> Volume:
    """Read a segmentation as whole numbers, exactly even where they are too large for float32.

    The image may be blank. Of `options`, only `max_voxels` applies.

    Raises:
        ScanError: If the file cannot be read, is 4D, or holds values that are not whole numbers.
    """
    limits = InputConfig(volume="all", max_voxels=options.max_voxels)
    scan = _read_with_valid_affine(path, limits, np.float64)
    voxels = scan.volume.voxels
    if scan.later_volumes:
        raise ScanError(path, "it is 4D", "Give a 3D label map, with one value for each label.")
    # The tolerance allows for the rounding of a header's scale factor.
    if not (np.isfinite(voxels).all() and np.allclose(voxels, voxels.round(), 0, 1e-3)):
        cure = "Give a label map. Threshold a probability map first."
        raise ScanError(path, "it holds values that are not whole numbers", cure)
    return Volume(voxels.round().astype(np.int64), scan.volume.affine)


def read_grid(path: Path, options: InputConfig) -> Volume:
    """Read an image file and return only its voxel grid: the shape and the affine, without values.

    The image may be blank or 4D. Of `options`, only `max_voxels` applies.
    """
    volume = _read_with_valid_affine(
        path, InputConfig(volume=0, max_voxels=options.max_voxels)
    ).volume
    return empty_grid(volume.voxels.shape, volume.affine)


def files_read_for(path: Path) -> list[Path]:
    """List every file whose content can affect what `read_scan` returns for a path.

    For one file of a DICOM series, these are that file and then all the files in its folder.
    """
    extension = _format_extension(path)
    if extension in ITK_READERS:
        from srdbm_dist.io.itk_reader import data_files  # imports SimpleITK

        files = [path, *data_files(path)]
    elif extension:
        files = [*filter(None, (*scan_files(path).values(), spm_matrix_file(path)))]
    elif path.is_file():
        files = [path, *sorted(path.parent.iterdir())]
    else:
        files = sorted(path.rglob("*"))
    return [file for file in dict.fromkeys(files) if file.is_file()]


def _format_extension(path: Path) -> str:
    """Return the extension that selects a scan's reader, which is empty for DICOM."""
    return split_extension(path)[1] if path.is_file() and not has_dicom_signature(path) else ""


def _read_with_valid_affine(path: Path, options: InputConfig, dtype: type = np.float32) -> Scan:
    """Read a scan, refusing placeholder files and an affine that is not finite and invertible."""
    try:
        for file in scan_files(path).values():
            check_not_placeholder(file)
        if not path.exists():
            raise ScanError(path, "there is no such file or folder", "Check the path.")
        scan = _read_by_format(path, options, dtype)
    except PermissionError:
        raise ScanError(path, "you may not read it", "Check its permissions.") from None
    affine = scan.volume.affine
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise ScanError(path, "its header does not place it in space", "Repair its affine.")
    return scan


def _read_by_format(path: Path, options: InputConfig, dtype: type) -> Scan:
    """Read a scan with SimpleITK or nibabel according to its extension, or otherwise as DICOM."""
    extension = _format_extension(path)
    # The other readers are imported on demand: most cohorts need neither, and both load slowly.
    if extension in ITK_READERS:
        from srdbm_dist.io.itk_reader import read_with_itk

        return read_with_itk(path, options, dtype)
    if extension:
        return read_with_nibabel(path, options, dtype=dtype)
    from srdbm_dist.io.dicom.reader import read_dicom

    return read_dicom(path, options)
