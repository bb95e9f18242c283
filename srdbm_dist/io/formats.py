"""Recognising scan file formats by extension, in any letter case, and finding companion files."""

import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

KNOWN_EXTENSIONS = "NIfTI, hdr/img, MGZ, MINC, PAR/REC, NRRD, MHA or DICOM"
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
# For the formats that use two files: the header's extension, and the voxel data's extension.
PAIRS = {".hdr": ".img", ".par": ".rec"}


def split_extension(path: Path) -> tuple[str, str]:
    """Split a scan file's name into its stem and its lower-case extension, such as ".nii.gz".

    For a file of no known scan format, the stem is the whole name and the extension is empty.
    """
    for extension in (*NIBABEL_EXTENSIONS, *ITK_READERS):
        if path.name.lower().endswith(extension):
            return path.name[: -len(extension)], extension
    return path.name, ""


def is_data_file_of_pair(path: Path) -> bool:
    """Return whether a path names the voxel data (.img or .rec) of a two-file scan format."""
    return split_extension(path)[1].removesuffix(".gz") in PAIRS.values()


def scan_files(path: Path) -> dict[str, Path]:
    """Return the file that holds a scan, or both files if its format has a separate header.

    Args:
        path: The scan's file, or either file of a .hdr/.img or .par/.rec pair.

    Returns:
        The paths, which need not exist, with the header first. Each key is the file's lower-case
        extension without ".gz".
    """
    stem, extension = split_extension(path)
    extension = extension.removesuffix(".gz")
    pair = next((pair for pair in PAIRS.items() if extension in pair), None)
    if pair is None:
        return {extension: path}
    return {pair_extension: _find_pair_file(path, stem, pair_extension) for pair_extension in pair}


def spm_matrix_file(path: Path) -> Path | None:
    """Return the .mat file in which SPM stores an Analyze scan's position, or None if absent."""
    stem, extension = split_extension(path)
    if extension.removesuffix(".gz") not in (".hdr", ".img"):
        return None
    return _first_existing(
        path.with_name(stem + extension_variant) for extension_variant in case_variants(".mat")
    )


def has_dicom_signature(path: Path) -> bool:
    """Return whether a file has the "DICM" signature that follows a DICOM file's preamble.

    The extension cannot be trusted, because some scanners name their DICOM files ".img".
    """
    try:
        with path.open("rb") as file:
            return file.read(132)[128:] == b"DICM"
    except OSError:
        return False


def _find_pair_file(path: Path, stem: str, extension: str) -> Path:
    """Find one file of a two-file scan by its extension, in any letter case and gzipped or not.

    Each spelling is tried in turn, because listing a folder once per scan takes too long. If none
    exists, the lower-case path is returned.
    """
    if split_extension(path)[1].removesuffix(".gz") == extension:
        return path
    endings = (*case_variants(extension), *case_variants(extension + ".gz"))
    found = _first_existing(path.with_name(stem + ending) for ending in endings)
    return found or path.with_name(stem + extension)


def case_variants(extension: str) -> Iterator[str]:
    """Return every upper- and lower-case spelling of an extension, starting with the one given."""
    letters = (dict.fromkeys((letter, letter.upper())) for letter in extension)
    return map("".join, itertools.product(*letters))


def _first_existing(paths: Iterable[Path]) -> Path | None:
    """Return the first path that exists, even as a broken link, or None."""
    return next(filter(os.path.lexists, paths), None)
