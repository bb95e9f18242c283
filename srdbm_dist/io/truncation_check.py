"""Detecting truncated scan files, by comparing their size with the size that the header declares.

The check runs before memory is allocated for the voxels, as a damaged header can declare any size.
"""

import bz2
from pathlib import Path
from typing import Any

from isal import igzip

from srdbm_dist.io.scan import damaged_file_error

# The highest compression ratio that the deflate algorithm, which gzip uses, can reach.
MAX_DEFLATE_RATIO = 1032
# A compressed file is unpacked in advance only if its header declares more than this many times
# its size. Otherwise, truncation shows when the voxels are read.
_USUAL_RATIO = 20
_UNPACKERS: dict[str, Any] = {".gz": igzip.open, ".mgz": igzip.open, ".bz2": bz2.open}


def check_declared_size(path: Path, expected_bytes: int, available_bytes: int) -> None:
    """Raise a `ScanError` if a scan's header declares more bytes than its file can hold."""
    if expected_bytes > available_bytes:
        raise damaged_file_error(
            path,
            f"its header promises {expected_bytes:,} bytes, but it can hold {available_bytes:,}",
        )


def check_not_truncated(path: Path, file: Path, expected_bytes: int) -> None:
    """Check that a scan's file, which may be compressed, holds the bytes that its header declares.

    A compressed file is checked only if the declared size implies an unusually high compression.

    Args:
        path: The user's path for the scan, to name in the error message.
        file: The file to measure. Its extension must show how it is compressed.
        expected_bytes: The uncompressed size that the header declares.

    Raises:
        ScanError: If the file is too short.
    """
    size, unpack = file.stat().st_size, _UNPACKERS.get(file.suffix)
    if unpack is None:
        check_declared_size(path, expected_bytes, size)
    elif expected_bytes > _USUAL_RATIO * size:
        available_bytes = 0
        with unpack(file) as stream:
            while available_bytes < expected_bytes and (piece := stream.read(2**20)):
                available_bytes += len(piece)
        check_declared_size(path, expected_bytes, available_bytes)
