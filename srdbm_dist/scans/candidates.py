"""Everything under a folder that could be a scan."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from srdbm_dist.config.schema import InputConfig
from srdbm_dist.errors import UserError
from srdbm_dist.scans.dicom_series import Series, find_series
from srdbm_dist.scans.formats import files_of, is_voxel_half, split_extension
from srdbm_dist.scans.sidecars import BIDS_DESCRIPTION

_SIDE_FOLDERS = {"derivatives", "__macosx", "masks", "labels", "segmentations"}
_BIDS_SIDE_FOLDERS = {"sourcedata", "code", "stimuli"}
_BIDS_NON_ANATOMICAL = {"func", "dwi", "fmap", "perf", "pet"}
_LABEL_IMAGE = re.compile(
    r"(^|[-_. ])((brain|deface|lesion)?mask|[ad]?seg|probseg|segmentation|labels?|roi)$", re.I
)


@dataclass(frozen=True)
class Candidate:
    """A scan file, or a DICOM series and the folder that holds all of it."""

    path: Path
    series: Series | None = None

    @property
    def stem(self) -> str:
        return split_extension(self.path)[0]

    def entity(self, name: str) -> str:
        """A BIDS entity such as "ses-2" from the file's name, or nothing."""
        found = re.search(rf"(?:^|_)({name}-[^_]+)", self.stem)
        return found[1] if found and not self.series else ""

    @property
    def suffix(self) -> str:
        return self.stem.rpartition("_")[2]

    def __str__(self) -> str:
        return f"{self.path}: {self.series}" if self.series else str(self.path)


def find_candidates(root: Path, options: InputConfig) -> list[Candidate]:
    try:
        candidates = _all_candidates(root)
    except PermissionError as error:
        raise UserError(f"You may not read {error.filename}. Check its permissions.") from None
    is_chosen = options.suffix is not None or options.match is not None
    return [each for each in candidates if is_chosen or not _is_bids_side_scan(each)]


def is_wanted(candidate: Candidate, root: Path, options: InputConfig) -> bool:
    relative = str(candidate.path.relative_to(root)).casefold()
    if options.match and not fnmatchcase(relative, f"*{options.match.casefold()}*"):
        return False
    if candidate.series:
        return candidate.series.matches(options.series) if options.series else not options.suffix
    if options.suffix:
        return candidate.suffix.casefold() == options.suffix.casefold()
    return options.series is None


def _is_bids_side_scan(candidate: Candidate) -> bool:
    in_side_folder = candidate.path.parent.name in _BIDS_NON_ANATOMICAL
    is_phase = candidate.entity("part") == "part-phase"
    return bool(candidate.entity("sub")) and (in_side_folder or is_phase)


def _all_candidates(root: Path) -> list[Candidate]:
    files = list(_walk(root, set()))
    candidates = [
        Candidate(file)
        for file in files
        for stem, extension in [split_extension(file)]
        if extension and not _LABEL_IMAGE.search(stem) and not _has_header_file(file)
    ]
    for series in find_series(files):
        folders = [file.parent for file in (*series.files.values(), *series.truncated)]
        candidates.append(Candidate(Path(os.path.commonpath(folders)), series))
    return candidates


def _has_header_file(file: Path) -> bool:
    return is_voxel_half(file) and all(half.exists() for half in files_of(file).values())


def _walk(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """Follows links, which labs use to gather cohorts, but never in circles."""
    if folder.resolve() in seen:
        return
    is_bids = (folder / BIDS_DESCRIPTION).exists()
    passed_over = _SIDE_FOLDERS | (_BIDS_SIDE_FOLDERS if is_bids else set())
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if not path.is_dir():
            if path.is_file() or split_extension(path)[1]:  # a dangling link is reported later
                yield path
        elif path.name.lower() not in passed_over:
            yield from _walk(path, seen | {folder.resolve()})
