"""What every file reader returns, and the refusals that they share."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.imaging.geometry import Volume

MILLIMETRES = {"mm": 1.0, "meter": 1000.0, "micron": 0.001}
_MOST_VOLUMES_LISTED = 64


@dataclass(frozen=True)
class Scan:
    """A volume in its file's storage order, with what is needed to write one like it."""

    volume: Volume
    unit: str = "mm"
    space_code: int = 1
    notes: list[str] = field(default_factory=list)
    thickness: float | None = None  # of the slices in mm, where the format holds it


class ScanError(UserError):
    """A scan that cannot be used.

    `cause` may be recorded in a store, so anything quoted from a header belongs in `cure`.
    """

    def __init__(self, path: Path | str, cause: str, cure: str) -> None:
        super().__init__(path, cause, cure)
        self.path, self.cause, self.cure = path, cause, cure

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}. {self.cure}"


def damaged(path: Path, detail: str) -> ScanError:
    return ScanError(
        path, "the file is truncated or damaged", f"Copy or export it again. ({detail})"
    )


def in_users_terms(detail: str, temporary: Path, path: Path) -> str:
    """A library's message, without the names of our links in the folder `temporary`."""
    return re.sub(rf"{re.escape(str(temporary))}[^\s'\",]*", lambda _: str(path), detail)


def not_scalar(path: Path, kind: str) -> ScanError:
    return ScanError(path, f"it holds {kind} data", "Give a greyscale magnitude image.")


def check_size(path: Path, shape: Sequence[int], options: InputConfig) -> None:
    """Call this with a header's shape, before any voxel is allocated."""
    sides = " × ".join(str(length) for length in shape)
    if min(shape) < 1:
        raise damaged(path, f"its header gives a size of {sides}")
    if math.prod(int(length) for length in shape) > options.max_voxels:
        raise ScanError(
            path,
            f"{sides} voxels is over the limit of {options.max_voxels:,}",
            "If that size is right, raise input.max_voxels.",
        )


def chosen_volume(path: Path, count: int, options: InputConfig, labels: Sequence[str] = ()) -> int:
    """`labels` say what sets the volumes apart, where the format tells."""
    if count == 1:
        return 0
    if options.volume is None or options.volume >= count:
        listed = [f"{number}: {label}" for number, label in enumerate(labels)]
        ending = f":{bullets(listed, _MOST_VOLUMES_LISTED)}" if listed else "."
        raise ScanError(
            path,
            f"it is 4D, with {count} volumes",
            f"Choose one with input.volume=N, from 0 to {count - 1}{ending}",
        )
    return options.volume
