"""The JSON files that describe a scan: its own, and those that it inherits in a BIDS tree.

How thick a scan's slices are. NIfTI holds only their spacing.
"""

import json
import os
from pathlib import Path

from srdbm_dist.errors import UserError
from srdbm_dist.io.formats import split_extension
from srdbm_dist.io.scan import Scan, ScanError
from srdbm_dist.utils.console import log
from srdbm_dist.utils.text_files import read_text

BIDS_DESCRIPTION = "dataset_description.json"


def sidecars(path: Path) -> list[Path]:
    """The most specific first, which is the one whose value counts."""
    stem, extension = split_extension(path)
    if not extension:
        return []
    own = path.with_name(stem + ".json")
    *entities, suffix = stem.split("_")
    inherited = []
    # Not resolved: DataLad's scans are links into a store that has no sidecars.
    for folder in _up_to_bids_root(Path(os.path.normpath(path.parent.absolute()))):
        named = {file: file.stem.split("_") for file in sorted(folder.glob("*.json"))}
        fitting = [
            f for f, (*its, last) in named.items() if last == suffix and {*its} <= {*entities}
        ]
        inherited += sorted(fitting, key=lambda file: -file.stem.count("_"))
    return [file for file in (own, *inherited) if file.is_file()]


def _up_to_bids_root(folder: Path) -> list[Path]:
    folders = [folder, *folder.parents]
    roots = (n for n, each in enumerate(folders, 1) if (each / BIDS_DESCRIPTION).is_file())
    return folders[: next(roots, 0)]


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
