"""Reading NIfTI, Analyze, MGH, MINC and PAR/REC scans with nibabel."""

import io
import itertools
import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.errors import brief
from srdbm_dist.imaging.geometry import Volume, describe_spacing
from srdbm_dist.io.formats import scan_files, spm_matrix_file
from srdbm_dist.io.placeholder_files import check_not_placeholder
from srdbm_dist.io.scan import (
    MILLIMETRES,
    Scan,
    ScanError,
    check_size,
    choose_volumes,
    damaged_file_error,
    not_scalar_error,
    replace_temporary_paths,
)
from srdbm_dist.io.truncation_check import check_not_truncated

# A scan gets a note if its qform and sform place a corner further apart than this.
FORM_TOLERANCE_MM = 0.1
# A scan gets a note if its pixdim and its affine's voxel size differ by more than this fraction.
SPACING_TOLERANCE = 0.01
_UNIT_CODES = {1: "meter", 3: "micron"}
_TIME_UNIT_BITS, _SECONDS_BY_UNIT_CODE = 0b111000, {16: 1e-3, 24: 1e-6}


def read_with_nibabel(
    path: Path, options: InputConfig, known_as: Path | None = None, dtype: type = np.float32
) -> Scan:
    """Read the chosen volumes from a NIfTI, Analyze, MGH, MINC or PAR/REC file.

    Args:
        path: The file, or either file of a two-file format.
        options: The input settings, which choose the volume of a 4D file and limit the size.
        known_as: The path to name in error messages, if `path` is a temporary conversion.
        dtype: The floating-point type of the voxels.

    Raises:
        ScanError: If the file is damaged, too large, not a greyscale volume, or 4D with no volume
            chosen.
    """
    name = known_as or path
    with tempfile.TemporaryDirectory() as folder:
        try:
            link = _link_with_standard_names(path, Path(folder))
            settings = {"strict_sort": True} if link.suffix == ".par" else {}
            image: Any = nib.load(link, mmap=False, **settings)
            _check_header(image, name, options)
            with _verify_gzip_checksum(image, settings) as image:
                voxels, *later_volumes = _read_voxels(image, name, options, dtype)
        except (ScanError, MemoryError, PermissionError):
            raise
        except Exception as error:  # nibabel reports bad files with a dozen unrelated types
            raise damaged_file_error(
                name, replace_temporary_paths(brief(error), Path(folder), name)
            ) from None
    if isinstance(image, nib.Nifti1Pair):
        scan = _scan_from_nifti(image, voxels)
    elif isinstance(image, nib.AnalyzeImage):
        scan = _scan_from_analyze(image, voxels, path)
    else:
        scan = Scan(Volume(voxels, np.array(image.affine, dtype=float)))
    return replace(scan, later_volumes=later_volumes)


def _link_with_standard_names(path: Path, folder: Path) -> Path:
    """Link a scan's files into a folder under the names nibabel expects, and return the first link.

    The names are lower case, and end in ".gz" only if the content is really gzipped.
    """
    links = []
    for extension, file in scan_files(path).items():
        if not file.is_file():
            raise ScanError(path, f"its {extension} file is missing", "Put the two together.")
        with file.open("rb") as opened:
            is_gzipped = opened.read(3) == b"\x1f\x8b\x08"
        if extension in (".mgz", ".mgh"):
            extension = ".mgz" if is_gzipped else ".mgh"
        elif is_gzipped:
            extension += ".gz"
        links.append(folder / f"scan{extension}")
        links[-1].symlink_to(file.absolute())
    return links[0]


@contextmanager
def _verify_gzip_checksum(image: Any, settings: dict[str, bool]) -> Iterator[Any]:
    """Yield an image to read voxels from, and then verify the checksum if its file is gzipped.

    nibabel stops reading just before gzip's checksum, so it would accept corrupt voxels.
    """
    holder = image.file_map["image"]
    if not holder.filename.endswith((".gz", ".mgz")):
        yield image
        return
    with igzip.open(holder.filename) as stream:
        file_map = image.file_map | {"image": nib.FileHolder(fileobj=stream)}
        yield type(image).from_file_map(file_map, mmap=False, **settings)
        while stream.read(2**20):
            pass


def _check_header(image: Any, path: Path, options: InputConfig) -> None:
    """Check that an image is a greyscale volume within the size limit, and is not truncated."""
    if not isinstance(image, nib.spatialimages.SpatialImage):
        cause = "it is a CIFTI file, of values on a surface, and not a volume"
        raise ScanError(path, cause, "Give the anatomical scan, such as T1w.nii.gz.")
    voxel_type = image.get_data_dtype()
    if voxel_type.kind in "cV":
        raise not_scalar_error(path, "complex" if voxel_type.kind == "c" else "colour")
    volume_shape, series_shape, _ = _split_shape(image)
    check_size(path, volume_shape, options)
    if not isinstance(image, nib.Minc2Image):  # HDF5 compresses inside the file
        expected_bytes = math.prod((*volume_shape, *series_shape, voxel_type.itemsize))
        file = Path(image.file_map["image"].filename or path)
        check_not_truncated(path, file, getattr(image.dataobj, "offset", 0) + expected_bytes)


