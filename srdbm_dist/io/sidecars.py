"""Finding a scan's JSON sidecar files, and determining its slice thickness.

A NIfTI header holds only the spacing between slices. Their thickness comes from the user, from a
sidecar (the JSON file beside the scan, or one inherited in a BIDS tree), or from a DICOM header.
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
# Slices can overlap, so their thickness may exceed their spacing. Above this ratio of the two,
# the file must have been resampled since its thickness was recorded.
_MAX_THICKNESS_RATIO = 2.5


def find_sidecars(path: Path) -> list[Path]:
    """Return the JSON sidecar files that apply to a scan, the most specific first.

    The file beside the scan comes first, followed by those inherited in a BIDS tree. Where several
    give a value, the first one counts.
    """
    stem, extension = split_extension(path)
    if not extension:
        return []
    adjacent = path.with_name(stem + ".json")
    *entities, suffix = stem.split("_")
    inherited = []
    # Links are not resolved, because DataLad's scans link into an annex that has no sidecars.
    for folder in _folders_up_to_bids_root(Path(os.path.normpath(path.parent.absolute()))):
        name_parts = {file: file.stem.split("_") for file in sorted(folder.glob("*.json"))}
        applicable = [
            candidate
            for candidate, (*its_entities, its_suffix) in name_parts.items()
            if its_suffix == suffix and {*its_entities} <= {*entities}
        ]
        inherited += sorted(applicable, key=lambda file: -file.stem.count("_"))
    return [file for file in (adjacent, *inherited) if file.is_file()]


def _folders_up_to_bids_root(folder: Path) -> list[Path]:
    """Return a folder and its parents up to the BIDS root, or an empty list outside a BIDS tree."""
    folders = [folder, *folder.parents]
    roots = (n for n, ancestor in enumerate(folders, 1) if (ancestor / BIDS_DESCRIPTION).is_file())
    return folders[: next(roots, 0)]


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
    if given:
        return given
    recorded, unreadable = read_stated_thickness(path, scan)
    if unreadable:
        log.warning("%s has no readable SliceThickness in %s; see --thickness.", path, unreadable)
    if recorded is None:
        return spacing
    if not 0 < recorded <= _MAX_THICKNESS_RATIO * spacing:
        log.warning(
            "%s states slices of %g mm, %.3g mm apart. That thickness is implausible, so the "
            "spacing is used instead; see --thickness.",
            *(path, recorded, spacing),
        )
        return spacing
    return recorded


def read_stated_thickness(path: Path, scan: Scan) -> tuple[float | None, Path | None]:
    """Read the slice thickness that a scan's JSON sidecars, or else its DICOM header, record.

    Returns:
        The thickness in mm, or None if it is unknown; and the sidecar that could not be read, or
        None. An unreadable sidecar ends the search, and leaves the thickness unknown.
    """
    for sidecar in find_sidecars(path):
        try:
            if (value := json.loads(read_text(sidecar)).get("SliceThickness")) is not None:
                return float(value), None
        except (UserError, OSError, ValueError, TypeError, AttributeError, RecursionError):
            return None, sidecar
    return scan.thickness, None
