"""Determining how a scan's slices were acquired: the axis across them, and their thickness.

A voxel grid gives only the spacing between slices. The rest comes from the user, from the file's
header or from a JSON sidecar.
"""

from contextlib import suppress
from pathlib import Path

import numpy as np

from srdbm_dist.io.scan import Scan, ScanError
from srdbm_dist.io.sidecars import find_sidecars, read_sidecars
from srdbm_dist.utils.console import log

# Slices can overlap or have gaps, so their thickness may differ from their spacing. Beyond this
# ratio of the two, the file has probably been resampled or rescaled since it was acquired.
_MAX_THICKNESS_RATIO = 2.5
_SPACING_TOLERANCE = 0.1  # between a sidecar's slice spacing and the header's, as a fraction


def stated_slice_axis(path: Path, scan: Scan) -> int | None:
    """Return the array axis across a scan's acquired slices, or None if nothing states it.

    The sidecar's `SliceEncodingDirection` comes first, as BIDS requires. DICOM and NIfTI's
    `dim_info` come next, and last the `ImageOrientationPatientDICOM` that dcm2niix records.
    """
    values = read_sidecars(path).values
    if (direction := str(values.get("SliceEncodingDirection")).rstrip("-")) in ("i", "j", "k"):
        return "ijk".index(direction)
    if scan.slice_axis is not None:
        return scan.slice_axis
    with suppress(TypeError, ValueError):  # the value is missing, or is not six numbers
        rows, columns = np.array(values.get("ImageOrientationPatientDICOM"), float).reshape(2, 3)
        normal = np.cross(rows, columns) * [-1, -1, 1]  # from LPS to RAS
        cosines = np.abs(normal @ scan.volume.affine[:3, :3] / scan.volume.spacing)
        if cosines.max() > 0.5:
            return int(cosines.argmax())
    return None


def read_stated_thickness(path: Path, scan: Scan) -> tuple[float | None, str | None]:
    """Read the slice thickness that a scan's JSON sidecars, or else its DICOM header, record.

    Returns:
        The thickness in mm, or None if it is unknown; and the name of what could not be read, or
        None.
    """
    values, unreadable = read_sidecars(path)
    if "SliceThickness" not in values:
        return (None, str(unreadable)) if unreadable else (scan.thickness, None)
    try:
        return float(values["SliceThickness"]), None
    except (TypeError, ValueError):
        return None, str(find_sidecars(path)[0])


def slice_thickness(path: Path, scan: Scan, spacing: float, given: float | None) -> float:
    """Return a scan's slice thickness in mm, from the user, its metadata or its slice spacing.

    The user's value comes first, then a JSON sidecar's, then the DICOM header's. If there is none,
    the spacing is used. It is also used, with a warning, if the metadata is unreadable or
    implausible.

    Args:
        path: The scan's file or folder.
        scan: The scan as it was read.
        spacing: The distance between the centres of its slices, in mm.
        given: The value of `--thickness` in mm, or None.

    Raises:
        ScanError: If `given` is more than 2.5 times the spacing.
    """
    if given and given > _MAX_THICKNESS_RATIO * spacing:
        cause = f"--thickness {given:g} is far above the {spacing:.3g} mm between its slices"
        raise ScanError(path, cause, "Give it in millimetres, or leave it out.")
    recorded, unreadable = (given, None) if given else read_stated_thickness(path, scan)
    if unreadable:
        log.warning("%s has no readable SliceThickness in %s; see --thickness.", path, unreadable)
    if recorded is None:
        return spacing
    if 1 / _MAX_THICKNESS_RATIO <= recorded / spacing <= _MAX_THICKNESS_RATIO:
        _check_stated_spacing(path, spacing)
        return recorded
    # A scanner can leave very wide gaps. A sidecar, unlike DICOM, can also outlive its geometry.
    if given or (scan.dicom_file and 0 < recorded < spacing):
        log.warning(
            "%s has slices of %g mm that are %.3g mm apart, so most of the anatomy lies in the "
            "gaps and cannot be recovered. If that thickness is wrong, give --thickness.",
            *(path, recorded, spacing),
        )
        return recorded
    log.warning(
        "%s states slices of %g mm, %.3g mm apart. That thickness is implausible, so the spacing "
        "is used instead. Check the header's voxel size, or give --thickness.",
        *(path, recorded, spacing),
    )
    return spacing


def _check_stated_spacing(path: Path, spacing: float) -> None:
    """Log a warning if a scan's sidecar gives another slice spacing than the scan has."""
    stated = read_sidecars(path).values.get("SpacingBetweenSlices")
    if isinstance(stated, int | float) and abs(abs(stated) / spacing - 1) > _SPACING_TOLERANCE:
        log.warning(
            "%s has slices %.3g mm apart, but its sidecar says %g mm. If the scan was resampled, "
            "the sidecar's thickness is out of date too; see --thickness.",
            *(path, spacing, stated),
        )
