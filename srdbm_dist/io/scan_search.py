"""Searching a folder tree for scan files and DICOM series, and filtering them by the settings."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.io.auxiliary_files import (
    KIND_NOT_MAGNITUDE,
    classify_auxiliary_file,
    is_auxiliary_folder,
)
from srdbm_dist.io.dicom.series import DicomSeries, find_series
from srdbm_dist.io.formats import is_data_file_of_pair, scan_files, split_extension
from srdbm_dist.io.placeholder_files import is_archive_name, placeholder_slice_error
from srdbm_dist.io.sidecars import BIDS_DESCRIPTION


@dataclass(frozen=True, eq=False)
class ScanCandidate:
    """A file or DICOM series, found in the input folder, that may be a scan.

    Attributes:
        path: The file, or the deepest folder that holds all of the series.
        relative: The same path, relative to the input folder.
        series: The DICOM series, or None for a file.
    """

    path: Path
    relative: Path
    series: DicomSeries | None = None

    @cached_property
    def stem(self) -> str:
        """The name of the file or folder, without any scan format's extension."""
        return split_extension(self.path)[0]

    @cached_property
    def folders(self) -> tuple[str, ...]:
        """The names of the folders that lead from the input folder to the file or DICOM series."""
        return self.relative.parts if self.series else self.relative.parts[:-1]

    @cached_property
    def auxiliary_kind(self) -> str:
        """The kind of auxiliary image that this is, such as a mask, or "" for an ordinary scan."""
        if self.series:
            return "" if self.series.is_magnitude else KIND_NOT_MAGNITUDE
        return classify_auxiliary_file(self.folders, self.stem)

    def entity(self, name: str) -> str:
        """Return a BIDS entity from the file's name, such as "ses-2" for "ses", or "" if absent."""
        match = re.search(rf"(?:^|_)({name}-[^_]+)", self.stem)
        return match[1] if match and not self.series else ""

    def passes_filters(self, options: InputConfig) -> bool:
        """Return whether this scan passes the `input.match`, `.series` and `.suffix` filters."""
        text = str(self.relative).casefold()
        if options.match and not fnmatchcase(text, f"*{options.match.casefold()}*"):
            return False
        if self.series:
            return self.series.matches(options.series) if options.series else not options.suffix
        if options.suffix:
            separator = r"_" if self.entity("sub") and "_" in self.stem else r"[-_. ]"
            ending = f"(^|{separator}){re.escape(options.suffix.casefold())}$"
            return bool(re.search(ending, self.stem.casefold()))
        return options.series is None

    def __str__(self) -> str:
        return f"{self.path}: {self.series}" if self.series else str(self.path)


@dataclass
class SearchResult:
    """The result of searching a folder for scans: the candidates, and what could not be searched.

    Attributes:
        candidates: Every image file and DICOM series found, including auxiliary images.
        auxiliary_folders: Folders that were skipped because of their names, such as `derivatives`.
        archives: Archives, which were not opened.
        broken_links: Broken links without an extension, which may have led to folders of scans.
    """

    candidates: list[ScanCandidate] = field(default_factory=list)
    auxiliary_folders: list[Path] = field(default_factory=list)
    archives: list[Path] = field(default_factory=list)
    broken_links: list[Path] = field(default_factory=list)

    def selected_candidates(self, options: InputConfig) -> list[ScanCandidate]:
        """Return the candidates that pass the input settings' filters, without auxiliary images.

        Auxiliary images, such as masks, are returned only if an explicit filter matches nothing
        else, as `input.match=brainmask` may.
        """
        matching = [candidate for candidate in self.candidates if candidate.passes_filters(options)]
        has_filter = options.suffix or options.series or (options.match or "").strip("*")
        scans = [candidate for candidate in matching if not candidate.auxiliary_kind]
        if scans:
            return scans
        return matching if has_filter else []

    def unread_warnings(self) -> Iterator[str]:
        """Yield warnings that list the archives and broken links that may hide more scans."""
        kinds = {
            "Archives are not read. If these hold more scans, unpack them": self.archives,
            "These links are broken. If they lead to more scans, repair them": self.broken_links,
        }
        yield from (f"{text}:{bullets(paths, 5)}" for text, paths in kinds.items() if paths)


def find_candidates(root: Path) -> SearchResult:
    """Search a folder and its subfolders for every image file and DICOM series that may be a scan.

    Raises:
        UserError: If a file or folder may not be read.
    """
    found = SearchResult()
    try:
        files = list(_walk(root, frozenset(), found))
        all_series = find_series(files)
        slices = {image.path for series in all_series for image in series.images}
        # For a folder of unfetched DICOM slices, list one slice, so that reading reports the cause.
        represented_folders = {file.parent for file in slices}
        for file in (file for file in files if file not in slices):
            if split_extension(file)[1]:
                if not _has_header_file(file):
                    found.candidates.append(ScanCandidate(file, file.relative_to(root)))
            elif file.parent not in represented_folders and placeholder_slice_error(file):
                represented_folders.add(file.parent)
                found.candidates.append(ScanCandidate(file, file.relative_to(root)))
            elif is_archive_name(file):
                found.archives.append(file)
            elif not file.exists() and not file.suffix:
                found.broken_links.append(file)
    except PermissionError as error:
        raise UserError(f"You may not read {error.filename}. Check its permissions.") from None
    found.candidates += [
        ScanCandidate(series.folder, series.folder.relative_to(root), series)
        for series in all_series
    ]
    return found


def _has_header_file(file: Path) -> bool:
    """Return whether a file is an .img or .rec whose scan is already listed by its header file."""
    pair = scan_files(file).values() if is_data_file_of_pair(file) else []
    return any(member != file and (member.exists() or member.is_symlink()) for member in pair)


def _walk(folder: Path, seen: frozenset[Path], found: SearchResult) -> Iterator[Path]:
    """Yield the files under a folder, skipping hidden entries and auxiliary folders.

    Skipped auxiliary folders are recorded in `found`. Links are followed, because labs use them to
    gather cohorts, but never in a cycle.
    """
    if (real := folder.resolve()) in seen:
        return
    paths = [path for path in sorted(folder.iterdir()) if not path.name.startswith(".")]
    in_bids = any(path.name == BIDS_DESCRIPTION for path in paths)
    for path in paths:
        if not path.is_dir():
            if path.is_file() or not path.exists():  # neither a pipe nor a device
                yield path
        elif is_auxiliary_folder(path.name, in_bids=in_bids):
            found.auxiliary_folders.append(path)
        else:
            yield from _walk(path, seen | {real}, found)
