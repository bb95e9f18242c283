"""Writing a result as a derived DICOM MR series, which belongs to its input's patient and study.

The series has one classic MR file for each slice, which is the form that most systems can import.
Only the attributes that are listed here are copied from the input, so no private tag is.
"""

import copy
import hashlib
import re
import uuid
import warnings
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from nibabel.orientations import aff2axcodes
from pydicom import Dataset, FileMetaDataset, dcmread
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid
from pydicom.valuerep import format_number_as_ds

from srdbm_dist.errors import UserError
from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.io.dicom.headers import read_dicom_image, read_header, value_of_all_frames
from srdbm_dist.io.scan import Scan, ScanError
from srdbm_dist.io.writers import ResultOrigin, ResultWriter
from srdbm_dist.utils.files import atomic_write, check_writable, file_digest

_FILE_NAME = re.compile(r"srdbm-\d{5}\.dcm")
_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_LARGEST_STORED = 2**16 - 1
_PATIENT_GROUPS = (0x0010, 0x0012)  # the patient, and clinical trials with de-identification
# The standard requires these attributes, so they are written empty if the input lacks them.
_REQUIRED = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime"),
    *("ReferringPhysicianName", "StudyID", "AccessionNumber", "PatientPosition"),
    *("PositionReferenceIndicator", "ScanOptions", "MRAcquisitionType", "RepetitionTime"),
    *("EchoTime", "EchoTrainLength"),
)
_OPTIONAL = (
    *("SpecificCharacterSet", "TimezoneOffsetFromUTC", "StudyInstanceUID", "StudyDescription"),
    *("FrameOfReferenceUID", "BodyPartExamined", "Laterality", "ImageLaterality"),
    *("ScanningSequence", "SequenceVariant", "InversionTime", "TriggerTime", "FlipAngle"),
    *("InstitutionName", "MagneticFieldStrength", "ContrastBolusAgent", "BurnedInAnnotation"),
    *("LossyImageCompression", "LossyImageCompressionRatio", "LossyImageCompressionMethod"),
)
# With the pixels, these numbers determine a slice's intensities and its place in the patient.
_HASHED_NUMBERS = (
    *("InstanceNumber", "Rows", "Columns", "RescaleSlope", "RescaleIntercept"),
    *("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing"),
)
# Where enhanced MR keeps the same values: a functional group, and an attribute in it.
_ENHANCED_NAMES = {
    "RepetitionTime": ("MRTimingAndRelatedParametersSequence", "RepetitionTime"),
    "FlipAngle": ("MRTimingAndRelatedParametersSequence", "FlipAngle"),
    "EchoTrainLength": ("MRTimingAndRelatedParametersSequence", "EchoTrainLength"),
    "ImageLaterality": ("FrameAnatomySequence", "FrameLaterality"),
    "EchoTime": ("MREchoSequence", "EffectiveEchoTime"),
}


