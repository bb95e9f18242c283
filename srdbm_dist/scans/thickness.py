"""How thick a scan's slices are. NIfTI holds only their spacing."""

import json
from pathlib import Path

from srdbm_dist.config.text import read_text
from srdbm_dist.console import log
from srdbm_dist.errors import UserError
from srdbm_dist.scans.formats import split_extension
from srdbm_dist.scans.scan import Scan, ScanError

# Slices can overlap. Beyond this, the file has been resampled since its thickness was recorded.
_MOST_SPACINGS = 2.5


def slice_thickness(path: Path, scan: Scan, spacing: float, given: float | None) -> float:
    """In mm: as given, from DICOM or a BIDS sidecar, or else the slices' `spacing`."""
    if given and given > _MOST_SPACINGS * spacing:
        cause = f"--thickness {given:g} is far above the {spacing:.3g} mm between its slices"
        raise ScanError(path, cause, "Give it in millimetres, or leave it out.")
    if given:
        return given
    stated, is_readable = stated_thickness(path, scan)
    if not is_readable:
        log.warning("%s has a sidecar without a readable SliceThickness; see --thickness.", path)
    if stated is None:
        return spacing
    if not 0 < stated <= _MOST_SPACINGS * spacing:
        log.warning(
            "%s states slices of %g mm, %.3g mm apart. That is passed over; see --thickness.",
            *(path, stated, spacing),
        )
        return spacing
    return stated


def stated_thickness(path: Path, scan: Scan) -> tuple[float | None, bool]:
    """Also whether its sidecar, if it has one, can be read."""
    stem, extension = split_extension(path)
    sidecar = path.with_name(stem + ".json")
    if not extension or not sidecar.is_file():
        return scan.thickness, True
    try:
        value = json.loads(read_text(sidecar)).get("SliceThickness")
        return None if value is None else float(value), True
    except (UserError, OSError, ValueError, TypeError, AttributeError):
        return None, False
