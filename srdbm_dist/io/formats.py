"""Recognising scan files by name, in any letter case."""

import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

KNOWN = "NIfTI, hdr/img, MGZ, MINC, PAR/REC, NRRD, MHA or DICOM"
NIBABEL_EXTENSIONS = (
    *(".nii", ".nii.gz", ".nii.bz2", ".hdr", ".hdr.gz", ".img", ".img.gz"),
    *(".mgz", ".mgh", ".mnc", ".mnc.gz", ".par", ".rec"),
)
ITK_READERS = {
    ".nrrd": "NrrdImageIO",
    ".nhdr": "NrrdImageIO",
    ".mha": "MetaImageIO",
    ".mhd": "MetaImageIO",
}
# Formats in two files: the header's extension, and that of its voxels.
PAIRS = {".hdr": ".img", ".par": ".rec"}


def split_extension(path: Path) -> tuple[str, str]:
    """The stem and the lower-case extension of a scan file; no extension for any other file."""
    for extension in (*NIBABEL_EXTENSIONS, *ITK_READERS):
        if path.name.lower().endswith(extension):
            return path.name[: -len(extension)], extension
    return path.name, ""


def is_voxel_half(path: Path) -> bool:
    """Whether this is the .img or .rec that goes with a header file."""
    return split_extension(path)[1].removesuffix(".gz") in PAIRS.values()


def files_of(path: Path) -> dict[str, Path]:
    """The file or files that make up a scan, by extension without .gz, the header first."""
    stem, extension = split_extension(path)
    extension = extension.removesuffix(".gz")
    pair = next((pair for pair in PAIRS.items() if extension in pair), None)
    if pair is None:
        return {extension: path}
    return {half: _beside(path, stem, half) for half in pair}


def placement_file(path: Path) -> Path | None:
    """The .mat in which SPM keeps an Analyze scan's position."""
    stem, extension = split_extension(path)
    if extension.removesuffix(".gz") not in (".hdr", ".img"):
        return None
    return _first_there(path.with_name(stem + each) for each in _spellings(".mat"))


def has_dicom_mark(path: Path) -> bool:
    """Some scanners end the names of their DICOM files in .img."""
    try:
        with path.open("rb") as file:
            return file.read(132)[128:] == b"DICM"
    except OSError:
        return False


def _beside(path: Path, stem: str, half: str) -> Path:
    """Tries the spellings in turn: listing a folder for each of its scans takes too long."""
    if split_extension(path)[1].removesuffix(".gz") == half:
        return path
    endings = (*_spellings(half), *_spellings(half + ".gz"))
    found = _first_there(path.with_name(stem + ending) for ending in endings)
    return found or path.with_name(stem + half)


def _spellings(extension: str) -> Iterator[str]:
    letters = (dict.fromkeys((letter, letter.upper())) for letter in extension)
    return map("".join, itertools.product(*letters))


def _first_there(paths: Iterable[Path]) -> Path | None:
    return next(filter(os.path.lexists, paths), None)
