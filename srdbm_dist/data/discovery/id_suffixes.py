"""Deciding whether subject names that differ only in a suffix are one person or several.

For example, P01_a and P01_b are two scans of one person, but 01_001 and 01_002 are two people at
site 01. Where the names do not settle the matter, the user is asked to set `input.endings`.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Literal

from srdbm_dist.data.discovery import similar_ids
from srdbm_dist.data.discovery.name_parsing import SEPARATORS, has_digit, is_group, parse_name
from srdbm_dist.data.discovery.similar_ids import NameGroups
from srdbm_dist.errors import bullets
from srdbm_dist.utils.grouping import group_by

Verdict = Literal["ask", "subjects", "visits"]
_AFTER_THE_FIRST_NUMBER = re.compile(r"(\D*\d[^-_. ]*)[-_. ].+")
_BEFORE_THE_LAST_WORD = re.compile(r"(.+)[-_. ][^-_. ]+")
_MIN_ID_DIGITS = 3


@dataclass
class IdSuffixResolver:
    """A resolver that merges similar names, such as P01_a and P01_b, into one subject id.

    Attributes:
        answer: The value of `input.endings`, which says what an ambiguous suffix distinguishes.
        vouched_for: Names whose DICOM headers identify the patient, so they are not ambiguous.
        ids: Subject ids in BIDS or a known data set's format, which have no suffix to remove.
        people: The subject id of each name, filled in by `resolve`.
        unsure: The names that the user has to decide about.
        question: The question about the first ambiguous group of names, or "" if there is none.
    """

    answer: Verdict
    vouched_for: Collection[str]
    ids: Collection[str]
    people: dict[str, str] = field(default_factory=dict)
    unsure: set[str] = field(default_factory=set)
    question: str = ""

    def read(self, names: Collection[str]) -> None:
        """Map each name to a subject id, and record a question if some names are ambiguous.

        The rules for SPM prefixes, leading dates, separated suffixes, trailing letters, trailing
        numbers and variant spellings run in that order, each on the ids that the previous rule
        left. The results are stored in `people`, `unsure` and `question`.
        """
        self.people = {name: name for name in names}
        steps: list[Callable[[list[str]], NameGroups]] = [
            lambda remaining: self._resolve_ambiguous(
                similar_ids.group_by_spm_prefix([*remaining, *self.ids])
            ),
            lambda remaining: self._resolve_ambiguous(similar_ids.group_dated_words(remaining)),
            self._group_by_suffix,
            lambda remaining: self._resolve_ambiguous(
                similar_ids.group_by_letter_suffix(remaining)
            ),
            lambda remaining: self._resolve_ambiguous(similar_ids.group_numbered_words(remaining)),
            lambda remaining: self._resolve_ambiguous(
                similar_ids.group_by_spelling([*remaining, *self.ids])
            ),
        ]
        for step in steps:
            groups = step(list(dict.fromkeys(self.people.values())))
            self.unsure |= {name for name, subject in self.people.items() if subject in self.unsure}
            stems = {name: stem for stem, members in groups.items() for name in members}
            self.people = {
                name: stems.get(subject, subject) for name, subject in self.people.items()
            }

    def _group_by_suffix(self, names: Collection[str], start: int = 0) -> NameGroups:
        """Group the names that are one person's, judging by the suffix after a separator.

        Args:
            names: The distinct names.
            start: The length of a prefix that all the names share, such as a site's name.

        Returns:
            The names of each person who has several names, by the stem that the names share.
        """
        groups = group_by(names, lambda name: name[: start + len(_strip_suffix(name[start:]))])
        suffix_counts = Counter(
            name[len(head) :] for head, members in groups.items() for name in members
        )
        could_be_sites = len(groups) <= max(map(len, groups.values()), default=0)
        merged: NameGroups = {}
        for stem, members in groups.items():
            head = stem[start:].lstrip(SEPARATORS)
            if len(members) == 1:
                continue
            if is_group(head) or (len(groups) == 1 and not parse_name(head).is_subject_id):
                if has_digit(head):
                    merged |= self._group_by_suffix(
                        [name for name in members if name != stem], len(stem)
                    )
                continue
            suffixes = [name[len(stem) :] for name in members]
            suffixes_recur = all(suffix_counts[suffix] > 1 for suffix in suffixes if suffix)
            bare_suffixes = [text.lstrip(SEPARATORS) for text in suffixes]
            verdict = _classify_suffixes(head, bare_suffixes, suffixes_recur, could_be_sites)
            if verdict == "visits":
                merged[stem] = members
            elif verdict == "ask":
                merged |= self._resolve_ambiguous({stem: members})
        return merged

    def _resolve_ambiguous(self, groups: NameGroups) -> NameGroups:
        """Return the ambiguous groups of names that `input.endings` says are one person each.

        If the setting is still "ask", a question is recorded and no group is returned.
        """
        ambiguous = {
            stem: members
            for stem, members in groups.items()
            if not all(name in self.vouched_for or name in self.ids for name in members)
        }
        for stem, members in ambiguous.items():
            if self.answer == "ask" and len(members) > 1:
                self._ask(stem, sorted(members))
        return ambiguous if self.answer == "visits" else {}

    def _ask(self, person: str, names: list[str]) -> None:
        """Mark a group of names as ambiguous, and word a question unless there is one already."""
        answers = [
            f"input.endings=visits, if they are scans of the person {person}",
            "input.endings=subjects, if they are two people",
        ]
        self.unsure.update(names)
        self.question = self.question or (
            f"The names {names[0]} and {names[1]} do not say who is a subject. "
            f"Add:{bullets(answers)}"
        )


def _strip_suffix(name: str) -> str:
    """Return a name up to the word with its first digit or, without digits, less its last word."""
    pattern = _AFTER_THE_FIRST_NUMBER if has_digit(name) else _BEFORE_THE_LAST_WORD
    match = pattern.fullmatch(name)
    return match[1] if match else name


def _classify_suffixes(
    head: str, suffixes: list[str], suffixes_recur: bool, could_be_sites: bool
) -> Verdict:
    """Decide whether the suffixes after a shared stem distinguish visits or distinguish subjects.

    Args:
        head: The stem that the names share, such as "P01".
        suffixes: The rest of each name, without the separator. The bare stem has "".
        suffixes_recur: Whether names with other stems have these suffixes too.
        could_be_sites: Whether there are no more stems than names under the commonest stem.

    Returns:
        "visits", "subjects", or "ask" if the names do not settle the matter.
    """

    def count_digits(text: str) -> int:
        return sum(map(str.isdigit, text))

    if not has_digit(head):
        return "ask" if suffixes_recur or "" in suffixes else "subjects"
    is_subject_id = parse_name(head).is_subject_id
    if not any(map(has_digit, suffixes)):
        return "visits" if is_subject_id or suffixes_recur or "" in suffixes else "ask"
    are_ids = min(map(count_digits, suffixes)) >= max(_MIN_ID_DIGITS, count_digits(head))
    if is_subject_id:
        return "ask" if are_ids and count_digits(head) == 1 else "visits"
    is_a_site = could_be_sites or count_digits(head) < _MIN_ID_DIGITS
    return "subjects" if are_ids and is_a_site else "ask"
