"""NRRD and MetaImage."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import SimpleITK

from srdbm_dist.config.schema import InputConfig
from srdbm_dist.scans.formats import ITK_READERS, split_extension
from srdbm_dist.scans.geometry import Volume
from srdbm_dist.scans.scan import Scan, check_size, chosen_volume, damaged, not_scalar

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_NRRD_UNITS = {b"m": 1000.0, b"cm": 10.0, b"um": 0.001, b"micron": 0.001, b"microns": 0.001}
_HEADER_BYTES = 65536


def read_with_itk(path: Path, options: InputConfig) -> Scan:
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    reader = SimpleITK.ImageFileReader()
    reader.SetImageIO(ITK_READERS[split_extension(path)[1]])
    try:
        with _under_lower_case_extension(path) as plain:
            reader.SetFileName(str(plain))
            reader.ReadImageInformation()
            index = _check_header(reader, header, path, options)
            image = reader.Execute()
    except RuntimeError as error:
        raise damaged(path, str(error).strip().splitlines()[-1]) from None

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
