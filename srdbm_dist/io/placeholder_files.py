"""What lies where a scan should: broken links, pointers to content elsewhere, and archives."""

import re
from pathlib import Path

from srdbm_dist.io.formats import split_extension
from srdbm_dist.io.scan import ScanError

UNPACK = "Unpack it first, and give the folder."

_ARCHIVE_NAME = re.compile(
    r"\.(zip|tar|tgz|tbz2?|txz|7z|rar|(tar|dcm|ima)\.(gz|bz2|xz|zst))$", re.I
)
_ARCHIVE_STARTS = (b"PK\x03\x04", b"7z\xbc\xaf", b"Rar!", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
_COMPRESSED_STARTS = (b"\x1f\x8b\x08", b"BZh")
_DICOM_NAME = re.compile(r".*\.(dcm|ima|dicom)|[^.]*\d[^.]*|.*\.\d+", re.I)
_LONGEST_POINTER = 1024
_FROM_ANNEX = "Fetch it with `datalad get` or `git annex get`."


def is_archive_name(path: Path) -> bool:
    return bool(_ARCHIVE_NAME.search(path.name))


def unfetched(path: Path) -> ScanError | None:
    """Why a link or a pointer has no content. None for anything else."""
    if not path.exists():
        link = next((each for each in (path, *path.parents) if each.is_symlink()), None)
        if link is None or link.exists():
            return None
        if "annex/objects" in str(link.readlink()):
            return ScanError(
                link, "it is a broken link to content that was not fetched", _FROM_ANNEX
            )
        cure = f"It points to {link.readlink()}. Restore or mount that, or mend the link."
        return ScanError(link, "it is a broken link", cure)
    if not path.is_file() or path.stat().st_size > _LONGEST_POINTER:
        return None
    content = path.read_bytes()
    if re.match(rb"[./]*(git/)?annex/objects/", content):
        return ScanError(path, "it is a git-annex pointer, and not the content", _FROM_ANNEX)
    if content.startswith(b"version https://git-lfs"):
        cure = "Fetch it with `git lfs pull`."
        return ScanError(path, "it is a Git LFS pointer, and not the content", cure)
    return None


def unfetched_slice(path: Path) -> ScanError | None:
    """As `unfetched`, for a file that by its name may be a DICOM slice."""
    error = unfetched(path) if _DICOM_NAME.fullmatch(path.name) else None
    is_any_link = error and error.cause == "it is a broken link" and "." not in path.name
    return None if is_any_link else error


def check_is_itself(path: Path) -> None:
    """Refuses a file that only stands for a scan, or holds one."""
    if error := unfetched(path):
        raise error
    if not path.is_file():
        return
    with path.open("rb") as file:
        start = file.read(512)
    extension = split_extension(path)[1]
    if start[128:132] == b"DICM" or extension in (".img", ".rec"):  # these start with any bytes
        return
    is_compressed = start.startswith(_COMPRESSED_STARTS) and not extension
    if is_compressed or start.startswith(_ARCHIVE_STARTS) or start[257:262] == b"ustar":
        raise ScanError(path, "it is an archive", UNPACK)
    if re.match(rb"\s*<(!doctype html|html|\?xml)", start, re.I) and extension:
        raise ScanError(path, "it is a web page, and not a scan", "Download it again.")
