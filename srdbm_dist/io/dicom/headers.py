"""Reading the header of one DICOM file: its identifiers, geometry, contrast and timing.

A header's text may name the patient, so none of the text is stored.
"""

import hashlib
import io
import math
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import pydicom
from pydicom.errors import InvalidDicomError

from srdbm_dist.io.auxiliary_files import complex_part
from srdbm_dist.io.dicom.compression import FIRST_TAG_GROUPS, decompress, is_compressed_dicom
from srdbm_dist.io.formats import has_dicom_signature, split_extension

_UNDEFINED_LENGTH = 0xFFFFFFFF
_END_OF_FRAGMENTS = b"\xfe\xff\xdd\xe0"
_DEFLATED = "1.2.840.10008.1.2.1.99"
_PART_OF_FRAME = ("MRImageFrameTypeSequence", "ComplexImageComponent")
_GE_PART_TAG, _GE_PARTS = 0x0043102F, {1: "PHASE", 2: "REAL", 3: "IMAGINARY"}
_ANONYMOUS_NAME = re.compile(
    r"[\W_0x]*|(anon|unknown|none|removed|de-?id|no.?name|patient|subject)\D*", re.I
)


class FrameGeometry(NamedTuple):
    """The position, orientation and pixel size of one DICOM frame (a 2D slice), in LPS coordinates.

    Attributes:
        position: The centre of the first pixel, in mm.
        orientation: Six direction cosines: three along a row, then three down a column.
        pixel_spacing: The distances between rows and between columns, in mm. Empty if unknown.
    """

    position: tuple[float, ...]
    orientation: tuple[float, ...]
    pixel_spacing: tuple[float, ...]


class ContrastSettings(NamedTuple):
    """The contrast settings that all slices of one DICOM volume share.

    Sorting these tuples gives the order of a series' volumes, with magnitude images first.

    Attributes:
        part: The complex component: "phase", "real", "imaginary", or "" for magnitude.
        is_derived: Whether ImageType marks the image as DERIVED.
        echo_time: The echo time, in ms.
        echo_number: The echo's number in a multi-echo sequence.
        inversion_time: The inversion time, in ms.
    """

    part: str
    is_derived: bool
    echo_time: float
    echo_number: float
    inversion_time: float


class AcquisitionOrder(NamedTuple):
    """A sort key that orders DICOM images of the same position and contrast by time of acquisition.

    Attributes:
        time_point: The header's TemporalPositionIdentifier.
        acquisition: The header's AcquisitionNumber.
        trigger_time: The header's TriggerTime, in ms.
        time: The header's AcquisitionDate and AcquisitionTime, joined.
        instance: The header's InstanceNumber.
    """

    time_point: float
    acquisition: float
    trigger_time: float
    time: str
    instance: float


@dataclass(frozen=True, slots=True)
class DicomImage:
    """The header fields of one DICOM image file that are needed to assemble series and volumes.

    Missing text is empty, and a missing number is 0 unless stated otherwise.

    Attributes:
        path: The file.
        uid: The SOPInstanceUID.
        encoding: The TransferSyntaxUID, which says how the pixels are compressed.
        series_uid: The SeriesInstanceUID.
        study: The StudyInstanceUID.
        patient: The patient's id and name, joined by "|". Empty if an anonymiser removed them, or
            replaced them with a generic word such as "anonymous".
        date: The StudyDate and StudyTime, joined.
        series_number: The SeriesNumber.
        modality: The Modality, such as "MR" or "CT".
        description: The SeriesDescription, or else the ProtocolName.
        rows: The height of a frame, in pixels.
        columns: The width of a frame, in pixels.
        frames: The number of 2D frames in the file, which is 1 for classic DICOM.
        frame_geometries: The geometry of each frame that has a position and an orientation.
        contrast: The settings that distinguish the volumes of a series.
        acquisition_order: The key that orders repeats of one slice.
        image_types: The values of ImageType, such as "MOSAIC" or "LOCALIZER".
        thickness: The slice thickness in mm, or None if it is missing.
        is_colour: Whether the pixels are not greyscale.
        is_truncated: Whether the pixel data is missing or ends early.
        has_other_slices: Whether the header shows that the series has more than one image.
        frame_parts: The complex component of each frame of an enhanced file, as in `contrast`.
        selected_frames: The indices of the file's frames that are to be read, if not all of them.
            The other fields then describe only those frames.
    """

    path: Path
    uid: str
    encoding: str
    series_uid: str
    study: str
    patient: str
    date: str
    series_number: int
    modality: str
    description: str
    rows: int
    columns: int
    frames: int
    planes: tuple[FrameGeometry, ...]
    contrast: ContrastSettings
    moment: AcquisitionOrder
    kinds: frozenset[str]
    thickness: float | None
    is_colour: bool
    is_truncated: bool
    implies_more_images: bool
    frame_parts: tuple[str, ...] = ()
    selected_frames: tuple[int, ...] = ()

    def with_frames(self, numbers: Sequence[int]) -> "DicomImage":
        """Return the image reduced to some of its frames, given by their indices."""
        if len(numbers) == self.frames:
            return self
        in_file = self.selected_frames or range(self.frames)
        return replace(
            self,
            frames=len(numbers),
            planes=tuple(self.planes[number] for number in numbers),
            frame_parts=tuple(self.frame_parts[number] for number in numbers),
            selected_frames=tuple(in_file[number] for number in numbers),
        )

    def pixel_digest(self) -> bytes:
        """Read the file's pixel data and return its SHA-256 hash, to recognise duplicate files."""
        return hashlib.sha256(read_header(self.path).get("PixelData") or b"").digest()


