"""Finding groups of similar subject names, such as 011a and 011b, that may be one person.

These names lack the id, separator and suffix that would settle the matter, so the caller asks the
user about each group.
"""

import re
import unicodedata
from collections.abc import Collection

from srdbm_dist.data.discovery.name_parsing import DATE, has_digit, is_group, parse_name
from srdbm_dist.utils.grouping import group_by

NameGroups = dict[str, list[str]]  # similar names, by the stem that they share

_LETTERED = re.compile(r"(\D*\d+)[a-z]{1,2}\d?", re.I)
_NUMBERED_WORD = re.compile(rf"(\D+?)[-_. ]?(?:\d\d?|(?:19|20)\d\d|{DATE})")
_DATED_WORD = re.compile(rf"{DATE}[-_. ](\D+)")
_SPM_PREFIX = re.compile(r"(?=[wmrsc])[wmrs]{0,3}(?:[cp][1-6])?")


def group_by_letter_suffix(names: Collection[str]) -> NameGroups:
    """Group subject names that differ only in letters after a number, such as 011a and 011b."""
    return _drop_singletons(_group_by_stem(names, _LETTERED))


def group_numbered_words(names: Collection[str]) -> NameGroups:
    """Group subject names that are one word with different numbers, such as ash_1 and ash_2."""
    return _drop_singletons(_group_by_word(names, _NUMBERED_WORD))


def group_dated_words(names: Collection[str]) -> NameGroups:
    """Group subject names that are one word after a date, such as 20200101_ash and 20210101_ash.

    Groups of one name are returned too. Otherwise such a name would keep its date, and different
    people who were scanned on one day would later be taken for one person.
    """
    return _group_by_word(names, _DATED_WORD)


def group_by_spm_prefix(names: Collection[str]) -> NameGroups:
    """Group each name with its SPM-prefixed derivatives, such as s011 with ms011 and c1s011."""
    known = set(names)

    def original(name: str) -> str:
        prefix = _SPM_PREFIX.match(name)
        rests = (name[cut:] for cut in range(prefix.end() if prefix else 0, 0, -1))
        return next((rest for rest in rests if rest in known and len(rest) > 1), name)

    return _drop_singletons(group_by(names, original))


def group_by_spelling(names: Collection[str]) -> NameGroups:
    """Group names that differ only in separators, leading zeros, accents or letter case.

    Examples are P-001, P001 and p1. Names with a digit that differ only in case are left out,
    because they count as one subject anyway. So are single letters, which are codes.
    """

    def plain_spelling(name: str) -> str:
        letters = unicodedata.normalize("NFKD", name.casefold())
        letters = "".join(letter for letter in letters if not unicodedata.combining(letter))
        pieces = re.findall(r"[0-9]+|[^0-9]+", letters)
        words = (p.lstrip("0") or "0" if p.isdigit() else re.sub(r"[-_. ]", "", p) for p in pieces)
        return " ".join(filter(None, words))

    return {
        min(members): members
        for members in group_by(names, plain_spelling).values()
        if len({name.casefold() if has_digit(name) else name for name in members}) > 1
        and max(map(len, members)) > 1
    }


def _group_by_stem(names: Collection[str], pattern: re.Pattern[str]) -> NameGroups:
    """Group names by a pattern's first capture. A name that does not match is a stem itself."""
    return group_by(names, lambda name: match[1] if (match := pattern.fullmatch(name)) else name)


def _drop_singletons(groups: NameGroups) -> NameGroups:
    """Keep only the groups that hold more than one name."""
    return {stem: members for stem, members in groups.items() if len(members) > 1}


def _group_by_word(names: Collection[str], pattern: re.Pattern[str]) -> NameGroups:
    """Group names by the word that a pattern captures, if those words seem to name people."""
    words = {
        stem: members
        for stem, members in _group_by_stem(names, pattern).items()
        if not (has_digit(stem) or is_group(stem) or parse_name(members[-1]).is_subject_id)
    }
    # Many small groups are people with their scans. A few large groups are sites or cohorts.
    return words if 1 < max(map(len, words.values()), default=0) < len(words) else {}
