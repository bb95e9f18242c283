"""What one DICOM file says of itself. Its text may name the patient, so none of it is stored."""

import hashlib
import math
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pydicom
from pydicom.errors import InvalidDicomError

from srdbm_dist.io.formats import has_dicom_mark, split_extension

_UNDEFINED_LENGTH = 0xFFFFFFFF
_END_OF_FRAGMENTS = b"\xfe\xff\xdd\xe0"
_DEFLATED = "1.2.840.10008.1.2.1.99"
_PARTS = {"phase": {"P", "PHASE"}, "real": {"R", "REAL"}, "imaginary": {"I", "IMAGINARY"}}
_NOBODY = re.compile(
    r"[\W_0x]*|(anon|unknown|none|removed|de-?id|no.?name|patient|subject)\D*", re.I
)


class Plane(NamedTuple):
    """Where a frame lies, in LPS millimetres."""

    position: tuple[float, ...]
    orientation: tuple[float, ...]
    pixel_spacing: tuple[float, ...]


class Contrast(NamedTuple):
    """What all slices of a volume share. It sorts as the volumes of a series do."""

    part: str  # empty for a magnitude image
    is_derived: bool
    echo_time: float
    echo_number: float
    inversion_time: float


class Moment(NamedTuple):
    """Orders the images of one place and contrast."""

    time_point: float
    acquisition: float
    trigger_time: float
    time: str
    instance: float


@dataclass(frozen=True, slots=True)
class Image:
    path: Path
    uid: str
    encoding: str
    series_uid: str
    study: str
    patient: str  # empty where an anonymiser left none, or one for all
    date: str
    series_number: int
    description: str
    rows: int
    columns: int
    frames: int
    planes: tuple[Plane, ...]
    contrast: Contrast
    moment: Moment
    kinds: frozenset[str]
    thickness: float | None
    is_colour: bool
    is_truncated: bool
    has_fellows: bool

    def pixel_digest(self) -> bytes:
        return hashlib.sha256(read_header(self.path).get("PixelData") or b"").digest()


def read_image(path: Path) -> Image | None:
    """None for any file that is not a DICOM image."""
    if split_extension(path)[1] and not has_dicom_mark(path):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pydicom's warnings quote header values
            header = read_header(path)
            return _image(path, header) if header is not None and _is_image(header) else None
    except PermissionError:
        raise
    except Exception:  # a stray file can fail the parser in any way
        return None


def read_header(path: Path) -> Any:
    try:
        header = pydicom.dcmread(path, defer_size=4096)
    except InvalidDicomError:
        with path.open("rb") as file:
            if file.read(2) not in (b"\x08\x00", b"\x02\x00"):
                return None
        header = pydicom.dcmread(path, defer_size=4096, force=True)  # no preamble
    if not header:  # cut inside compressed pixels, which empties it
        header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
    return header


def _is_image(header: Any) -> bool:
    kind = getattr(header.get("SOPClassUID"), "name", "")
    is_image = "PixelData" in header or "Image Storage" in kind
    return is_image and header.get("Modality") not in ("SEG", "RTDOSE")


def _image(path: Path, header: Any) -> Image:
    def number(name: str) -> float:
        with suppress(TypeError, ValueError):  # it may be empty, or text
            return float(header.get(name))
        return 0

    def text(name: str) -> str:
        return str(header.get(name) or "")

    listed = header.get("ImageType") or []
    kinds = frozenset([listed] if isinstance(listed, str) else map(str, listed))
    part = next((part for part, marks in _PARTS.items() if kinds & marks), "")
    names = (text("PatientID"), text("PatientName"))
    size = [int(number("Rows")), int(number("Columns")), int(number("NumberOfFrames")) or 1]
    return Image(
        path,
        uid=text("SOPInstanceUID"),
        encoding=str(header.file_meta.get("TransferSyntaxUID")),
        series_uid=text("SeriesInstanceUID"),
        study=text("StudyInstanceUID"),
        patient="|".join(name for name in names if not _NOBODY.fullmatch(name)),
        date=text("StudyDate") + text("StudyTime"),
        series_number=int(number("SeriesNumber")),
        description=text("SeriesDescription") or text("ProtocolName"),
        rows=size[0],
        columns=size[1],
        frames=size[2],
        planes=_planes(header),
        contrast=Contrast(
            "" if kinds & {"M", "MAGNITUDE"} else part,
            "DERIVED" in kinds,
            round(number("EchoTime"), 2),
            number("EchoNumbers"),
            number("InversionTime"),
        ),
        moment=Moment(
            number("TemporalPositionIdentifier"),
            number("AcquisitionNumber"),
            number("TriggerTime"),
            text("AcquisitionDate") + text("AcquisitionTime"),
            number("InstanceNumber"),
        ),
        kinds=kinds,
        thickness=_thickness(header),
        is_colour=not (text("PhotometricInterpretation") or "MONO").startswith("MONO"),
        is_truncated=_is_truncated(path, header, math.prod(size) * number("BitsAllocated") // 8),
        has_fellows=max(number("InstanceNumber"), number("ImagesInAcquisition")) > 1,
    )


def _groups(header: Any, kind: str) -> list[Any]:
    return list(header.get(f"{kind}FunctionalGroupsSequence") or [])


def _inner(groups: list[Any], sequence: str, name: str) -> Any:
    return next((g[sequence][0].get(name) for g in groups if g.get(sequence)), None)


def _thickness(header: Any) -> float | None:
    groups = [*_groups(header, "Shared"), *_groups(header, "PerFrame")[:1]]
    inner = _inner(groups, "PixelMeasuresSequence", "SliceThickness")
    for value in (header.get("SliceThickness"), inner):
        with suppress(TypeError, ValueError):  # it may be empty
            return float(value)
    return None


def _is_truncated(path: Path, header: Any, promised_bytes: float) -> bool:
    if "PixelData" not in header:
        return "FloatPixelData" not in header
    pixels = header.get_item("PixelData", keep_deferred=True)
    if pixels.length == _UNDEFINED_LENGTH:
        with path.open("rb") as file:
            file.seek(max(pixels.value_tell, path.stat().st_size - 65536))
            return _END_OF_FRAGMENTS not in file.read()
    is_deflated = header.file_meta.get("TransferSyntaxUID") == _DEFLATED
    ends_early = not is_deflated and pixels.value_tell + pixels.length > path.stat().st_size
    return bool(ends_early or pixels.length < promised_bytes)


def _planes(header: Any) -> tuple[Plane, ...]:
    """Of each frame in a file, where it gives them."""
    places = {
        "ImagePositionPatient": "PlanePositionSequence",
        "ImageOrientationPatient": "PlaneOrientationSequence",
        "PixelSpacing": "PixelMeasuresSequence",
    }
    shared = _groups(header, "Shared")
    frames = [
        [_inner([frame, *shared], sequence, name) for name, sequence in places.items()]
        for frame in _groups(header, "PerFrame")
    ]
    planes = []
    for values in frames or [[header.get(name) for name in places]]:
        with suppress(TypeError, ValueError):
            plane = Plane(*(tuple(map(float, each or ())) for each in values))
            if (len(plane.position), len(plane.orientation)) == (3, 6):
                planes.append(plane)
    return tuple(planes)
