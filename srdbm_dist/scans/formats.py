"""Recognising scan files by name, in any letter case."""

from pathlib import Path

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
    siblings = {
        found.removesuffix(".gz"): sibling
        for sibling in path.parent.iterdir()
        for name, found in [split_extension(sibling)]
        if name == stem
    }
    return {half: siblings.get(half, path.with_name(stem + half)) for half in pair}
