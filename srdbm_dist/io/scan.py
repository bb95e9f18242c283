"""The `Scan` class that every file reader returns, and the errors and checks that readers share."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.imaging.geometry import Volume

MILLIMETRES = {"mm": 1.0, "meter": 1000.0, "micron": 0.001}
_MAX_VOLUMES_LISTED = 64


@dataclass(frozen=True)
class Scan:
    """A 3D volume read from a file, with the header details needed to write a matching file.

    Attributes:
        volume: The voxels in the file's storage order, and their affine, which is always in mm.
        unit: The file's spatial unit: "mm", "meter" or "micron".
        space_code: The NIfTI sform or qform code, which names the affine's coordinate system.
        notes: Warnings about the scan that arose while it was read.
        thickness: The slice thickness in mm, if the format records it.
        slice_axis: The array axis that runs across the acquired slices, if the header says.
        dicom_file: One file of the DICOM series that the scan was read from, if it was.
        later_volumes: With `input.volume=all`, the voxels of a 4D scan's volumes after the first.
        seconds_per_volume: The time between the volumes of a 4D scan, if the header gives it.
    """

    volume: Volume
    unit: str = "mm"
    space_code: int = 1
    notes: list[str] = field(default_factory=list)
    thickness: float | None = None
    slice_axis: int | None = None
    dicom_file: Path | None = None
    later_volumes: Sequence[np.ndarray] = ()
    seconds_per_volume: float | None = None

    @property
    def all_voxels(self) -> list[np.ndarray]:
        """The voxels of each volume that was read, in order."""
        return [self.volume.voxels, *self.later_volumes]


class ScanError(UserError):
    """An error that says why a scan cannot be used, and what the user can do about it.

    Attributes:
        path: The scan's file or folder.
        cause: What is wrong, as a clause without a full stop. It may be recorded in a store (the
            prepared data set), so it must not quote a header's text, which may name the patient.
        cure: What to do, in whole sentences. Anything quoted from a header belongs here.
    """

    def __init__(self, path: Path | str, cause: str, cure: str) -> None:
        super().__init__(path, cause, cure)
        self.path, self.cause, self.cure = path, cause, cure

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}. {self.cure}"


def damaged_file_error(path: Path | str, detail: str) -> ScanError:
    """Return the error to raise for a truncated or damaged scan file, with a technical detail."""
    return ScanError(
        path, "the file is truncated or damaged", f"Copy or export it again. ({detail})"
    )


def replace_temporary_paths(detail: str, temporary: Path, path: Path) -> str:
    """Replace the paths of temporary links in a library's error message with the user's own path.

    Args:
        detail: The library's message.
        temporary: The temporary folder that holds the links.
        path: The path that the user gave.
    """
    return re.sub(rf"{re.escape(str(temporary))}[^\s'\",]*", lambda _: str(path), detail)


def not_scalar_error(path: Path, kind: str) -> ScanError:
    """Return the error to raise for an image with colour, vector or complex voxels."""
    return ScanError(path, f"it holds {kind} data", "Give a greyscale magnitude image.")


def check_size(path: Path | str, shape: Sequence[int], options: InputConfig) -> None:
    """Check that an image's shape has no empty axis and is within the `input.max_voxels` limit.

    Call this with the shape from the header, before allocating memory for the voxels.

    Raises:
        ScanError: If the shape is invalid or too large.
    """
    sides = " × ".join(str(length) for length in shape)
    if min(shape) < 1:
        raise damaged_file_error(path, f"its header gives a size of {sides}")
    if math.prod(int(length) for length in shape) > options.max_voxels:
        raise ScanError(
            path,
            f"{sides} voxels is over the limit of {options.max_voxels:,}",
            "If that size is right, raise input.max_voxels.",
        )


def choose_volumes(
    path: Path, count: int, options: InputConfig, labels: Sequence[str] = ()
) -> Sequence[int]:
    """Return the indices of the 3D volumes to read from a scan: one, unless `input.volume=all`.

    Args:
        path: The scan, to name in the error message.
        count: The number of volumes in the scan. A scan's only volume is always chosen.
        options: The input settings, whose `volume` gives the index.
        labels: What distinguishes each volume, to list in the error message, if the format says.

    Raises:
        ScanError: If there are several volumes, and `input.volume` is unset or out of range.
    """
    if count == 1 or options.volume == "all":
        return range(count)
    if options.volume is None or options.volume >= count:
        listed = [f"{number}: {label}" for number, label in enumerate(labels)]
        ending = f":{bullets(listed, _MAX_VOLUMES_LISTED)}" if listed else "."
        raise ScanError(
            path,
            f"it is 4D, with {count} volumes",
            f"Choose one with input.volume=N, from 0 to {count - 1}. `srdbm predict` also takes "
            f"input.volume=all{ending}",
        )
    return [options.volume]
