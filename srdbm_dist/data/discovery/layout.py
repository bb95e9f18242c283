"""Finding which level of a folder tree names the subjects, and what the levels above it mean.

The tree is read from the top. A folder above the subjects can be a split (train/), a group (a site
or a diagnosis), a visit, or a wrapper that only holds the rest of a download.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

from srdbm_dist.config.sections import InputConfig, Split
from srdbm_dist.data.discovery.name_parsing import (
    ParsedName,
    has_digit,
    is_group,
    may_be_a_visit,
    parse_name,
)
from srdbm_dist.data.entries import SPLIT_NAMES, clean_name
from srdbm_dist.errors import bullets
from srdbm_dist.io.scan_search import ScanCandidate
from srdbm_dist.utils.grouping import group_by

Role = Literal["subjects", "groups", "visits"]
# A numbered folder with this many unexplained names inside is unlikely to be one person.
_MANY_UNEXPLAINED_NAMES = 4


@dataclass(frozen=True, eq=False)
class ScanLocation:
    """A scan's position in a folder tree, with the folder level that names the scan's subject.

    Attributes:
        scan: The scan file or DICOM series.
        is_chosen: Whether the `input.*` settings select the scan. Scans that are not selected still
            help to show the layout.
        depth: The index in `scan.folders` of the subject's folder. If the index is past the last
            folder, the file's name identifies the subject.
        split: The split that a folder above the subject names, if any.
        groups: The site or group folders above the subject, outermost first.
        visits: The visit folders above the subject, outermost first.
    """

    scan: ScanCandidate
    is_chosen: bool
    depth: int = 0
    split: Split | None = None
    groups: tuple[str, ...] = ()
    visits: tuple[str, ...] = ()

    @property
    def lacks_subject_folder(self) -> bool:
        """Whether the scan lacks a subject folder, and is identified by file name or headers."""
        return self.depth >= len(self.scan.folders)

    @property
    def folder(self) -> str:
        """The name of the scan's subject folder, or "" if the scan has no subject folder."""
        return "" if self.lacks_subject_folder else self.scan.folders[self.depth]

    @property
    def subfolders(self) -> tuple[str, ...]:
        """The names of the folders between the subject's folder and the scan, outermost first."""
        return self.scan.folders[self.depth + 1 :]

    @cached_property
    def file_name(self) -> ParsedName:
        """The scan's file name parsed into id, visit and contrast, all empty for a DICOM series."""
        return ParsedName("") if self.scan.series else parse_name(clean_name(self.scan.stem))

    @property
    def patient(self) -> str:
        """The patient that the scan's DICOM headers identify, or "" for other formats."""
        return self.scan.series.first.patient if self.scan.series else ""


