"""Writing NIfTI."""

from pathlib import Path

import nibabel as nib
import numpy as np
from isal import igzip

from srdbm_dist.errors import UserError
from srdbm_dist.io.scan import MILLIMETRES, Scan
from srdbm_dist.utils.files import check_writable, published

_SHEAR_TOLERANCE = 1e-4


def check_nifti_target(path: Path) -> None:
    if not path.name.lower().endswith((".nii", ".nii.gz")) or path.is_dir():
        raise UserError(f"{path} is not a NIfTI file name. End --out in .nii.gz or .nii.")
    check_writable(path.parent)


def write_nifti(path: Path, scan: Scan, description: str = "") -> None:
    """Writes float32 under a fresh header, so none of the source's free text is passed on."""
    affine = np.diag([*[1 / MILLIMETRES[scan.unit]] * 3, 1]) @ scan.volume.affine
    image = nib.Nifti1Image(scan.volume.voxels.astype(np.float32, copy=False), affine)
    image.header["descrip"] = description
    image.header.set_xyzt_units(scan.unit)
    image.set_sform(affine, scan.space_code)
    # A qform cannot hold shear; leaving it out is better than one that contradicts the sform.
    directions = scan.volume.affine[:3, :3] / scan.volume.spacing
    is_sheared = np.abs(directions.T @ directions - np.eye(3)).max() > _SHEAR_TOLERANCE
    image.set_qform(affine, 0 if is_sheared else scan.space_code)
    with published(path) as partial, partial.open("wb") as file:
        if path.suffix.lower() == ".gz":
            with igzip.IGzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as compressed:
                image.to_stream(compressed)
        else:
            image.to_stream(file)
