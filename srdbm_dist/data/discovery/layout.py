"""Which level of a folder tree names the people, and what the levels above it are."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

from srdbm_dist.config.sections import InputConfig, Split
from srdbm_dist.data.discovery.name_parsing import (
    Name,
    has_digit,
    is_group,
    may_be_a_visit,
    read_name,
)
from srdbm_dist.data.entries import SPLIT_NAMES, clean_name
from srdbm_dist.errors import bullets
from srdbm_dist.io.scan_search import Candidate
from srdbm_dist.utils.grouping import grouped

Role = Literal["subjects", "groups", "visits"]
_MANY = 4  # unexplained subfolders, for one person


@dataclass(frozen=True, eq=False)
class Place:
    """The scan's folder at `depth`, or else its own name, says whose it is."""

    scan: Candidate
    is_chosen: bool
    depth: int = 0
    split: Split | None = None
    groups: tuple[str, ...] = ()
    visits: tuple[str, ...] = ()

    @property
    def is_loose(self) -> bool:
        return self.depth >= len(self.scan.folders)

    @property
    def folder(self) -> str:
        return "" if self.is_loose else self.scan.folders[self.depth]

    @property
    def below(self) -> tuple[str, ...]:
        return self.scan.folders[self.depth + 1 :]

    @cached_property
    def file_name(self) -> Name:
        return Name("") if self.scan.series else read_name(clean_name(self.scan.stem))

    @property
    def patient(self) -> str:
        return self.scan.series.first.patient if self.scan.series else ""


@dataclass
class Layout:
    options: InputConfig
    places: list[Place] = field(default_factory=list)
    question: str = ""
    unsure: list[Place] = field(default_factory=list)

    def read(self, members: Sequence[Place], *, is_answered: bool = False) -> None:
        """`members` lie in one folder, at their `depth`."""
        tops = grouped(members, lambda place: place.folder)
        loose = tops.pop("", [])
        self.places += loose
        splits = _splits(list(tops), has_loose=bool(loose))
        is_wrapper = len(tops) == 1 and not loose and not _are_one_person(members)
        several_patients = len({place.patient for place in members}) > 1
        chosen = {name: [p for p in own if p.is_chosen] or own for name, own in tops.items()}
        roles = {
            name: "groups" if is_wrapper or name in splits else _role(name, own, several_patients)
            for name, own in chosen.items()
        }
        undecided = {name: chosen[name] for name, role in roles.items() if role is None}
        has_groups = any(role == "groups" and is_group(name) for name, role in roles.items())
        answer = "subjects" if is_answered else self._answer(undecided, len(tops), has_groups)
        for name, own in tops.items():
            role = roles[name] or answer
            if role == "subjects":
                self.places += own
            else:
                is_silent = is_wrapper or name in splits
                inner = [_stepped(p, role, splits.get(name), is_silent=is_silent) for p in own]
                self.read(inner, is_answered=is_answered or name in undecided)

    def _answer(self, tops: dict[str, list[Place]], count: int, has_groups: bool) -> Role:
        """What the folders are whose names do not tell."""
        if self.options.folders != "ask":
            return self.options.folders
        inner = {name: self._possible_people(name, own) for name, own in tops.items()}
        uses = Counter(core for cores in inner.values() for core in cores)
        for name, cores in inner.items():
            # A word that many folders hold, such as "first", is not a person.
            people = sorted(core for core in cores if has_digit(core) or uses[core] == 1)
            if len(people) >= (max(2, min(_MANY, count)) if has_digit(name) else 2):
                if has_groups:
                    return "groups"
                self._ask(name, people, tops)
                break
        return "subjects"

    def _possible_people(self, name: str, members: list[Place]) -> set[str]:
        own, children = read_name(name).core, list(_children(members))
        files = {child for child, _, is_file in children if is_file and has_digit(child.core)}
        are_contrasts = len({file.contrast for file in files}) == len(files)
        return {
            child.core
            for child, text, is_file in children
            if not is_file or (child in files and not are_contrasts and self.options.pick == "ask")
            if not may_be_a_visit(text) and not child.core.startswith(own)
        }

    def _ask(self, name: str, people: list[str], tops: dict[str, list[Place]]) -> None:
        self.unsure += [place for own in tops.values() for place in own]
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


def read_layout(places: Sequence[Place], options: InputConfig) -> Layout:
    layout = Layout(options)
    layout.read(places)
    return layout


def _splits(names: list[str], *, has_loose: bool) -> dict[str, Split | None]:
    if {"imagestr", "imagests"} <= {name.lower() for name in names}:  # nnU-Net and the Decathlon
        return {name: "test" for name in names if name.lower() == "imagests"}
    named = {name: SPLIT_NAMES[name.lower()] for name in names if name.lower() in SPLIT_NAMES}
    are_all = len(named) == len(names) and not has_loose
    return dict(named) if are_all or {"train", "test"} <= set(named.values()) else {}


def _stepped(place: Place, role: Role, split: Split | None, *, is_silent: bool) -> Place:
    inner = replace(place, depth=place.depth + 1, split=split or place.split)
    name = read_name(place.folder)
    if is_silent:
        return inner
    if role == "visits" or (name.visit and not name.core):
        return replace(inner, visits=(*place.visits, place.folder))
    return replace(inner, groups=(*place.groups, place.folder)) if name.core else inner


def _are_one_person(members: Sequence[Place]) -> bool:
    def person(place: Place) -> object:
        if place.scan.series:
            return place.patient, place.scan.series.visit
        return place.file_name.core if place.file_name.data_set else place

    return len(set(map(person, members))) == 1


def _role(folder: str, members: list[Place], several_patients: bool) -> Role | None:
    """None where nothing tells."""
    name, patients = read_name(folder), {place.patient for place in members}
    if len({place.file_name.core for place in members if place.file_name.data_set}) > 1:
        return "groups"
    if name.is_a_person:
        return "subjects"
    if len(patients - {""}) > 1 and not folder.isdigit():
        return "groups"
    children = {child for child, _, _ in _children(members) if child.core != name.core}
    is_one_study = all(place.scan.series for place in members) and _are_one_person(members)
    is_general = not name.core or is_group(name.core) or is_group(folder)
    if not children or (is_one_study and not (is_general and _has_people(children))):
        return "subjects"
    if is_general:
        return "groups"
    is_freesurfer = all(p.below[:1] == ("mri",) and p.scan.path.suffix == ".mgz" for p in members)
    if is_freesurfer or (several_patients and len(patients) == 1 and all(patients)):
        return "subjects"
    have_sessions = all(re.match(r"ses|visit", "".join(p.below[1:2]), re.I) for p in members)
    is_several = len({child.core for child in children}) > 1
    return "groups" if is_several and (have_sessions or _has_people(children)) else None


def _has_people(children: set[Name]) -> bool:
    return all(child.is_a_person for child in children)


def _children(members: list[Place]) -> Iterator[tuple[Name, str, bool]]:
    """Each scan's next name that could be a person's: read, as text, and whether it is a file's."""
    for place in members:
        if folder := next((each for each in place.below if read_name(each).core), None):
            yield read_name(folder), folder, False
        elif place.file_name.core:
            yield place.file_name, place.scan.stem, True
