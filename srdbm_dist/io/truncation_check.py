"""Refusing a header that promises more than its file holds, before memory is set aside for it."""

import bz2
from pathlib import Path
from typing import Any

from isal import igzip

from srdbm_dist.io.scan import damaged

MOST_DEFLATE_RATIO = 1032
# A promise within this multiple of a compressed file's size is only checked by reading it.
_USUAL_RATIO = 20
_UNPACKERS: dict[str, Any] = {".gz": igzip.open, ".mgz": igzip.open, ".bz2": bz2.open}


def check_holds(path: Path, promised: int, held: int) -> None:
    if promised > held:
        raise damaged(path, f"its header promises {promised:,} bytes, but it can hold {held:,}")


def check_file_holds(path: Path, file: Path, promised: int) -> None:
    """`file` is named for its compression, and `path` is the user's name for the scan."""
    size, unpack = file.stat().st_size, _UNPACKERS.get(file.suffix)
    if unpack is None:
        check_holds(path, promised, size)
    elif promised > _USUAL_RATIO * size:
        held = 0
        with unpack(file) as stream:
            while held < promised and (piece := stream.read(2**20)):
                held += len(piece)
        check_holds(path, promised, held)
