"""The one reader behind `prepare` and `predict`."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.imaging.geometry import Volume, describe_spacing, empty_grid
from srdbm_dist.io.formats import ITK_READERS, files_of, has_dicom_mark, split_extension
from srdbm_dist.io.nibabel_reader import read_with_nibabel
from srdbm_dist.io.placeholder_files import check_is_itself
from srdbm_dist.io.scan import Scan, ScanError

PLAUSIBLE_SPACING_MM = (0.02, 30)


def read_scan(path: Path, options: InputConfig, *, allow_uniform: bool = False) -> Scan:
    """Reads any supported file or DICOM folder as finite float32, with scaling applied."""
    scan = _read_placed(path, options)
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
    """Only where an image's voxels lie. It may be blank, or 4D."""
    volume = _read_placed(path, InputConfig(volume=0, max_voxels=options.max_voxels)).volume
    return empty_grid(volume.voxels.shape, volume.affine)


def _read_placed(path: Path, options: InputConfig) -> Scan:
    try:
        for file in files_of(path).values():
            check_is_itself(file)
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
    extension = split_extension(path)[1] if path.is_file() and not has_dicom_mark(path) else ""
    # The other readers are imported on demand: most cohorts need neither, and both load slowly.
    if extension in ITK_READERS:
        from srdbm_dist.io.itk_reader import read_with_itk

        return read_with_itk(path, options)
    if extension:
        return read_with_nibabel(path, options)
    from srdbm_dist.io.dicom.reader import read_dicom

    return read_dicom(path, options)
