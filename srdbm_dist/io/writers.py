"""Writing scans to disk: the interface that prediction writes through, and its NIfTI writer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import nibabel as nib
import numpy as np
from isal import igzip

from srdbm_dist.errors import UserError
from srdbm_dist.imaging.geometry import orthogonalised
from srdbm_dist.io.scan import MILLIMETRES, Scan
from srdbm_dist.utils.files import atomic_write, check_writable


class ResultOrigin(NamedTuple):
    """What a result was made from, for the formats that record it.

    Attributes:
        stamp: One line of ASCII text that identifies the scan, the model and the settings.
        source: The path from which the scan was read.
        model: The model's name, method and hash, and the version of srdbm, by what each is.
        is_interval: Whether the result holds uncertainty intervals instead of intensities.
    """

    stamp: str
    source: Path
    model: Mapping[str, str]
    is_interval: bool = False


@dataclass(frozen=True)
class ResultWriter(ABC):
    """The interface through which prediction names, writes and recognises results in one format.

    Every result is stored with a stamp: one line of ASCII text that identifies the scan and the
    settings from which the result was made. Prediction reads the stamp to skip finished results.

    Subclasses must be frozen dataclasses. A writer is pickled into jobs, and its `repr` is hashed
    to compare a command with queued jobs, so the `repr` must be the same in every process.

    Attributes:
        writes_folders: Whether each result is a folder of files instead of one file.
        names_results: Whether the format decides each result's name, even for a single scan.
    """

    writes_folders: ClassVar[bool] = False
    names_results: ClassVar[bool] = False

    def check_scan(self, source: Path, scan: Scan) -> None:  # noqa: B027
        """Check that a scan's result can be written in this format. By default, any result can.

        Args:
            source: The path from which the scan was read.
            scan: The scan, with the result's grid in place of its volume.

        Raises:
            ScanError: If the format cannot hold the result.
        """

    def copied_metadata(self, source: Path, scan: Scan) -> object:
        """Return a JSON-serialisable value for the metadata that a result copies from its scan.

        The value is hashed into the stamp, so a result is made again when that metadata changes.
        """
        return [scan.unit, scan.space_code, scan.seconds_per_volume]

    def is_intact(self, path: Path) -> bool:
        """Return whether a result that has a stamp is also complete and undamaged.

        A result can be damaged after it was written, for example by an interrupted copy. This
        method must not raise an error. By default, the stamp is taken as sufficient.
        """
        return True

    @abstractmethod
    def check_target(self, path: Path) -> None:
        """Check that a result in this format can be written to a path, without writing anything.

        Raises:
            UserError: If the name does not suit the format, or the location is not writable.
        """

    @abstractmethod
    def result_path(self, folder: Path, stem: Path, source: Path, *, is_interval: bool) -> Path:
        """Return the path that a result takes within an output folder.

        Args:
            folder: The output folder.
            stem: The result's name relative to `folder`, without an extension. It may include
                subfolders and dots, as in `sub-01/anat/scan.v2`.
            source: The scan's own path.
            is_interval: Whether the result holds uncertainty intervals.

        Raises:
            UserError: If the format cannot name a result of this scan.
        """

    @abstractmethod
    def write(self, path: Path, scan: Scan, origin: ResultOrigin) -> None:
        """Write a scan and its provenance stamp to a path, creating any missing folders.

        A readable stamp marks the result as finished, so an interrupted write must never leave
        a stamp on incomplete voxels, or on the voxels of a different result.
        """

    @abstractmethod
    def read_stamp(self, path: Path) -> str | None:
        """Return the provenance stamp of the result at a path, or None if it cannot be read.

        A missing, damaged or foreign file must not raise an error. Text that is not a stamp may be
        returned as it is, since the caller checks its form.
        """


@dataclass(frozen=True)
class NiftiWriter(ResultWriter):
    """A writer of results as float32 NIfTI-1 files."""

    def check_target(self, path: Path) -> None:
        """Check that a path names a `.nii` or `.nii.gz` file in a writable folder."""
        if not path.name.lower().endswith((".nii", ".nii.gz")) or path.is_dir():
            raise UserError(f"{path} is not a NIfTI file name. End --out in .nii.gz or .nii.")
        check_writable(path.parent)

    def result_path(self, folder: Path, stem: Path, source: Path, *, is_interval: bool) -> Path:
        """Return the path of a result within an output folder, as `folder/stem.nii.gz`."""
        return folder / f"{stem}.nii.gz"

    def write(self, path: Path, scan: Scan, origin: ResultOrigin) -> None:
        """Write a scan atomically as a NIfTI file.

        The provenance stamp, which identifies the input scan, the model and the settings, goes into
        the header's `descrip` field.
        """
        write_nifti(path, scan, origin.stamp)

    def read_stamp(self, path: Path) -> str | None:
        """Return the description in a NIfTI file's header, or None if it cannot be read."""
        try:
            header: Any = nib.load(path).header
            return header["descrip"].item().decode("ascii")
        except Exception:  # nibabel reports foreign files with a dozen unrelated exception types
            return None

    def is_intact(self, path: Path) -> bool:
        """Return whether a NIfTI file holds all its voxels, and passes gzip's checksum."""
        try:
            image: Any = nib.load(path)
            voxels, size = image.dataobj, 0
            with igzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
                while piece := file.read(2**20):
                    size += len(piece)
            return bool(size >= voxels.offset + math.prod(voxels.shape) * voxels.dtype.itemsize)
        except Exception:  # as in read_stamp
            return False


DEFAULT_WRITER: ResultWriter = NiftiWriter()


def write_nifti(path: Path, scan: Scan, description: str = "", dtype: Any = np.float32) -> None:
    """Write a scan atomically as a NIfTI-1 file, which is 4D if the scan has several volumes.

    The header is new, so none of the source file's free text, which could identify a patient, is
    passed on.

    Args:
        path: The file to write. It is compressed if its name ends in `.gz`.
        scan: The volume, with the spatial unit and the coordinate space code for the header. Its
            affine is in millimetres, and is converted to that unit.
        description: The text of the header's `descrip` field, which holds 80 bytes.
        dtype: The data type of the voxels in the file.
    """
    to_unit = np.diag([*[1 / MILLIMETRES[scan.unit]] * 3, 1])
    voxels = (
        np.stack([v.T for v in scan.all_voxels]).T if scan.later_volumes else scan.volume.voxels
    )
    image = nib.Nifti1Image(voxels.astype(dtype, copy=False), None, dtype=dtype)
    image.header["descrip"] = description
    image.header.set_xyzt_units(scan.unit, "sec" if scan.later_volumes else None)
    # A qform cannot hold shear, but ITK refuses a sheared sform that has no qform beside it.
    image.set_qform(to_unit @ orthogonalised(scan.volume).affine, scan.space_code)
    image.set_sform(to_unit @ scan.volume.affine, scan.space_code)
    if scan.later_volumes:
        image.header["pixdim"][4] = scan.seconds_per_volume or 1
    with atomic_write(path) as partial, partial.open("wb") as file:
        if path.suffix.lower() == ".gz":
            with igzip.IGzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as compressed:
                image.to_stream(compressed)
        else:
            image.to_stream(file)