@dataclass
class FolderLayout:
    """The interpretation of a folder tree: for each scan, the folder level that names its subject.

    Attributes:
        options: The `input.*` settings. `input.folders` decides what ambiguous folders are.
        places: Every scan, with its subject level, split, groups and visits.
        question: The question about the first ambiguous folder, or "" if there is none.
        unsure: The scans in ambiguous folders.
    """

    options: InputConfig
    places: list[ScanLocation] = field(default_factory=list)
    question: str = ""
    unsure: list[ScanLocation] = field(default_factory=list)

    def read(self, members: Sequence[ScanLocation], *, is_answered: bool = False) -> None:
        """Classify a folder's subfolders as subjects, groups or visits, recursively.

        Each scan is added to `places` once its subject level is reached.

        Args:
            members: The scans under the folder. Each scan's `depth` points at the level of the
                subfolders.
            is_answered: Whether an ambiguous level further up was taken for groups or visits.
                Ambiguous folders below that level are taken for subjects.
        """
        subfolders = group_by(members, lambda place: place.folder)
        loose = subfolders.pop("", [])
        self.places += loose
        splits = _find_split_folders(list(subfolders), has_loose=bool(loose))
        is_wrapper = len(subfolders) == 1 and not loose and not _are_one_person(members)
        several_patients = len({place.patient for place in members}) > 1
        chosen = {
            name: [p for p in contents if p.is_chosen] or contents
            for name, contents in subfolders.items()
        }
        roles = {
            name: "groups"
            if is_wrapper or name in splits
            else _classify_folder(name, contents, several_patients)
            for name, contents in chosen.items()
        }
        undecided = {name: chosen[name] for name, role in roles.items() if role is None}
        has_groups = any(role == "groups" and is_group(name) for name, role in roles.items())
        answer = (
            "subjects"
            if is_answered
            else self._resolve_ambiguous_folders(undecided, len(subfolders), has_groups)
        )
        for name, contents in subfolders.items():
            role = roles[name] or answer
            if role == "subjects":
                self.places += contents
            else:
                is_wrapper_or_split = is_wrapper or name in splits
                inner = [
                    _descend(p, role, splits.get(name), is_wrapper_or_split=is_wrapper_or_split)
                    for p in contents
                ]
                self.read(inner, is_answered=is_answered or name in undecided)

    def _resolve_ambiguous_folders(
        self, folders: dict[str, list[ScanLocation]], folder_count: int, has_groups: bool
    ) -> Role:
        """Choose the role of sibling folders whose names do not show whether they are subjects.

        `input.folders` decides if it is set. Otherwise the folders are subjects, unless one seems
        to hold several people. In that case they are groups if a sibling is a known group, and the
        user is asked if not.

        Args:
            folders: The scans in each ambiguous folder, by the folder's name.
            folder_count: The number of folders at this level, ambiguous or not.
            has_groups: Whether a sibling folder has a group's name, such as "controls".
        """
        if self.options.folders != "ask":
            return self.options.folders
        ids_by_folder = {
            name: self._possible_people(name, members) for name, members in folders.items()
        }
        id_counts = Counter(core for cores in ids_by_folder.values() for core in cores)
        for name, cores in ids_by_folder.items():
            # A word that many folders hold, such as "first", is not a person.
            people = sorted(core for core in cores if has_digit(core) or id_counts[core] == 1)
            if len(people) >= (
                max(2, min(_MANY_UNEXPLAINED_NAMES, folder_count)) if has_digit(name) else 2
            ):
                if has_groups:
                    return "groups"
                self._ask(name, people, folders)
                break
        return "subjects"

    def _possible_people(self, name: str, members: list[ScanLocation]) -> set[str]:
        """Return the names inside a folder that could be the ids of different people."""
        folder_id, children = parse_name(name).core, list(_child_names(members))
        files = {child for child, _, is_file in children if is_file and has_digit(child.core)}
        are_contrasts = len({file.contrast for file in files}) == len(files)
        return {
            child.core
            for child, text, is_file in children
            if not is_file or (child in files and not are_contrasts and self.options.pick == "ask")
            if not may_be_a_visit(text) and not child.core.startswith(folder_id)
        }

    def _ask(self, name: str, people: list[str], folders: dict[str, list[ScanLocation]]) -> None:
        """Mark the folders' scans as ambiguous, and word the question if one is still needed."""
        self.unsure += [place for members in folders.values() for place in members]
        if not self.question and not self.options.subject:
            answers = [
                f"input.folders=groups, if they are people, and {name} is a site or a group",
                f"input.folders=subjects, if they are visits of the person {name}",
                f"input.folders=visits, if they are people, and {name} is a visit of theirs",
            ]
            self.question = (
                f"The folder {name} holds {people[0]} and {people[1]}, and the names do not say "
                f"who is a subject. Add:{bullets(answers)}"
            )


def read_layout(places: Sequence[ScanLocation], options: InputConfig) -> FolderLayout:
    """Work out which level of a folder tree names the subject of each scan.

    Args:
        places: The scans, all at depth 0.
        options: The `input.*` settings.

    Returns:
        The scans with their subject levels, and a question if a folder is ambiguous.
    """
    layout = FolderLayout(options)
    layout.read(places)
    return layout


