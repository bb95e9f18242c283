"""NIfTI, Analyze, MGH, MINC and PAR/REC."""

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

from srdbm_dist.config.schema import InputConfig
from srdbm_dist.errors import brief
from srdbm_dist.scans.formats import files_of
from srdbm_dist.scans.geometry import Volume
from srdbm_dist.scans.scan import (
    MILLIMETRES,
    Scan,
    ScanError,
    check_size,
    chosen_volume,
    damaged,
    not_scalar,
)

FORM_TOLERANCE_MM = 0.1
_UNIT_CODES = {1: "meter", 3: "micron"}


def read_with_nibabel(path: Path, options: InputConfig, known_as: Path | None = None) -> Scan:
    """`known_as` is the name to use in errors, when `path` is a temporary conversion."""
    name = known_as or path
    try:
        with _under_plain_names(path) as plain:
            settings = {"strict_sort": True} if plain.suffix == ".par" else {}
            image: Any = nib.load(plain, mmap=False, **settings)
            with _checking_gzip(image, settings) as image:
                voxels = _read_voxels(image, name, options)
    except (ScanError, MemoryError):
        raise
    except Exception as error:  # nibabel reports bad files with a dozen unrelated types
        raise damaged(name, brief(error)) from None
    if isinstance(image, nib.Nifti1Pair):
        return _placed_nifti(image, voxels)
    is_analyze = isinstance(image, nib.AnalyzeImage)
    notes = ["Analyze files do not say which side is left; check it"] if is_analyze else []
    return Scan(Volume(voxels, np.array(image.affine, dtype=float)), notes=notes)


@contextmanager
def _under_plain_names(path: Path) -> Iterator[Path]:
    """Links a scan under the names nibabel expects: lower case, and .gz only if it is gzipped."""
    with tempfile.TemporaryDirectory() as folder:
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
            links.append(Path(folder, "scan" + extension))
            links[-1].symlink_to(file.absolute())
        yield links[0]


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


def _read_voxels(image: Any, path: Path, options: InputConfig) -> np.ndarray:
    kind = image.get_data_dtype().kind
    if kind in "cV":
        raise not_scalar(path, "complex" if kind == "c" else "colour")
    shape = tuple(int(length) for length in image.shape)
    volumes_first = isinstance(image, nib.Minc1Image) and len(shape) > 3
    space, extra = (shape[-3:], shape[:-3]) if volumes_first else (shape[:3], shape[3:])
    check_size(path, space, options)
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
    return Scan(volume, unit, sform_code or qform_code or 2, notes)
