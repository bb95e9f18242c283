"""NRRD and MetaImage."""

import math
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import SimpleITK

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.io.formats import ITK_READERS, split_extension
from srdbm_dist.io.placeholder_files import unfetched
from srdbm_dist.io.scan import (
    Scan,
    ScanError,
    check_size,
    chosen_volume,
    damaged,
    in_users_terms,
    not_scalar,
)
from srdbm_dist.io.truncation_check import MOST_DEFLATE_RATIO, check_holds

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_NRRD_UNITS = {b"m": 1000.0, b"cm": 10.0, b"um": 0.001, b"micron": 0.001, b"microns": 0.001}
_HEADER_BYTES = 65536
_DATA_FILE = re.compile(rb"^(?:data ?file: |ElementDataFile *= *)(.+)", re.I | re.M)
_COMPRESSED = re.compile(rb"^(encoding: *[gb]z|CompressedData *= *[T1])", re.I | re.M)
_AS_TEXT = re.compile(rb"^(encoding: *(te?xt|ascii)|BinaryData *= *[F0])", re.I | re.M)


def read_with_itk(path: Path, options: InputConfig) -> Scan:
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    reader = SimpleITK.ImageFileReader()
    reader.SetImageIO(ITK_READERS[split_extension(path)[1]])
    with _under_lower_case_extension(path) as plain:
        try:
            reader.SetFileName(str(plain))
            held = _bytes_held(header, path)
            reader.ReadImageInformation()
            index = _check_header(reader, header, path, options)
            check_holds(path, _bytes_promised(reader, header), held)
            image = reader.Execute()
        except RuntimeError as error:
            detail = str(error).strip().splitlines()[-1]
            if plain != path:
                detail = in_users_terms(detail, plain.parent, path)
            raise damaged(path, detail) from None

    size, dimensions = image.GetSize(), image.GetDimension()
    array = SimpleITK.GetArrayFromImage(image)
    if image.GetNumberOfComponentsPerPixel() > 1:
        array = np.moveaxis(array, -1, 0)
    voxels = array.reshape(-1, *(*size, 1)[2::-1])[index].T.astype(np.float32)

    kept = min(dimensions, 3)
    axes = np.reshape(image.GetDirection(), (dimensions, dimensions)) * image.GetSpacing()
    affine = np.eye(4)
    affine[:kept, :kept] = axes[:kept, :kept]
    affine[:kept, 3] = image.GetOrigin()[:kept]
    if unit := re.search(rb'^space units: *"(\w+)"', header, re.MULTILINE):  # ITK ignores this
        affine[:3] *= _NRRD_UNITS.get(unit[1], 1.0)
    return Scan(Volume(voxels, _LPS_TO_RAS @ affine))


def _check_header(
    reader: SimpleITK.ImageFileReader, header: bytes, path: Path, options: InputConfig
) -> int:
    """Returns the index of the volume to take."""
    if "complex" in SimpleITK.GetPixelIDValueAsString(reader.GetPixelID()):
        raise not_scalar(path, "complex")
    size, components = reader.GetSize(), reader.GetNumberOfComponents()
    # NRRD keeps the volumes of a series as components, and says so in its `kinds`.
    if components > 1 and not re.search(rb"^kinds:.*\b(list|time)\b", header, re.MULTILINE):
        raise not_scalar(path, "colour or vector")
    check_size(path, (*size, components) if components > 1 else size, options)
    return chosen_volume(path, components * int(np.prod(size[3:])), options)


def _bytes_promised(reader: SimpleITK.ImageFileReader, header: bytes) -> int:
    bits = re.search(r"(\d+)-bit", SimpleITK.GetPixelIDValueAsString(reader.GetPixelID()))
    each = int(bits[1]) // 8 if bits and not _AS_TEXT.search(header) else 1
    return math.prod((*reader.GetSize(), reader.GetNumberOfComponents(), each))


def _bytes_held(header: bytes, path: Path) -> int:
    """At most. A detached header names its one data file, or several in its folder."""
    named = _DATA_FILE.search(header)
    name = os.fsdecode(named[1]).strip() if named else "LOCAL"
    if name.upper() == "LOCAL":
        files = [path]
    elif name.startswith("LIST") or "%" in name:
        files = [file for file in path.parent.rglob("*") if file.is_file()]
    else:
        files = [path.parent / name]
        if error := unfetched(files[0]):
            raise error
        if not files[0].is_file():
            raise ScanError(path, "its data file is missing", f"Put {name} beside it.")
    ratio = MOST_DEFLATE_RATIO if _COMPRESSED.search(header) else 1
    return ratio * sum(file.stat().st_size for file in files)


@contextmanager
def _under_lower_case_extension(path: Path) -> Iterator[Path]:
    """Links the whole folder when it has to, since a detached header names a sibling file."""
    stem, extension = split_extension(path)
    if path.name == stem + extension:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        links = {sibling.name: sibling for sibling in path.parent.iterdir()}
        for name, target in (links | {stem + extension: path}).items():
            Path(folder, name).symlink_to(target.absolute())
        yield Path(folder, stem + extension)
