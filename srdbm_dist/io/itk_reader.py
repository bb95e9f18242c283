"""Reading NRRD and MetaImage (.mha, .mhd) scans with SimpleITK."""

import math
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import SimpleITK

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.io.formats import ITK_READERS, split_extension
from srdbm_dist.io.placeholder_files import placeholder_error
from srdbm_dist.io.scan import (
    Scan,
    ScanError,
    check_size,
    choose_volumes,
    damaged_file_error,
    not_scalar_error,
    replace_temporary_paths,
)
from srdbm_dist.io.truncation_check import MAX_DEFLATE_RATIO, check_declared_size

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_NRRD_UNITS = {b"m": 1000.0, b"cm": 10.0, b"um": 0.001, b"micron": 0.001, b"microns": 0.001}
_HEADER_BYTES = 65536
_DATA_FILE = re.compile(rb"^(?:data ?file: |ElementDataFile *= *)(.+)", re.I | re.M)
_COMPRESSED = re.compile(rb"^(encoding: *[gb]z|CompressedData *= *[T1])", re.I | re.M)
_AS_TEXT = re.compile(rb"^(encoding: *(te?xt|ascii)|BinaryData *= *[F0])", re.I | re.M)


def read_with_itk(path: Path, options: InputConfig, dtype: type = np.float32) -> Scan:
    """Read the chosen volumes from an NRRD or MetaImage file, with its affine in RAS millimetres.

    Args:
        path: The file, or its detached header.
        options: The input settings, which choose the volume of a 4D file and limit the size.
        dtype: The floating-point type of the voxels.

    Raises:
        ScanError: If the file is damaged, too large, not greyscale, or 4D with no volume chosen.
    """
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    reader = SimpleITK.ImageFileReader()
    reader.SetImageIO(ITK_READERS[split_extension(path)[1]])
    with _link_with_plain_name(path) as readable_path:
        try:
            reader.SetFileName(str(readable_path))
            available_bytes = _max_available_bytes(header, path)
            reader.ReadImageInformation()
            indices = _check_header(reader, header, path, options)
            check_declared_size(path, _expected_bytes(reader, header), available_bytes)
            image = reader.Execute()
        except RuntimeError as error:
            detail = str(error).strip().splitlines()[-1]
            if readable_path != path:
                detail = replace_temporary_paths(detail, readable_path.parent, path)
            raise damaged_file_error(path, detail) from None

    size, dimensions = image.GetSize(), image.GetDimension()
    array = SimpleITK.GetArrayFromImage(image)
    if image.GetNumberOfComponentsPerPixel() > 1:
        array = np.moveaxis(array, -1, 0)
    volumes = array.reshape(-1, *(*size, 1)[2::-1])
    voxels, *later_volumes = (volumes[index].T.astype(dtype) for index in indices)

    spatial_dims = min(dimensions, 3)
    axes = np.reshape(image.GetDirection(), (dimensions, dimensions)) * image.GetSpacing()
    affine = np.eye(4)
    affine[:spatial_dims, :spatial_dims] = axes[:spatial_dims, :spatial_dims]
    affine[:spatial_dims, 3] = image.GetOrigin()[:spatial_dims]
    if unit := re.search(rb'^space units: *"(\w+)"', header, re.MULTILINE):  # ITK ignores units
        affine[:3] *= _NRRD_UNITS.get(unit[1], 1.0)
    return Scan(Volume(voxels, _LPS_TO_RAS @ affine), later_volumes=later_volumes)


def _check_header(
    reader: SimpleITK.ImageFileReader, header: bytes, path: Path, options: InputConfig
) -> Sequence[int]:
    """Check an image's pixel type and size, and return the indices of the volumes to read."""
    if "complex" in SimpleITK.GetPixelIDValueAsString(reader.GetPixelID()):
        raise not_scalar_error(path, "complex")
    size, components = reader.GetSize(), reader.GetNumberOfComponents()
    # NRRD stores the volumes of a 4D series as pixel components, and says so in its `kinds` field.
    if components > 1 and not re.search(rb"^kinds:.*\b(list|time)\b", header, re.MULTILINE):
        raise not_scalar_error(path, "colour or vector")
    check_size(path, (*size, components) if components > 1 else size, options)
    return choose_volumes(path, components * int(np.prod(size[3:])), options)


def _expected_bytes(reader: SimpleITK.ImageFileReader, header: bytes) -> int:
    """Return the fewest bytes of uncompressed voxel data that an image's header calls for."""
    bits = re.search(r"(\d+)-bit", SimpleITK.GetPixelIDValueAsString(reader.GetPixelID()))
    bytes_per_value = int(bits[1]) // 8 if bits and not _AS_TEXT.search(header) else 1
    return math.prod((*reader.GetSize(), reader.GetNumberOfComponents(), bytes_per_value))


def data_files(path: Path) -> list[Path]:
    """Return the files that may hold an NRRD or MetaImage scan's voxels, which need not exist.

    The data is in the header's file, in one file that a detached header names, or in several files
    under the header's folder.
    """
    with path.open("rb") as file:
        named = _DATA_FILE.search(file.read(_HEADER_BYTES))
    name = os.fsdecode(named[1]).strip() if named else "LOCAL"
    if name.upper() == "LOCAL":
        return [path]
    if name.startswith("LIST") or "%" in name:
        return sorted(file for file in path.parent.rglob("*") if file.is_file())
    return [path.parent / name]


def _max_available_bytes(header: bytes, path: Path) -> int:
    """Return an upper bound on the bytes of voxel data that an image's files hold once unpacked."""
    files = data_files(path)
    if len(files) == 1:
        if error := placeholder_error(files[0]):
            raise error
        if not files[0].is_file():
            name = os.path.relpath(files[0], path.parent)
            raise ScanError(path, "its data file is missing", f"Put {name} beside it.")
    ratio = MAX_DEFLATE_RATIO if _COMPRESSED.search(header) else 1
    return ratio * sum(file.stat().st_size for file in files)


@contextmanager
def _link_with_plain_name(path: Path) -> Iterator[Path]:
    """Yield a path to a scan that ITK accepts: valid Unicode, with a lower-case extension.

    SimpleITK aborts the process on a path that is not UTF-8. For such a path, or an extension with
    capitals, a temporary link is made. The rest of the folder is then linked too, because a
    detached header names a sibling file.
    """
    stem, extension = split_extension(path)
    if path.name == stem + extension and str(path).isprintable():
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        links = {sibling.name: sibling for sibling in path.parent.iterdir()}
        plain_name = Path(folder).name + extension  # random, so that no sibling has this name
        for name, target in (links | {plain_name: path}).items():
            Path(folder, name).symlink_to(target.absolute())
        yield Path(folder, plain_name)