def read_dicom_image(path: Path) -> DicomImage | None:
    """Read a DICOM image file's header, or return None if the file is not a DICOM image.

    Raises:
        PermissionError: If the file may not be read.
    """
    if split_extension(path)[1] and not has_dicom_signature(path):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pydicom's warnings quote header values
            header = read_header(path)
            return _parse_header(path, header) if header is not None and _is_image(header) else None
    except PermissionError:
        raise
    except Exception:  # a stray file can fail the parser in any way
        return None


def read_header(path: Path) -> Any:
    """Parse a DICOM file with pydicom, leaving large values such as the pixels unread until used.

    Files without a preamble, truncated files and compressed files are accepted.

    Returns:
        The pydicom data set, or None if the file does not start as DICOM does.

    Raises:
        ScanError: If the file is compressed, and cannot be decompressed.
    """
    content = decompress(path) if is_compressed_dicom(path) else None

    def parse(**options: Any) -> Any:
        if content is None:
            return pydicom.dcmread(path, defer_size=4096, **options)
        return pydicom.dcmread(io.BytesIO(content), **options)

    try:
        header = parse()
    except InvalidDicomError:
        with path.open("rb") if content is None else io.BytesIO(content) as file:
            if file.read(2) not in FIRST_TAG_GROUPS:
                return None
        header = parse(force=True)  # the file has no preamble
    if not header:  # pydicom returns nothing for a file that ends inside compressed pixel data
        header = parse(stop_before_pixels=True, force=True)
    return header


def _is_image(header: Any) -> bool:
    """Return whether a DICOM data set is an image, other than a segmentation or a dose map."""
    kind = getattr(header.get("SOPClassUID"), "name", "")
    is_image = "PixelData" in header or "Image Storage" in kind
    return is_image and header.get("Modality") not in ("SEG", "RTDOSE")


