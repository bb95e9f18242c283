"""Finding and reading the JSON sidecar files of a scan.

A sidecar is the JSON file beside a scan, or one that the scan inherits in a BIDS tree. It holds
what a NIfTI header cannot, such as the slice thickness.
"""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

from srdbm_dist.errors import UserError
from srdbm_dist.io.formats import case_variants, split_extension
from srdbm_dist.utils.text_files import read_text

BIDS_DESCRIPTION = "dataset_description.json"


class SidecarValues(NamedTuple):
    """The merged content of a scan's sidecars.

    Attributes:
        values: Each key's value, from the most specific sidecar that has the key.
        unreadable: The sidecar that could not be read, if any. Less specific sidecars are then
            ignored, because the unreadable one may have overridden their values.
    """

    values: dict[str, Any]
    unreadable: Path | None = None


def read_sidecars(path: Path) -> SidecarValues:
    """Read and merge the JSON sidecars that apply to a scan. No sidecar gives no values."""
    values: dict[str, Any] = {}
    for sidecar in find_sidecars(path):
        try:
            # Converters copy control characters from DICOM text, which strict JSON forbids.
            content = json.loads(read_text(sidecar), strict=False)
            values = {key: value for key, value in content.items() if value is not None} | values
        except (UserError, ValueError, AttributeError, RecursionError):
            return SidecarValues(values, sidecar)
    return SidecarValues(values)


def find_sidecars(path: Path) -> list[Path]:
    """Return the JSON sidecar files that apply to a scan, the most specific first.

    The file beside the scan comes first, followed by those inherited in a BIDS tree. Broken links
    are included, so that a sidecar that was not fetched is noticed. If the scan is a link and has
    no sidecar, the sidecars of the link's target are returned.
    """
    stem, extension = split_extension(path)
    if not extension:
        return []
    names = (stem, path.name, stem + extension.removesuffix(".gz"), stem.lower(), stem.upper())
    beside = (path.with_name(name + ending) for name in names for ending in case_variants(".json"))
    sidecars = [*filter(os.path.lexists, beside)][:1]
    *entities, suffix = stem.casefold().split("_")
    for folder in _folders_up_to_bids_root(path):
        files = sorted(folder.glob("*.[jJ][sS][oO][nN]"))
        name_parts = {file: file.stem.casefold().split("_") for file in files}
        applicable = [
            candidate
            for candidate, (*its_entities, its_suffix) in name_parts.items()
            if its_suffix == suffix and {*its_entities} <= {*entities}
        ]
        sidecars += sorted(applicable, key=lambda file: -file.stem.count("_"))
    if not sidecars and path.is_symlink() and path.exists():
        return find_sidecars(path.resolve())
    return [file for file in sidecars if not file.is_dir()]


def find_bids_root(path: Path) -> Path | None:
    """Return the root folder of the BIDS data set that holds a scan, or None if there is none."""
    folders = _folders_up_to_bids_root(path)
    return folders[-1] if folders else None


def _folders_up_to_bids_root(path: Path) -> list[Path]:
    """Return a scan's parent folders up to the BIDS root, or an empty list outside a BIDS tree."""
    # Links are not resolved, because DataLad's scans link into an annex that has no sidecars.
    folders = list(Path(os.path.normpath(path.absolute())).parents)
    roots = (n for n, folder in enumerate(folders, 1) if os.path.lexists(folder / BIDS_DESCRIPTION))
    return folders[: next(roots, 0)]
