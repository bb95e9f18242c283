"""Names that may be one person's though no separator and ending say so. Such are asked about."""

import re
from collections.abc import Collection

from srdbm_dist.data.discovery.name_parsing import DATE, has_digit, is_group, read_name
from srdbm_dist.utils.grouping import grouped

Families = dict[str, list[str]]  # by what their names share

_LETTERED = re.compile(r"(\D*\d+)[a-z]{1,2}\d?", re.I)
_NUMBERED_WORD = re.compile(rf"(\D+?)[-_. ]?(?:\d\d?|(?:19|20)\d\d|{DATE})")
_DATED_WORD = re.compile(rf"{DATE}[-_. ](\D+)")
_OF_SPM = re.compile(r"(?=[wmrsc])[wmrs]{0,3}(?:[cp][1-6])?")


def lettered(names: Collection[str]) -> Families:
    """011a and 011b."""
    return _several(_by_stem(names, _LETTERED))


def numbered_words(names: Collection[str]) -> Families:
    """ash_1 and ash_2."""
    return _several(_of_words(names, _NUMBERED_WORD))


def dated_words(names: Collection[str]) -> Families:
    """20200101_ash and 20210101_ash. Those with one visit too, or a day's people would be one."""
    return _of_words(names, _DATED_WORD)


def prefixed(names: Collection[str]) -> Families:
    """s011, and what SPM made of it: ms011, wms011 and c1s011."""
    known = set(names)

    def original(name: str) -> str:
        prefix = _OF_SPM.match(name)
        rests = (name[cut:] for cut in range(prefix.end() if prefix else 0, 0, -1))
        return next((rest for rest in rests if rest in known and len(rest) > 1), name)

    return _several(grouped(names, original))


def _by_stem(names: Collection[str], pattern: re.Pattern[str]) -> Families:
    return grouped(names, lambda name: found[1] if (found := pattern.fullmatch(name)) else name)


def _several(families: Families) -> Families:
    return {stem: own for stem, own in families.items() if len(own) > 1}


def _of_words(names: Collection[str], pattern: re.Pattern[str]) -> Families:
    words = {
        stem: own
        for stem, own in _by_stem(names, pattern).items()
        if not (has_digit(stem) or is_group(stem) or read_name(own[-1]).is_a_person)
    }
    # Many small families are people with their scans. A few large ones are sites or groups.
    return words if 1 < max(map(len, words.values()), default=0) < len(words) else {}
