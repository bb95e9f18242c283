"""Names with unexplained endings: P01_a and P01_b are one person, and 01_001 and 01_002 two."""

import re
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Literal

from srdbm_dist.data.discovery import similar_ids as alike
from srdbm_dist.data.discovery.name_parsing import SEPARATORS, has_digit, is_group, read_name
from srdbm_dist.data.discovery.similar_ids import Families
from srdbm_dist.errors import bullets
from srdbm_dist.utils.grouping import grouped

Verdict = Literal["ask", "subjects", "visits"]
_AFTER_THE_FIRST_NUMBER = re.compile(r"(\D*\d[^-_. ]*)[-_. ].+")
_BEFORE_THE_LAST_WORD = re.compile(r"(.+)[-_. ][^-_. ]+")
_DIGITS_OF_AN_ID = 3


@dataclass
class Endings:
    answer: Verdict
    vouched_for: Collection[str]  # by DICOM headers, so not in doubt
    ids: Collection[str]  # a data set's, which are whole as they are
    people: dict[str, str] = field(default_factory=dict)  # by name
    unsure: set[str] = field(default_factory=set)
    question: str = ""

    def read(self, names: Collection[str]) -> None:
        self.people = {name: name for name in names}
        steps: list[Callable[[list[str]], Families]] = [
            lambda left: self._in_doubt(alike.prefixed([*left, *self.ids])),
            lambda left: self._in_doubt(alike.dated_words(left)),
            self._by_ending,
            lambda left: self._in_doubt(alike.lettered(left)),
            lambda left: self._in_doubt(alike.numbered_words(left)),
        ]
        for step in steps:
            families = step(list(dict.fromkeys(self.people.values())))
            self.unsure |= {name for name, short in self.people.items() if short in self.unsure}
            stems = {name: stem for stem, own in families.items() for name in own}
            self.people = {name: stems.get(short, short) for name, short in self.people.items()}

    def _by_ending(self, names: Collection[str], start: int = 0) -> Families:
        """Those that are one person. The `names` are alike up to `start`."""
        families = grouped(names, lambda name: name[: start + len(_head(name[start:]))])
        uses = Counter(name[len(head) :] for head, own in families.items() for name in own)
        could_be_sites = len(families) <= max(map(len, families.values()), default=0)
        people: Families = {}
        for whole, own in families.items():
            head = whole[start:].lstrip(SEPARATORS)
            if len(own) == 1:
                continue
            if is_group(head) or (len(families) == 1 and not read_name(head).is_a_person):
                if has_digit(head):
                    people |= self._by_ending([name for name in own if name != whole], len(whole))
                continue
            endings = [name[len(whole) :] for name in own]
            recur = all(uses[ending] > 1 for ending in endings if ending)
            bare = [each.lstrip(SEPARATORS) for each in endings]
            verdict = _verdict(head, bare, recur, could_be_sites)
            if verdict == "visits":
                people[whole] = own
            elif verdict == "ask":
                people |= self._in_doubt({whole: own})
        return people

    def _in_doubt(self, families: Families) -> Families:
        """Those that are one person by the user's answer."""
        unsure = {
            stem: own
            for stem, own in families.items()
            if not all(name in self.vouched_for or name in self.ids for name in own)
        }
        for stem, own in unsure.items():
            if self.answer == "ask" and len(own) > 1:
                self._ask(stem, sorted(own))
        return unsure if self.answer == "visits" else {}

    def _ask(self, person: str, names: list[str]) -> None:
        answers = [
            f"input.endings=visits, if they are scans of the person {person}",
            "input.endings=subjects, if they are two people",
        ]
        self.unsure.update(names)
        self.question = self.question or (
            f"The names {names[0]} and {names[1]} do not say who is a subject. "
            f"Add:{bullets(answers)}"
        )


def _head(name: str) -> str:
    pattern = _AFTER_THE_FIRST_NUMBER if has_digit(name) else _BEFORE_THE_LAST_WORD
    found = pattern.fullmatch(name)
    return found[1] if found else name


def _verdict(head: str, endings: list[str], recur: bool, could_be_sites: bool) -> Verdict:
    """`recur` is whether other names have these endings too."""

    def digits(text: str) -> int:
        return sum(map(str.isdigit, text))

    if not has_digit(head):
        return "ask" if recur else "subjects"
    is_a_person = read_name(head).is_a_person
    if not any(map(has_digit, endings)):
        return "visits" if is_a_person or recur or "" in endings else "ask"
    are_ids = min(map(digits, endings)) >= max(_DIGITS_OF_AN_ID, digits(head))
    if is_a_person:
        return "ask" if are_ids and digits(head) == 1 else "visits"
    is_a_site = could_be_sites or digits(head) < _DIGITS_OF_AN_ID
    return "subjects" if are_ids and is_a_site else "ask"
