"""Everything under a folder that could be a scan, and which of it the settings choose."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.io.auxiliary_files import NOT_MAGNITUDE, is_side_folder, side_kind
from srdbm_dist.io.dicom.series import Series, find_series
from srdbm_dist.io.formats import files_of, is_voxel_half, split_extension
from srdbm_dist.io.placeholder_files import is_archive_name, unfetched_slice
from srdbm_dist.io.sidecars import BIDS_DESCRIPTION


@dataclass(frozen=True, eq=False)
class Candidate:
    """A scan file, or a DICOM series and the folder that holds all of it."""

    path: Path
    relative: Path
    series: Series | None = None

    @cached_property
    def stem(self) -> str:
        return split_extension(self.path)[0]

    @cached_property
    def folders(self) -> tuple[str, ...]:
        return self.relative.parts if self.series else self.relative.parts[:-1]

    @cached_property
    def side_kind(self) -> str:
        """What it is if it is not a scan."""
        if self.series:
            return "" if self.series.is_magnitude else NOT_MAGNITUDE
        return side_kind(self.folders, self.stem)

    def entity(self, name: str) -> str:
        """A BIDS entity such as "ses-2" from the file's name, or nothing."""
        found = re.search(rf"(?:^|_)({name}-[^_]+)", self.stem)
        return found[1] if found and not self.series else ""

    def fits(self, options: InputConfig) -> bool:
        text = str(self.relative).casefold()
        if options.match and not fnmatchcase(text, f"*{options.match.casefold()}*"):
            return False
        if self.series:
            return self.series.matches(options.series) if options.series else not options.suffix
        if options.suffix:
            before = r"_" if self.entity("sub") and "_" in self.stem else r"[-_. ]"
            ending = f"(^|{before}){re.escape(options.suffix.casefold())}$"
            return bool(re.search(ending, self.stem.casefold()))
        return options.series is None

    def __str__(self) -> str:
        return f"{self.path}: {self.series}" if self.series else str(self.path)


@dataclass
class Found:
    candidates: list[Candidate] = field(default_factory=list)
    side_folders: list[Path] = field(default_factory=list)
    archives: list[Path] = field(default_factory=list)
    broken_links: list[Path] = field(default_factory=list)

    def chosen(self, options: InputConfig) -> list[Candidate]:
        """A side file is taken only by a choice that fits no scan, such as brainmask.mgz."""
        fitting = [each for each in self.candidates if each.fits(options)]
        is_named = options.suffix or options.series or (options.match or "").strip("*")
        return [each for each in fitting if not each.side_kind] or (fitting if is_named else [])

    def unread_warnings(self) -> Iterator[str]:
        """Of what may hold scans, and was not looked into."""
        kinds = {
            "Archives are not read. If these hold more scans, unpack them": self.archives,
            "These links are broken. If they lead to more scans, mend them": self.broken_links,
        }
        yield from (f"{text}:{bullets(paths, 5)}" for text, paths in kinds.items() if paths)


def find_candidates(root: Path) -> Found:
    found = Found()
    try:
        files = list(_walk(root, frozenset(), found))
        all_series = find_series(files)
        slices = {image.path for series in all_series for image in series.images}
        # One unfetched slice stands for its folder, so that reading it gives the cause.
        spoken_for = {file.parent for file in slices}
        for file in (file for file in files if file not in slices):
            if split_extension(file)[1]:
                if not _has_header_file(file):
                    found.candidates.append(Candidate(file, file.relative_to(root)))
            elif is_archive_name(file):
                found.archives.append(file)
            elif file.parent not in spoken_for and unfetched_slice(file):
                spoken_for.add(file.parent)
                found.candidates.append(Candidate(file, file.relative_to(root)))
            elif not file.exists() and not file.suffix:
                found.broken_links.append(file)
    except PermissionError as error:
        raise UserError(f"You may not read {error.filename}. Check its permissions.") from None
    found.candidates += [Candidate(s.folder, s.folder.relative_to(root), s) for s in all_series]
    return found


def _has_header_file(file: Path) -> bool:
    halves = files_of(file).values() if is_voxel_half(file) else []
    return any(half != file and (half.exists() or half.is_symlink()) for half in halves)


def _walk(folder: Path, seen: frozenset[Path], found: Found) -> Iterator[Path]:
    """Follows links, which labs use to gather cohorts, but never in circles."""
    if (real := folder.resolve()) in seen:
        return
    paths = [path for path in sorted(folder.iterdir()) if not path.name.startswith(".")]
    in_bids = any(path.name == BIDS_DESCRIPTION for path in paths)
    for path in paths:
        if not path.is_dir():
            if path.is_file() or not path.exists():  # neither a pipe nor a device
                yield path
        elif is_side_folder(path.name, in_bids=in_bids):
            found.side_folders.append(path)
        else:
            yield from _walk(path, seen | {real}, found)
