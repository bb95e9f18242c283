"""Running dcm2niix, which knows the vendors' compression and scaling."""

import json
import re
import subprocess
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dcm2niix
import pydicom

from srdbm_dist.io.dicom.headers import Image
from srdbm_dist.io.scan import damaged

# Overlays, and copies resampled to even gaps or to no tilt.
_SIDE_FILE = re.compile(r"_(ROI\d+|Eq_\d+|Tilt_\d+|ADC)")
_AFTER_A_FAILED_SIDE_FILE = re.compile(rb"make equidistant slices|equalize slice distances")
_ONE_UID = "2.25.1"


def convert(
    path: Path, images: Sequence[Image], folder: Path, *, is_one_volume: bool
) -> list[Path]:
    """The NIfTI files, with magnitude images first, and then by echo time."""
    source = folder / "series"
    source.mkdir()
    has_one_uid = len({(image.series_uid, image.study, image.date) for image in images}) == 1
    is_plain = has_one_uid and images[0].series_uid and (not is_one_volume or _are_in_order(images))
    for number, image in enumerate(images, 1):
        if is_plain:
            (source / f"{number:06d}.dcm").symlink_to(image.path.absolute())
        else:
            _write_renumbered(image, source / f"{number:06d}.dcm", number)
    # No defaults file, no compression, no reorienting, and a name without header text.
    flags = ["-g", "i", "-b", "y", "-z", "n", "-x", "i", "-f", "scan", "-o", str(folder)]
    flags += ["-m", "y"] * is_one_volume
    result = subprocess.run([dcm2niix.bin, *flags, str(source)], capture_output=True, check=False)
    converted = [file for file in folder.glob("*.nii") if not _SIDE_FILE.search(file.name)]
    is_harmless = _AFTER_A_FAILED_SIDE_FILE.search(result.stdout + result.stderr)
    if not converted or (result.returncode and not is_harmless):
        raise damaged(path, f"dcm2niix ended with code {result.returncode}")
    return sorted(converted, key=lambda file: (*part_and_echo_time(file), file.name))


def part_and_echo_time(converted: Path) -> tuple[str, float]:
    """The part is empty for a magnitude image, and the time is in milliseconds."""
    parts = {"_ph": "phase", "_real": "real", "_imaginary": "imaginary"}
    part = next((part for mark, part in parts.items() if mark in converted.stem), "")
    try:
        facts = json.loads(converted.with_suffix(".json").read_text(errors="replace"), strict=False)
    except (OSError, ValueError):
        facts = {}
    return part, 1000 * float(facts.get("EchoTime", 0))


def _are_in_order(images: Sequence[Image]) -> bool:
    numbers = [image.moment.instance for image in images]
    return sorted(set(numbers)) in (numbers, numbers[::-1])


def _write_renumbered(image: Image, copy: Path, number: int) -> None:
    """dcm2niix stacks by UID and time, and orders by instance number."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pydicom's warnings quote header values
        try:
            header: Any = pydicom.dcmread(image.path, force=True)
            header.SeriesInstanceUID = header.StudyInstanceUID = _ONE_UID
            header.SOPInstanceUID, header.InstanceNumber = f"{_ONE_UID}.{number}", number
            header.StudyDate, header.StudyTime = "20000101", "000000"
            header.save_as(copy)
        except Exception as error:  # as for reading
            raise damaged(image.path, type(error).__name__) from None