@dataclass(frozen=True)
class DicomWriter(ResultWriter):
    """A writer of each result as a folder of DICOM files, for scans that were read from DICOM."""

    writes_folders: ClassVar[bool] = True

    def check_scan(self, source: Path, scan: Scan) -> None:
        """Check that a scan is one volume of a DICOM MR series, and that its grid suits DICOM."""
        image = scan.dicom_file and read_dicom_image(scan.dicom_file)
        if not image:
            cause = "it is not DICOM, so it has no patient and study for a DICOM result to join"
            raise ScanError(source, cause, "Give the DICOM series, or leave out --format dicom.")
        if image.modality not in ("MR", ""):
            cause = "it is not an MR series, and its result would be written as one"
            raise ScanError(source, cause, "Leave out --format dicom.")
        if scan.later_volumes:
            cause = "a DICOM result holds one volume, and input.volume=all gives several"
            raise ScanError(source, cause, "Choose one with input.volume=N, or write NIfTI.")
        grid = _in_source_orientation(scan)
        across, down, _ = (grid.affine[:3, :3] / grid.spacing).T
        if abs(across @ down) > 1e-4 or max(grid.voxels.shape) > _LARGEST_STORED:
            cause = "DICOM cannot hold slices that are sheared, or over 65,535 pixels wide"
            raise ScanError(source, cause, "Choose another --like or --spacing.")

    def check_target(self, path: Path) -> None:
        """Check that a path is a new or empty folder, or holds only an earlier result."""
        if path.suffix.lower() in (".dcm", ".nii", ".gz") and not path.is_dir():
            raise UserError(f"{path} names a file, but a DICOM series needs a folder. Name one.")
        check_writable(path)
        if path.is_dir() and not all(_FILE_NAME.fullmatch(file.name) for file in path.iterdir()):
            raise UserError(
                f"{path} holds other files, and a DICOM result needs a folder of its own. Name a "
                "new folder, or end --out with / to write the result into a subfolder."
            )

    def result_path(self, folder: Path, stem: Path, source: Path, *, is_interval: bool) -> Path:
        """Return the folder of a result within an output folder, as `folder/stem`."""
        return folder / stem

    def write(self, path: Path, scan: Scan, origin: ResultOrigin) -> None:
        """Write a scan as a folder of DICOM files, which replaces an earlier result as a whole."""
        self.check_target(path)  # again, because all that the folder holds is about to be deleted
        volume = _in_source_orientation(scan)
        slope, intercept = _choose_scaling(volume.voxels)
        lps = _RAS_TO_LPS @ volume.affine
        with warnings.catch_warnings(), atomic_write(path.resolve()) as folder:
            warnings.simplefilter("ignore")  # pydicom's warnings quote header values
            header: Any = _series_header(scan, origin)
            header.update(_display_and_grid(volume, slope, intercept))
            folder.mkdir()
            for index, pixels in enumerate(volume.voxels.T):
                header.InstanceNumber = index + 1
                header.ImagePositionPatient = _decimals(lps[:3] @ [0, 0, index, 1])
                stored = ((pixels.astype(float) - intercept) / slope).round()
                header.PixelData = stored.clip(0, _LARGEST_STORED).astype("<u2").tobytes()
                header.SOPInstanceUID = _instance_uid(header)
                header.file_meta = FileMetaDataset()
                header.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
                header.save_as(folder / f"srdbm-{index + 1:05d}.dcm", enforce_file_format=True)

    def read_stamp(self, path: Path) -> str | None:
        """Return the stamp in a series' ImageComments, or None if the series is not complete."""
        try:
            header = read_header(path / "srdbm-00001.dcm")
            is_complete = len(list(path.iterdir())) == header.ImagesInAcquisition
            return str(header.ImageComments) if is_complete else None
        except Exception:  # pydicom can fail on a foreign file in any way
            return None

    def copied_metadata(self, source: Path, scan: Scan) -> object:
        """Return a hash of the DICOM file from which a result takes its patient and study."""
        return scan.dicom_file and file_digest(scan.dicom_file)

    def is_intact(self, path: Path) -> bool:
        """Return whether a series has all its slices, each with the content that was written."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # pydicom's warnings quote header values
                first = read_header(path / "srdbm-00001.dcm")
                for number in range(1, first.ImagesInAcquisition + 1):
                    image = dcmread(path / f"srdbm-{number:05d}.dcm")
                    found = image.SeriesInstanceUID, image.InstanceNumber, image.SOPInstanceUID
                    if found != (first.SeriesInstanceUID, number, _instance_uid(image)):
                        return False
        except Exception:  # as in read_stamp
            return False
        return True


def _instance_uid(image: Dataset) -> str:
    """Derive a slice's UID from its series, geometry and pixels, so that it is also a checksum."""
    numbers = [np.array(image[name].value, float).tolist() for name in _HASHED_NUMBERS]
    name = f"{image.SeriesInstanceUID} {numbers} {hashlib.sha256(image.PixelData).hexdigest()}"
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, name).int}"  # DICOM's root for UUIDs


def _in_source_orientation(scan: Scan) -> Volume:
    """Return a scan's volume with its axes along the rows, columns and normal of its source."""
    image = scan.dicom_file and read_dicom_image(scan.dicom_file)
    assert image
    across, down = np.reshape(image.planes[0].orientation, (2, 3))
    axes = np.eye(4)
    axes[:3, :3] = np.transpose([across, down, np.cross(across, down)])
    return scan.volume.with_axis_code("".join(aff2axcodes(_RAS_TO_LPS @ axes)))


