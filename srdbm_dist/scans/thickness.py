"""How thick a scan's slices are. NIfTI holds only their spacing."""

import json
from pathlib import Path

from srdbm_dist.config.text import read_text
from srdbm_dist.console import log
from srdbm_dist.errors import UserError
from srdbm_dist.scans.scan import Scan, ScanError
from srdbm_dist.scans.sidecars import sidecars

# Slices can overlap. Beyond this, the file has been resampled since its thickness was recorded.
_MOST_SPACINGS = 2.5


def slice_thickness(path: Path, scan: Scan, spacing: float, given: float | None) -> float:
    """In mm: as given, from DICOM or a BIDS sidecar, or else the slices' `spacing`."""
    if given and given > _MOST_SPACINGS * spacing:
        cause = f"--thickness {given:g} is far above the {spacing:.3g} mm between its slices"
        raise ScanError(path, cause, "Give it in millimetres, or leave it out.")
    if given:
        return given
    stated, unreadable = stated_thickness(path, scan)
    if unreadable:
        log.warning("%s has no readable SliceThickness in %s; see --thickness.", path, unreadable)
    if stated is None:
        return spacing
    if not 0 < stated <= _MOST_SPACINGS * spacing:
        log.warning(
            "%s states slices of %g mm, %.3g mm apart. That is passed over; see --thickness.",
            *(path, stated, spacing),
        )
        return spacing
    return stated


def stated_thickness(path: Path, scan: Scan) -> tuple[float | None, Path | None]:
    """Or else the sidecar that should have told, and cannot be read."""
    for sidecar in sidecars(path):
        try:
            if (value := json.loads(read_text(sidecar)).get("SliceThickness")) is not None:
                return float(value), None
        except (UserError, OSError, ValueError, TypeError, AttributeError, RecursionError):
            return None, sidecar
    return scan.thickness, None
