"""Opening DICOM files that were compressed one by one, with gzip, bzip2 or xz."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from srdbm_dist.errors import brief
from srdbm_dist.io.scan import damaged_file_error

# A DICOM file without a preamble starts with a tag of group 2 or 8.
FIRST_TAG_GROUPS = (b"\x02\x00", b"\x08\x00")

_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_DECOMPRESSION_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError)
_MAX_BYTES = 2**32  # DICOM's own limit on the length of uncompressed pixel data


def is_compressed_dicom(path: Path) -> bool:
    """Return whether a file is a single DICOM file that was compressed, whatever its name."""
    try:
        if (stream := _open_compressed(path)) is None:
            return False
        with stream:
            start = stream.read(132)
    except _DECOMPRESSION_ERRORS:
        return False
    return start[128:] == b"DICM" or start.startswith(FIRST_TAG_GROUPS)


def decompress(path: Path) -> bytes:
    """Return the content of a compressed DICOM file.

    Raises:
        ScanError: If the file is truncated or fails its checksum.
    """
    stream, pieces = _open_compressed(path), []
    assert stream
    try:
        with stream:
            while (piece := stream.read(2**24)) and stream.tell() <= _MAX_BYTES:
                pieces.append(piece)
    except _DECOMPRESSION_ERRORS as error:
        raise damaged_file_error(path, brief(error)) from None
    return b"".join(pieces)


def _open_compressed(path: Path) -> IO[bytes] | None:
    """Open a compressed file to read its content, or return None if it is not compressed."""
    with path.open("rb") as file:
        start = file.read(132)
    if start[128:] == b"DICM":  # a preamble may start with any bytes
        return None
    return next((opener(path) for mark, opener in _OPENERS.items() if start.startswith(mark)), None)
