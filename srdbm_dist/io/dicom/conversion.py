"""Converting DICOM images to NIfTI with dcm2niix, which undoes vendors' compression and scaling."""

import json
import re
import subprocess
import warnings
from collections.abc import Sequence
from pathlib import Path

import dcm2niix
from pydicom import Dataset, encaps

from srdbm_dist.io.dicom.compression import decompress, is_compressed_dicom
from srdbm_dist.io.dicom.headers import DicomImage, read_header
from srdbm_dist.io.scan import damaged_file_error

# Extra files that dcm2niix writes: overlays, ADC maps, and copies resampled to remove uneven gaps
# or tilt. They are ignored, and so is a failure to write an evenly spaced copy.
_EXTRA_OUTPUT = re.compile(r"_(ROI\d+|Eq_\d+|Tilt_\d+|ADC)")
_EXTRA_OUTPUT_FAILURE = re.compile(rb"make equidistant slices|equalize slice distances")
_SHARED_UID = "2.25.1"


def convert_series(
    path: Path, images: Sequence[DicomImage], folder: Path, *, is_one_volume: bool
) -> list[Path]:
    """Convert the images of one DICOM series to NIfTI files by running dcm2niix.

    Args:
        path: The user's path for the scan, to name in error messages.
        images: The DICOM files to convert. For a single volume, they must be in slice order.
        folder: An empty temporary folder for dcm2niix's input and output.
        is_one_volume: Whether the images are the slices of one volume, to be merged into one file.

    Returns:
        The NIfTI files, with magnitude images first, and then in order of echo time.

    Raises:
        ScanError: If the conversion fails.
    """
    source = folder / "series"
    source.mkdir()
    has_one_uid = len({(image.series_uid, image.study, image.date) for image in images}) == 1
    can_link_originals = (
        has_one_uid and images[0].series_uid and (not is_one_volume or _are_in_order(images))
    )
    for number, image in enumerate(images, 1):
        file = source / f"{number:06d}.dcm"
        if not can_link_originals or image.selected_frames:
            _write_renumbered(image, file, number)
        elif is_compressed_dicom(image.path):
            file.write_bytes(decompress(image.path))
        else:
            file.symlink_to(image.path.absolute())
    # No defaults file, no compression, no reorienting, and a name without header text.
    flags = ["-g", "i", "-b", "y", "-z", "n", "-x", "i", "-f", "scan", "-o", str(folder)]
    if is_one_volume:
        flags += ["-m", "y"]  # merge the slices even where their headers differ
    result = subprocess.run([dcm2niix.bin, *flags, str(source)], capture_output=True, check=False)
    converted = [file for file in folder.glob("*.nii") if not _EXTRA_OUTPUT.search(file.name)]
    is_harmless = _EXTRA_OUTPUT_FAILURE.search(result.stdout + result.stderr)
    if not converted or (result.returncode and not is_harmless):
        raise damaged_file_error(path, f"dcm2niix ended with code {result.returncode}")
    return sorted(converted, key=lambda file: (*part_and_echo_time(file), file.name))


def part_and_echo_time(converted: Path) -> tuple[str, float]:
    """Return the complex component and the echo time of a NIfTI file that dcm2niix wrote.

    Returns:
        The component ("phase", "real", "imaginary", or "" for magnitude), and the echo time in ms,
        which is 0 if it is unknown.
    """
    parts = {"_ph": "phase", "_real": "real", "_imaginary": "imaginary"}
    part = next((part for mark, part in parts.items() if mark in converted.stem), "")
    try:
        sidecar = json.loads(
            converted.with_suffix(".json").read_text(errors="replace"), strict=False
        )
    except (OSError, ValueError):
        sidecar = {}
    return part, 1000 * float(sidecar.get("EchoTime", 0))


def _are_in_order(images: Sequence[DicomImage]) -> bool:
    """Return whether the images' instance numbers strictly rise or strictly fall."""
    numbers = [image.moment.instance for image in images]
    return sorted(set(numbers)) in (numbers, numbers[::-1])


def _write_renumbered(image: DicomImage, copy: Path, number: int) -> None:
    """Write a copy of a DICOM file with a given instance number, and fixed UIDs and study time.

    dcm2niix groups slices by UID and time, and orders them by instance number, so the copies
    convert as one stack in the order of their numbers. A copy has only the selected frames.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pydicom's warnings quote header values
        try:
            header = read_header(image.path)
            header.SeriesInstanceUID = header.StudyInstanceUID = _SHARED_UID
            header.SOPInstanceUID, header.InstanceNumber = f"{_SHARED_UID}.{number}", number
            header.StudyDate, header.StudyTime = "20000101", "000000"
            if image.selected_frames:
                _keep_frames(header, image.selected_frames)
            header.save_as(copy)
        except Exception as error:  # pydicom can fail on a damaged file in any way
            raise damaged_file_error(image.path, type(error).__name__) from None


def _keep_frames(header: Dataset, numbers: Sequence[int]) -> None:
    """Reduce an enhanced DICOM data set to some of its frames, without decoding the pixels."""
    count, pixels = int(header.NumberOfFrames), header.PixelData
    if header["PixelData"].is_undefined_length:
        frames = list(encaps.generate_frames(pixels, number_of_frames=count))
        header.PixelData = encaps.encapsulate([frames[number] for number in numbers])
    else:
        size = header.Rows * header.Columns * header.BitsAllocated // 8
        header.PixelData = b"".join(pixels[n * size : (n + 1) * size] for n in numbers)
    groups = header.PerFrameFunctionalGroupsSequence
    header.PerFrameFunctionalGroupsSequence = [groups[number] for number in numbers]
    header.NumberOfFrames = len(numbers)
