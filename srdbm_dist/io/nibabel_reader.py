"""NIfTI, Analyze, MGH, MINC and PAR/REC."""

import io
import itertools
import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.errors import brief
from srdbm_dist.imaging.geometry import Volume, describe_spacing
from srdbm_dist.io.formats import files_of, placement_file
from srdbm_dist.io.placeholder_files import check_is_itself
from srdbm_dist.io.scan import (
    MILLIMETRES,
    Scan,
    ScanError,
    check_size,
    chosen_volume,
    damaged,
    in_users_terms,
    not_scalar,
)
from srdbm_dist.io.truncation_check import check_file_holds

FORM_TOLERANCE_MM = 0.1
SPACING_TOLERANCE = 0.01
_UNIT_CODES = {1: "meter", 3: "micron"}


def read_with_nibabel(path: Path, options: InputConfig, known_as: Path | None = None) -> Scan:
    """`known_as` is the name to use in errors, when `path` is a temporary conversion."""
    name = known_as or path
    with tempfile.TemporaryDirectory() as folder:
        try:
            plain = _under_plain_names(path, Path(folder))
            settings = {"strict_sort": True} if plain.suffix == ".par" else {}
            image: Any = nib.load(plain, mmap=False, **settings)
            _check_header(image, name, options)
            with _checking_gzip(image, settings) as image:
                voxels = _read_voxels(image, name, options)
        except (ScanError, MemoryError, PermissionError):
            raise
        except Exception as error:  # nibabel reports bad files with a dozen unrelated types
            raise damaged(name, in_users_terms(brief(error), Path(folder), name)) from None
    if isinstance(image, nib.Nifti1Pair):
        return _placed_nifti(image, voxels)
    if isinstance(image, nib.AnalyzeImage):
        return _placed_analyze(image, voxels, path)
    return Scan(Volume(voxels, np.array(image.affine, dtype=float)))


def _under_plain_names(path: Path, folder: Path) -> Path:
    """Links a scan under the names nibabel expects: lower case, and .gz only if it is gzipped."""
    links = []
    for extension, file in files_of(path).items():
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
def _checking_gzip(image: Any, settings: dict[str, bool]) -> Iterator[Any]:
    """nibabel stops reading just before gzip's checksum, so it would pass corrupt voxels."""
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
    if not isinstance(image, nib.spatialimages.SpatialImage):
        cause = "it is a CIFTI file, of values on a surface, and not a volume"
        raise ScanError(path, cause, "Give the anatomical scan, such as T1w.nii.gz.")
    voxel_type = image.get_data_dtype()
    if voxel_type.kind in "cV":
        raise not_scalar(path, "complex" if voxel_type.kind == "c" else "colour")
    space, extra, _ = _shapes(image)
    check_size(path, space, options)
    if not isinstance(image, nib.Minc2Image):  # HDF5 compresses inside the file
        promised = math.prod((*space, *extra, voxel_type.itemsize))
        file = Path(image.file_map["image"].filename or path)
        check_file_holds(path, file, getattr(image.dataobj, "offset", 0) + promised)


def _shapes(image: Any) -> tuple[tuple[int, ...], tuple[int, ...], bool]:
    """Of a volume, of the axes that count volumes, and whether those come first."""
    shape = tuple(int(length) for length in image.shape)
    if isinstance(image, nib.Minc1Image) and len(shape) > 3:
        return shape[-3:], shape[:-3], True
    return shape[:3], shape[3:], False


def _read_voxels(image: Any, path: Path, options: InputConfig) -> np.ndarray:
    space, extra, volumes_first = _shapes(image)
    index = np.unravel_index(chosen_volume(path, math.prod(extra), options), extra, order="F")
    chosen = tuple(int(position) for position in index)
    if not extra:
        voxels = image.get_fdata(dtype=np.float32)
    else:
        voxels = image.dataobj[(*chosen, ...) if volumes_first else (..., *chosen)]
    return np.asarray(voxels, dtype=np.float32).reshape((*space, 1, 1)[:3], order="A")


def _placed_nifti(image: Any, voxels: np.ndarray) -> Scan:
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
            apart = to_millimetres @ (header.get_sform() - header.get_qform()) @ corners
            distance = np.linalg.norm(apart, axis=0).max()
        except ValueError:  # an impossible quaternion
            distance = np.inf
        if distance > FORM_TOLERANCE_MM:
            notes.append(f"qform and sform are up to {distance:.1f} mm apart; the sform was used")
    volume = Volume(voxels, to_millimetres @ image.affine)
    stated = np.abs(header["pixdim"][1:4]) * MILLIMETRES[unit]
    is_apart = ~np.isclose(stated, volume.spacing, rtol=SPACING_TOLERANCE)
    is_stated = (header["pixdim"][1:4] != 1).any()  # writers of an sform alone leave ones
    if not notes and is_stated and is_apart[np.array(voxels.shape) > 1].any():
        notes.append(
            f"the header gives two spacings, {describe_spacing(stated)} in pixdim and "
            f"{describe_spacing(volume.spacing)} in the sform; the sform was used, so mend it if "
            "it is wrong"
        )
    return Scan(volume, unit, sform_code or qform_code or 2, notes)


def _placed_analyze(image: Any, voxels: np.ndarray, path: Path) -> Scan:
    placement = placement_file(path)
    if placement is None:
        notes = ["Analyze files do not say which side is left; check it"]
        return Scan(Volume(voxels, np.array(image.affine, dtype=float)), notes=notes)
    check_is_itself(placement)
    try:
        files = {
            "header": nib.FileHolder(fileobj=io.BytesIO(image.header.binaryblock)),
            "image": nib.FileHolder(fileobj=io.BytesIO()),
            "mat": nib.FileHolder(fileobj=io.BytesIO(placement.read_bytes())),
        }
        affine = np.array(nib.Spm2AnalyzeImage.from_file_map(files).affine, dtype=float)
    except Exception as error:  # as above
        cure = f"Restore it, or move it away if it is not SPM's. ({brief(error)})"
        raise ScanError(placement, "it should place the scan, but cannot be read", cure) from None
    return Scan(Volume(voxels, affine))