def _series_header(scan: Scan, origin: ResultOrigin) -> Dataset:
    """Build the attributes that say whose series a result is, and what it was derived from."""
    assert scan.dicom_file
    source = read_header(scan.dicom_file)
    header: Any = Dataset()
    for name in _REQUIRED:
        setattr(header, name, None)
    names = {*_REQUIRED, *_OPTIONAL}
    for tag in source.keys():  # noqa: SIM118, as iterating over the data set would read the pixels
        if tag.group in _PATIENT_GROUPS and tag.element:
            header.add(copy.deepcopy(source[tag]))
    for name in names & set(source.dir()):
        header.add(copy.deepcopy(source[name]))
    header.remove_private_tags()
    for name, place in _ENHANCED_NAMES.items():
        if (value := value_of_all_frames(source, *place)) is not None:
            setattr(header, name, _decimals([value])[0] if isinstance(value, float) else value)
    defaults = {"ScanningSequence": "RM", "SequenceVariant": "NONE"}  # RM is "research mode"
    for name in ("StudyInstanceUID", "FrameOfReferenceUID"):
        defaults[name] = generate_uid(None)
    header.update({name: value for name, value in defaults.items() if not header.get(name)})
    if "IR" in header.ScanningSequence:
        header.setdefault("InversionTime", None)
    else:
        header.pop("InversionTime", None)
    if header.get("ImageLaterality"):  # the standard then forbids the series' own laterality
        header.pop("Laterality", None)
    elif not header.get("BodyPartExamined"):
        header.setdefault("Laterality", None)
    header.update(_derivation(source, origin))
    return header


def _derivation(source: Dataset, origin: ResultOrigin) -> dict[str, Any]:
    """Return the attributes that mark a series as new, synthetic and derived from a source."""
    kind, now = "uncertainty " if origin.is_interval else "", datetime.now().astimezone()
    description = f"SYNTHETIC {kind}(research only) {source.get('SeriesDescription') or ''}"
    model = ", ".join(f"{name} {value}" for name, value in origin.model.items())
    attributes: dict[str, Any] = {
        "SOPClassUID": MRImageStorage,
        "Modality": "MR",
        "ImageType": ["DERIVED", "SECONDARY", "OTHER"],
        "SeriesInstanceUID": generate_uid(None),
        "SeriesNumber": (2000 if origin.is_interval else 1000)
        + int(source.get("SeriesNumber") or 0) % 1_000_000,
        "SeriesDescription": description.strip()[:64],
        "DerivationDescription": f"Synthetic super-resolution, not for diagnosis. {model}".encode(
            "ascii", "replace"
        ).decode()[:1024],
        "ImageComments": origin.stamp,
        "Manufacturer": "srdbm",
        "SoftwareVersions": origin.model["Version"],
        "ContentDate": f"{now:%Y%m%d}",
        "ContentTime": f"{now:%H%M%S}",
    }
    if source.get("StudyInstanceUID") and source.get("SeriesInstanceUID"):
        related = Dataset()
        related.StudyInstanceUID = source.StudyInstanceUID
        related.SeriesInstanceUID = source.SeriesInstanceUID
        related.PurposeOfReferenceCodeSequence = []
        attributes["RelatedSeriesSequence"] = [related]
    return attributes


def _display_and_grid(volume: Volume, slope: float, intercept: float) -> dict[str, Any]:
    """Return the attributes of a series' geometry, pixel format and default display window."""
    axes = (_RAS_TO_LPS @ volume.affine)[:3, :3]
    across, down, _ = (axes / volume.spacing).T
    distance = _decimals([abs(np.cross(across, down) @ axes[:, 2])])[0]
    sample = volume.voxels[::3, ::3, ::3]
    low, high = float(sample.min()), float(np.percentile(sample[sample >= sample.mean()], 99))
    return {
        "ImageOrientationPatient": _decimals([*across, *down]),
        "PixelSpacing": _decimals(volume.spacing[1::-1]),
        "SliceThickness": distance,
        "SpacingBetweenSlices": distance,
        "ImagesInAcquisition": volume.voxels.shape[2],
        "Columns": volume.voxels.shape[0],
        "Rows": volume.voxels.shape[1],
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 0,
        "RescaleSlope": f"{slope:.9g}",
        "RescaleIntercept": f"{intercept:.9g}",
        "RescaleType": "US",  # unspecified units
        "WindowCenter": _decimals([(low + high) / 2])[0],
        "WindowWidth": _decimals([max(1, high - low)])[0],
    }


def _choose_scaling(voxels: np.ndarray) -> tuple[float, float]:
    """Return the slope and the intercept with which 16 bits hold a volume's values."""
    low, high = min(0.0, float(voxels.min())), max(0.0, float(voxels.max()))
    slope = float(f"{(high - low) / (_LARGEST_STORED - 100) or 1:.4g}")  # with room for rounding
    return slope, float(f"{np.floor(low / slope) * slope:.9g}")


def _decimals(numbers: Any) -> list[str]:
    """Format numbers as DICOM decimal strings, which have at most 16 characters."""
    return [format_number_as_ds(round(float(number), 9) + 0.0) for number in numbers]
