"""The JSON files that describe a scan: its own, and those that it inherits in a BIDS tree."""

import os
from pathlib import Path

from srdbm_dist.scans.formats import split_extension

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