def _split_shape(image: Any) -> tuple[tuple[int, ...], tuple[int, ...], bool]:
    """Return an image's spatial and non-spatial shapes, and whether the latter comes first."""
    shape = tuple(int(length) for length in image.shape)
    if isinstance(image, nib.Minc1Image) and len(shape) > 3:
        return shape[-3:], shape[:-3], True
    return shape[:3], shape[3:], False


def _read_voxels(image: Any, path: Path, options: InputConfig, dtype: type) -> Iterator[np.ndarray]:
    """Yield each chosen volume of an image as a 3D array, with intensity scaling applied."""
    volume_shape, series_shape, volumes_first = _split_shape(image)
    indices = choose_volumes(path, math.prod(series_shape), options)
    check_size(path, (*volume_shape, len(indices)), options)
    for index in indices:
        chosen = tuple(map(int, np.unravel_index(index, series_shape, order="F")))
        if not series_shape:
            voxels = image.get_fdata(dtype=dtype)
        else:
            voxels = image.dataobj[(*chosen, ...) if volumes_first else (..., *chosen)]
        yield np.asarray(voxels, dtype=dtype).reshape((*volume_shape, 1, 1)[:3], order="A")


def _scan_from_nifti(image: Any, voxels: np.ndarray) -> Scan:
    """Build a `Scan` in millimetres from a NIfTI image, noting missing or conflicting geometry."""
    header = image.header
    unit = _UNIT_CODES.get(int(header["xyzt_units"]) % 8, "mm")
    to_millimetres = np.diag([*[MILLIMETRES[unit]] * 3, 1])
    sform_code, qform_code = int(header["sform_code"]), int(header["qform_code"])
    notes = []
    if not sform_code and not qform_code:
        notes.append("the header has neither qform nor sform, so its orientation is a guess")
    elif sform_code and qform_code:
        corners = np.array(list(itertools.product(*[(0, n) for n in voxels.shape], [1]))).T
        try:
            corner_shifts = to_millimetres @ (header.get_sform() - header.get_qform()) @ corners
            distance = np.linalg.norm(corner_shifts, axis=0).max()
        except ValueError:  # an impossible quaternion
            distance = np.inf
        if distance > FORM_TOLERANCE_MM:
            notes.append(f"qform and sform are up to {distance:.1f} mm apart; the sform was used")
    volume = Volume(voxels, to_millimetres @ image.affine)
    pixdim_spacing = np.abs(header["pixdim"][1:4]) * MILLIMETRES[unit]
    spacing_differs = ~np.isclose(pixdim_spacing, volume.spacing, rtol=SPACING_TOLERANCE)
    has_pixdim = (header["pixdim"][1:4] != 1).any()  # sform-only writers leave pixdim at 1
    if not notes and has_pixdim and spacing_differs[np.array(voxels.shape) > 1].any():
        notes.append(
            f"the header gives two spacings, {describe_spacing(pixdim_spacing)} in pixdim and "
            f"{describe_spacing(volume.spacing)} in the sform; the sform was used, so correct it "
            "if it is wrong"
        )
    time_unit = _SECONDS_BY_UNIT_CODE.get(int(header["xyzt_units"]) & _TIME_UNIT_BITS, 1)
    return Scan(
        volume,
        unit,
        sform_code or qform_code or 2,
        notes,
        slice_axis=header.get_dim_info()[2],
        seconds_per_volume=time_unit * float(header["pixdim"][4]),
    )


def _scan_from_analyze(image: Any, voxels: np.ndarray, path: Path) -> Scan:
    """Build a `Scan` from an Analyze image, with the affine of SPM's .mat file if it has one."""
    mat_file = spm_matrix_file(path)
    if mat_file is None:
        notes = ["Analyze files do not say which side is left; check it"]
        return Scan(Volume(voxels, np.array(image.affine, dtype=float)), notes=notes)
    check_not_placeholder(mat_file)
    try:
        files = {
            "header": nib.FileHolder(fileobj=io.BytesIO(image.header.binaryblock)),
            "image": nib.FileHolder(fileobj=io.BytesIO()),
            "mat": nib.FileHolder(fileobj=io.BytesIO(mat_file.read_bytes())),
        }
        affine = np.array(nib.Spm2AnalyzeImage.from_file_map(files).affine, dtype=float)
    except Exception as error:  # a bad .mat file can raise many unrelated types
        cure = f"Restore it, or move it away if it is not SPM's. ({brief(error)})"
        raise ScanError(mat_file, "it should place the scan, but cannot be read", cure) from None
    return Scan(Volume(voxels, affine))
