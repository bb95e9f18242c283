"""Detecting files that take a scan's place but cannot be read as one.

These are broken links, git-annex and Git LFS pointers to content that was not fetched, archives,
and web pages saved by a failed download.
"""

import re
from pathlib import Path

from srdbm_dist.io.dicom.compression import decompress, is_compressed_dicom
from srdbm_dist.io.formats import split_extension
from srdbm_dist.io.scan import ScanError

UNPACK = "Unpack it first, and give the folder."

_ARCHIVE_NAME = re.compile(r"\.(zip|tar|tgz|tbz2?|txz|7z|rar|tar\.(gz|bz2|xz|zst))$", re.I)
_PACKED_SLICE_NAME = re.compile(r".*\.(dcm|ima|dicom)\.(gz|bz2|xz|zst|zip|7z|z)", re.I)
_ARCHIVE_SIGNATURES = (b"PK\x03\x04", b"7z\xbc\xaf", b"Rar!", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
_COMPRESSION_SIGNATURES = (b"\x1f\x8b\x08", b"BZh")
_DICOM_NAME = re.compile(r".*\.(dcm|ima|dicom)|[^.]*\d[^.]*|.*\.\d+", re.I)
_MAX_POINTER_BYTES = 1024
_ANNEX_ADVICE = "Fetch it with `datalad get` or `git annex get`."


def is_archive_name(path: Path) -> bool:
    """Return whether a file's name is that of an archive."""
    return bool(_ARCHIVE_NAME.search(path.name))


def placeholder_error(path: Path) -> ScanError | None:
    """Return an error to raise if a path is a broken link or a git-annex or Git LFS pointer.

    A broken link among the path's parent folders counts too. For any other path, including one
    that simply does not exist, the result is None.
    """
    if not path.exists():
        link = next((ancestor for ancestor in (path, *path.parents) if ancestor.is_symlink()), None)
        if link is None or link.exists():
            return None
        if "annex/objects" in str(link.readlink()):
            return ScanError(
                link, "it is a broken link to content that was not fetched", _ANNEX_ADVICE
            )
        cure = f"It points to {link.readlink()}. Restore or mount that path, or repair the link."
        return ScanError(link, "it is a broken link", cure)
    if not path.is_file() or path.stat().st_size > _MAX_POINTER_BYTES:
        return None
    content = path.read_bytes()
    if re.match(rb"[./]*(git/)?annex/objects/", content):
        return ScanError(path, "it is a git-annex pointer, and not the content", _ANNEX_ADVICE)
    if content.startswith(b"version https://git-lfs"):
        cure = "Fetch it with `git lfs pull`."
        return ScanError(path, "it is a Git LFS pointer, and not the content", cure)
    return None


def placeholder_slice_error(path: Path) -> ScanError | None:
    """Return an error to raise if a file named like a DICOM slice cannot be read as one.

    Such a file is a broken link, a pointer, or a compressed file that cannot be decompressed. For
    any other file the result is None. An ordinary broken link without an extension also gives None,
    because it could lead to anything.
    """
    if path.is_file() and is_compressed_dicom(path):
        try:
            decompress(path)
        except ScanError as damage:
            return damage
        return None
    if _PACKED_SLICE_NAME.fullmatch(path.name) and not path.is_dir():
        cause = "it is a compressed DICOM file that is damaged, or is not gzip, bzip2 or xz"
        cure = "Decompress every such file in its folder, or copy them again."
        return placeholder_error(path) or ScanError(path, cause, cure)
    error = placeholder_error(path) if _DICOM_NAME.fullmatch(path.name) else None
    may_be_unrelated_link = error and error.cause == "it is a broken link" and "." not in path.name
    return None if may_be_unrelated_link else error


def check_not_placeholder(path: Path) -> None:
    """Check that a file is not a broken link, a Git pointer, an archive or a saved web page.

    Raises:
        ScanError: If the file is one of these. The message says how to get the real scan.
    """
    if error := placeholder_error(path):
        raise error
    if not path.is_file():
        return
    with path.open("rb") as file:
        start = file.read(512)
    extension = split_extension(path)[1]
    # A DICOM preamble or raw voxel data can start with any bytes, even an archive's signature.
    if start[128:132] == b"DICM" or extension in (".img", ".rec") or is_compressed_dicom(path):
        return
    is_compressed = start.startswith(_COMPRESSION_SIGNATURES) and not extension
    if is_compressed or start.startswith(_ARCHIVE_SIGNATURES) or start[257:262] == b"ustar":
        raise ScanError(path, "it is an archive", UNPACK)
    if re.match(rb"\s*<(!doctype html|html|\?xml)", start, re.I) and extension:
        raise ScanError(path, "it is a web page, and not a scan", "Download it again.")