def _parse_header(path: Path, header: Any) -> DicomImage:
    """Extract a `DicomImage` from a pydicom data set."""

    def number(name: str) -> float:
        with suppress(TypeError, ValueError):  # the value may be empty, or text
            return float(header.get(name))
        return 0

    def text(name: str) -> str:
        return str(header.get(name) or "")

    listed = header.get("ImageType") or []
    image_types = frozenset([listed] if isinstance(listed, str) else map(str, listed))
    names = (text("PatientID"), text("PatientName"))
    size = [int(number("Rows")), int(number("Columns")), int(number("NumberOfFrames")) or 1]
    return DicomImage(
        path,
        uid=text("SOPInstanceUID"),
        encoding=str(header.file_meta.get("TransferSyntaxUID")),
        series_uid=text("SeriesInstanceUID"),
        study=text("StudyInstanceUID"),
        patient="|".join(name for name in names if not _ANONYMOUS_NAME.fullmatch(name)),
        date=text("StudyDate") + text("StudyTime"),
        series_number=int(number("SeriesNumber")),
        modality=text("Modality"),
        description=text("SeriesDescription") or text("ProtocolName"),
        rows=size[0],
        columns=size[1],
        frames=size[2],
        planes=_frame_geometries(header),
        contrast=ContrastSettings(
            _complex_part(header, image_types),
            "DERIVED" in image_types,
            round(number("EchoTime"), 2),
            number("EchoNumbers"),
            number("InversionTime"),
        ),
        moment=AcquisitionOrder(
            number("TemporalPositionIdentifier"),
            number("AcquisitionNumber"),
            number("TriggerTime"),
            text("AcquisitionDate") + text("AcquisitionTime"),
            number("InstanceNumber"),
        ),
        kinds=image_types,
        thickness=_thickness(header),
        is_colour=not (text("PhotometricInterpretation") or "MONO").startswith("MONO"),
        is_truncated=_is_truncated(path, header, math.prod(size) * number("BitsAllocated") // 8),
        implies_more_images=max(number("InstanceNumber"), number("ImagesInAcquisition")) > 1,
        frame_parts=tuple(
            complex_part({_functional_group_value([group], *_PART_OF_FRAME)})
            for group in _functional_groups(header, "PerFrame")
        ),
    )


def _complex_part(header: Any, image_types: frozenset[str]) -> str:
    """Return the complex component of a file's frames, or "" if any frame is a magnitude image.

    Classic MR states the component in ImageType or, from GE, in a private tag. Enhanced MR states
    it in ComplexImageComponent, for the whole file or for each frame.
    """
    marks = {*image_types, header.get("ComplexImageComponent")}
    marks |= _distinct_frame_values(header, *_PART_OF_FRAME)
    if str(header.get("Manufacturer")).upper().startswith("GE") and _GE_PART_TAG in header:
        code = header[_GE_PART_TAG].value
        marks.add(_GE_PARTS.get(code[0] if isinstance(code, bytes) else code))
    return complex_part(marks)


def _functional_groups(header: Any, kind: str) -> list[Any]:
    """Return the "Shared" or the "PerFrame" functional groups of an enhanced DICOM header."""
    return list(header.get(f"{kind}FunctionalGroupsSequence") or [])


def _functional_group_value(groups: list[Any], sequence: str, name: str) -> Any:
    """Return an attribute from the first functional group that has a given sequence, or None."""
    return next((group[sequence][0].get(name) for group in groups if group.get(sequence)), None)


def _distinct_frame_values(header: Any, sequence: str, name: str) -> set[Any]:
    """Return the values that an attribute has in any of an enhanced header's functional groups."""
    groups = [*_functional_groups(header, "Shared"), *_functional_groups(header, "PerFrame")]
    return {_functional_group_value([group], sequence, name) for group in groups} - {None}


def value_of_all_frames(header: Any, sequence: str, name: str) -> Any:
    """Return an attribute of an enhanced DICOM header if all frames agree on it, or else None.

    Args:
        header: The pydicom data set.
        sequence: The functional group that holds the attribute, such as "MREchoSequence".
        name: The attribute's keyword.
    """
    values = _distinct_frame_values(header, sequence, name)
    return values.pop() if len(values) == 1 else None


def _thickness(header: Any) -> float | None:
    """Return the slice thickness in mm from a classic or enhanced DICOM header, or None."""
    groups = [*_functional_groups(header, "Shared"), *_functional_groups(header, "PerFrame")[:1]]
    enhanced_thickness = _functional_group_value(groups, "PixelMeasuresSequence", "SliceThickness")
    for value in (header.get("SliceThickness"), enhanced_thickness):
        with suppress(TypeError, ValueError):  # the value may be empty
            return float(value)
    return None


def _is_truncated(path: Path, header: Any, expected_bytes: float) -> bool:
    """Return whether a DICOM file's pixel data is missing or shorter than its header declares."""
    if "PixelData" not in header:
        return "FloatPixelData" not in header
    pixels = header.get_item("PixelData", keep_deferred=True)
    # A file that was compressed has been read from memory, and pydicom keeps that buffer.
    content = header.buffer.getvalue() if isinstance(header.buffer, io.BytesIO) else None
    size = path.stat().st_size if content is None else len(content)
    if pixels.length == _UNDEFINED_LENGTH:
        with path.open("rb") if content is None else io.BytesIO(content) as file:
            file.seek(max(pixels.value_tell, size - 65536))
            return _END_OF_FRAGMENTS not in file.read()
    is_deflated = header.file_meta.get("TransferSyntaxUID") == _DEFLATED
    ends_early = not is_deflated and pixels.value_tell + pixels.length > size
    return bool(ends_early or pixels.length < expected_bytes)


def _frame_geometries(header: Any) -> tuple[FrameGeometry, ...]:
    """Return the geometry of each frame of a DICOM file that has a position and an orientation."""
    sequence_of_tag = {
        "ImagePositionPatient": "PlanePositionSequence",
        "ImageOrientationPatient": "PlaneOrientationSequence",
        "PixelSpacing": "PixelMeasuresSequence",
    }
    shared = _functional_groups(header, "Shared")
    frames = [
        [
            _functional_group_value([frame, *shared], sequence, name)
            for name, sequence in sequence_of_tag.items()
        ]
        for frame in _functional_groups(header, "PerFrame")
    ]
    planes = []
    for values in frames or [[header.get(name) for name in sequence_of_tag]]:
        with suppress(TypeError, ValueError):
            plane = FrameGeometry(*(tuple(map(float, numbers or ())) for numbers in values))
            if (len(plane.position), len(plane.orientation)) == (3, 6):
                planes.append(plane)
    return tuple(planes)
