"""Names with unexplained endings: P01_a and P01_b are one person, and 01_001 and 01_002 two."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Literal

from srdbm_dist.errors import bullets
from srdbm_dist.grouping import grouped
from srdbm_dist.prepare.names import SEPARATORS, has_digit, is_group, read_name

Verdict = Literal["ask", "subjects", "visits"]
_AFTER_THE_FIRST_NUMBER = re.compile(r"(\D*\d[^-_. ]*)[-_. ].+")
_BEFORE_THE_LAST_WORD = re.compile(r"(.+)[-_. ][^-_. ]+")
_DIGITS_OF_AN_ID = 3


@dataclass
class Endings:
    """`people` holds, for each name that has an ending, the name without it."""

    answer: Verdict
    vouched_for: Collection[str]  # by DICOM headers, so not in doubt
    people: dict[str, str] = field(default_factory=dict)
    unsure: set[str] = field(default_factory=set)
    question: str = ""

    def read(self, names: Collection[str], start: int = 0) -> None:
        """The `names` are alike up to `start`."""
        families = grouped(names, lambda name: name[: start + len(_head(name[start:]))])
        uses = Counter(name[len(head) :] for head, own in families.items() for name in own)
        for whole, own in families.items():
            head = whole[start:].lstrip(SEPARATORS)
            if len(own) == 1:
                continue
            if is_group(head) or (len(families) == 1 and not read_name(head).is_a_person):
                if has_digit(head):
                    self.read([name for name in own if name != whole], len(whole))
                continue
            endings = [name[len(whole) :] for name in own]
            recur = all(uses[ending] > 1 for ending in endings if ending)
            verdict = _verdict(head, [each.lstrip(SEPARATORS) for each in endings], recur)
            if verdict == "ask" and not all(name in self.vouched_for for name in own):
                verdict = self.answer
                if verdict == "ask":
                    self._ask(whole, sorted(own))
            if verdict == "visits":
                self.people |= dict.fromkeys(own, whole)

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


def _verdict(head: str, endings: list[str], recur: bool) -> Verdict:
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
    return "subjects" if are_ids else "ask"