def _find_split_folders(names: list[str], *, has_loose: bool) -> dict[str, Split | None]:
    """Return the split that each sibling folder names, if the folders divide a cohort into splits.

    Args:
        names: The names of the sibling folders.
        has_loose: Whether scans lie beside the folders.
    """
    if {"imagestr", "imagests"} <= {name.lower() for name in names}:  # nnU-Net and the Decathlon
        return {name: "test" for name in names if name.lower() == "imagests"}
    named = {name: SPLIT_NAMES[name.lower()] for name in names if name.lower() in SPLIT_NAMES}
    are_all = len(named) == len(names) and not has_loose
    return dict(named) if are_all or {"train", "test"} <= set(named.values()) else {}


def _descend(
    place: ScanLocation, role: Role, split: Split | None, *, is_wrapper_or_split: bool
) -> ScanLocation:
    """Move a scan's subject level one folder down, recording the folder as a group or a visit.

    Args:
        place: The scan, whose current folder has turned out not to be a subject.
        role: What the folder is.
        split: The split that the folder names, if any.
        is_wrapper_or_split: Whether the folder is only a wrapper or a split, and so is not
            recorded.
    """
    inner = replace(place, depth=place.depth + 1, split=split or place.split)
    name = parse_name(place.folder)
    if is_wrapper_or_split:
        return inner
    if role == "visits" or (name.visit and not name.core):
        return replace(inner, visits=(*place.visits, place.folder))
    return replace(inner, groups=(*place.groups, place.folder)) if name.core else inner


def _are_one_person(members: Sequence[ScanLocation]) -> bool:
    """Return whether the scans are one file, one DICOM study, or files with one subject id."""

    def person(place: ScanLocation) -> object:
        if place.scan.series:
            return place.patient, place.scan.series.visit
        return place.file_name.core if place.file_name.data_set else place

    return len(set(map(person, members))) == 1


def _classify_folder(
    folder: str, members: list[ScanLocation], several_patients: bool
) -> Role | None:
    """Decide whether a folder is one subject or a group of subjects, from its name and contents.

    Args:
        folder: The folder's name.
        members: The scans under the folder.
        several_patients: Whether the scans under the parent folder differ in their DICOM patient.

    Returns:
        "subjects", "groups", or None if neither the names nor the headers decide.
    """
    name, patients = parse_name(folder), {place.patient for place in members}
    if len({place.file_name.core for place in members if place.file_name.data_set}) > 1:
        return "groups"
    if name.is_subject_id:
        return "subjects"
    if len(patients - {""}) > 1 and not folder.isdigit():
        return "groups"
    children = {child for child, _, _ in _child_names(members) if child.core != name.core}
    is_one_study = all(place.scan.series for place in members) and _are_one_person(members)
    is_general = not name.core or is_group(name.core) or is_group(folder)
    if not children or (is_one_study and not (is_general and _are_subject_ids(children))):
        return "subjects"
    if is_general:
        return "groups"
    is_freesurfer = all(
        p.subfolders[:1] == ("mri",) and p.scan.path.suffix == ".mgz" for p in members
    )
    if is_freesurfer or (several_patients and len(patients) == 1 and all(patients)):
        return "subjects"
    have_sessions = all(re.match(r"ses|visit", "".join(p.subfolders[1:2]), re.I) for p in members)
    is_several = len({child.core for child in children}) > 1
    return "groups" if is_several and (have_sessions or _are_subject_ids(children)) else None


def _are_subject_ids(children: set[ParsedName]) -> bool:
    """Return whether every one of a folder's entries is named like a subject."""
    return all(child.is_subject_id for child in children)


def _child_names(members: list[ScanLocation]) -> Iterator[tuple[ParsedName, str, bool]]:
    """Yield, for each scan, the first name below the current folder that could identify a person.

    Yields:
        The parsed name, the name as text, and whether the name is a file's rather than a folder's.
    """
    for place in members:
        if folder := next((name for name in place.subfolders if parse_name(name).core), None):
            yield parse_name(folder), folder, False
        elif place.file_name.core:
            yield place.file_name, place.scan.stem, True
