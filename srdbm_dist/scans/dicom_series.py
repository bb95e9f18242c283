"""Sorting DICOM files into series, from their headers alone."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.errors import InvalidDicomError

from srdbm_dist.scans.formats import split_extension

_UNDEFINED_LENGTH = 0xFFFFFFFF
_END_OF_FRAGMENTS = b"\xfe\xff\xdd\xe0"


@dataclass
class Series:
    """One series. Its text may name the patient: it is for choosing, never for storing."""

    uid: str
    study: str
    patient: str
    number: int
    description: str
    date: str
    rows: int = 0
    columns: int = 0
    frames: int = 0
    is_colour: bool = False
    thickness: float | None = None
    files: dict[str, Path] = field(default_factory=dict)
    truncated: list[Path] = field(default_factory=list)
    normals: list[np.ndarray] = field(default_factory=list)
    positions: list[np.ndarray] = field(default_factory=list)

    def __str__(self) -> str:
        return f'series {self.number} "{self.description}" ({self.frames} images)'

    def matches(self, wanted: str) -> bool:
        """By number, by UID, or by a wildcard pattern for the whole description."""
        return wanted in (str(self.number), self.uid) or fnmatchcase(
            self.description.casefold(), wanted.casefold()
        )


def find_series(files: Iterable[Path]) -> list[Series]:
    """The image series among `files`, in order of acquisition. Other files are passed over."""
    found: dict[str, Series] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pydicom's warnings quote header values
        for path in files:
            header = None if split_extension(path)[1] else _read_header(path)
            if header is not None:
                uid = str(header.SeriesInstanceUID)
                if uid not in found:
                    found[uid] = _start_series(header)
                _add_file(found[uid], path, header)
    return sorted(found.values(), key=lambda series: (series.date, series.number, series.uid))


def _read_header(path: Path) -> Any:
    try:
        try:
            header = pydicom.dcmread(path, defer_size=4096)
        except InvalidDicomError:
            with path.open("rb") as file:
                if file.read(2) not in (b"\x08\x00", b"\x02\x00"):
                    return None
            header = pydicom.dcmread(path, defer_size=4096, force=True)  # no preamble
        if "SeriesInstanceUID" not in header:  # cut inside compressed pixels, which empties it
            header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
        is_image = "PixelData" in header or "Image Storage" in header.SOPClassUID.name
        is_image &= header.get("Modality") not in ("SEG", "RTDOSE")
        return header if is_image and "SeriesInstanceUID" in header else None
    except PermissionError:
        raise
    except Exception:  # a stray file can fail the parser in any way
        return None


def _start_series(header: Any) -> Series:
    return Series(
        uid=str(header.SeriesInstanceUID),
        study=str(header.get("StudyInstanceUID", "")),
        patient=f"{header.get('PatientID', '')}|{header.get('PatientName', '')}",
        number=int(header.get("SeriesNumber") or 0),
        description=str(header.get("SeriesDescription") or header.get("ProtocolName") or ""),
        date=f"{header.get('StudyDate', '')}{header.get('StudyTime', '')}",
        thickness=_thickness(header),
    )


def _thickness(header: Any) -> float | None:
    groups = (
        header.get(f"{kind}FunctionalGroupsSequence") or [] for kind in ("Shared", "PerFrame")
    )
    measures = [
        m for each in groups for g in each[:1] for m in g.get("PixelMeasuresSequence") or []
    ]
    for holder in (header, *measures):
        with suppress(TypeError, ValueError):  # it may be empty
            return float(holder.get("SliceThickness"))
    return None


def _add_file(series: Series, path: Path, header: Any) -> None:
    if _is_truncated(path, header):
        series.truncated.append(path)
        return
    planes = _planes(header)
    # Copies of a file count once. Some anonymisers give all slices one UID, hence the position.
    image = f"{header.get('SOPInstanceUID', path)}|{header.get('InstanceNumber')}|{planes[:1]}"
    if image in series.files:
        return
    series.files[image] = path
    series.rows = max(series.rows, int(header.Rows))
    series.columns = max(series.columns, int(header.Columns))
    series.frames += int(header.get("NumberOfFrames") or 1)
    series.is_colour |= not str(header.get("PhotometricInterpretation", "MONO")).startswith("MONO")
    for position, orientation in planes:
        series.positions.append(np.array(position, dtype=float))
        series.normals.append(np.cross(*np.array(orientation, dtype=float).reshape(2, 3)))


def _is_truncated(path: Path, header: Any) -> bool:
    if "PixelData" not in header:
        return "FloatPixelData" not in header
    pixels = header.get_item("PixelData", keep_deferred=True)
    if pixels.length == _UNDEFINED_LENGTH:
        with path.open("rb") as file:
            file.seek(max(pixels.value_tell, path.stat().st_size - 65536))
            return _END_OF_FRAGMENTS not in file.read()
    is_deflated = header.file_meta.get("TransferSyntaxUID") == "1.2.840.10008.1.2.1.99"
    return not is_deflated and bool(pixels.value_tell + pixels.length > path.stat().st_size)


def _planes(header: Any) -> list[tuple[Any, Any]]:
    """The position and orientation of each frame in a file, where it gives them."""
    if header.get("ImagePositionPatient") and header.get("ImageOrientationPatient"):
        return [(header.ImagePositionPatient, header.ImageOrientationPatient)]
    planes = []
    shared = list(header.get("SharedFunctionalGroupsSequence") or [])
    for frame in header.get("PerFrameFunctionalGroupsSequence") or []:
        holder = next((g for g in (frame, *shared) if "PlaneOrientationSequence" in g), None)
        if holder is not None and "PlanePositionSequence" in frame:
            planes.append(
                (
                    frame.PlanePositionSequence[0].ImagePositionPatient,
                    holder.PlaneOrientationSequence[0].ImageOrientationPatient,
                )
            )
    return planes
