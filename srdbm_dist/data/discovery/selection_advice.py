"""How to choose among a session's scans. A setting is tried on the cohort before it is advised."""

import re
import shlex
from collections.abc import Iterator, Sequence

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.data.discovery.sessions import by_session
from srdbm_dist.data.discovery.subjects import Named
from srdbm_dist.io.scan_search import Candidate

_REPEAT = re.compile(r"[-_. ]?((run|rep|mpr|scan)[-_]?\d+|repeat|rescan|retest|\(\d+\))", re.I)
_WILDCARD = re.compile(r"[\[\]?*]")
_MOST_TRIED = 200


def how_to_choose(
    rivals: list[Named], sessions: Sequence[list[Named]], options: InputConfig
) -> str:
    """`sessions` are all those of the cohort."""
    if len(set(map(_kind, rivals))) == 1:
        return "They are repeats. Take the last with input.pick=last"
    if all(rival.place.scan.series for rival in rivals):
        return "Choose with input.series=DESCRIPTION (wildcards work)"
    sample = [rivals, *sessions[:_MOST_TRIED]]

    def settled(choice: tuple[str, str]) -> list[bool]:
        tried = options.model_copy(update=dict([choice]))
        return [_are_one_kind([s for s in own if s.place.scan.fits(tried)]) for own in sample]

    outcomes = {choice: settled(choice) for choice in _choices(rivals, options)}
    working = [choice for choice, outcome in outcomes.items() if outcome[0]]
    best = max(working, key=lambda choice: sum(outcomes[choice]), default=None)
    # A setting that fits these scans alone would leave most of the cohort out.
    if not best or 2 * sum(outcomes[best][1:]) < len(sample[1:]):
        return "Choose in a manifest, which --write-manifest FILE drafts"
    return f"Choose, as with input.{best[0]}={shlex.quote(best[1])}"


def _are_one_kind(scans: list[Named]) -> bool:
    """With fewer scans left, their folders may turn out to be visits."""
    kinds = (set(map(_kind, own)) for own in by_session(scans).values())
    return len({scan.contrast for scan in scans}) == 1 and all(len(own) == 1 for own in kinds)


def _kind(scan: Named) -> str:
    found = scan.place.scan
    if found.series:
        return f"{found.series.first.patient} {found.series.first.description}"
    return _REPEAT.sub("", str(found.relative))


def _choices(rivals: list[Named], options: InputConfig) -> Iterator[tuple[str, str]]:
    """The likeliest first: of a T1-weighted scan, and of one with a short name."""
    ordered = sorted(rivals, key=lambda s: (s.contrast.lower() not in ("t1", "t1w"), len(_kind(s))))
    for rival in ordered[:5]:
        scan = rival.place.scan
        if scan.series:
            yield "series", scan.series.first.description or str(scan.series.first.series_number)
            continue
        if not options.suffix:
            yield "suffix", re.split(r"[-_. ]", scan.stem)[-1]
        for part in _patterns(scan, rival.contrast):
            # Only a narrower pattern is sure to let nothing back in.
            narrower = [f"{options.match}*{part}", f"{part}*{options.match}"]
            yield from (("match", each) for each in (narrower if options.match else [part]))


def _patterns(scan: Candidate, contrast: str) -> Iterator[str]:
    name = scan.path.name
    cuts = [cut.start() for cut in re.finditer(r"[-_]", scan.stem)][::-1]
    words = [word for part in scan.relative.parts for word in part.split("_")]
    parts = [*words, *(name[cut:] for cut in cuts), *(f"{each}/" for each in scan.folders)]
    parts += [f"/{name}", *re.findall(r"[^-_. ]+\.", name), contrast, f"{contrast}."]
    parts += [f"/{start}" for start in re.findall(r"^\D+", scan.stem)]  # without SPM's prefixes
    yield from (part for part in parts if part.strip(".") and not _WILDCARD.search(part))
    # sub-1_T1w differs from sub-1_ce-gad_T1w only by what it lacks.
    after_numbers = (name[cut:] for cut in cuts if name[:cut][-1:].isdigit())
    yield from (f"[0-9]{end}" for end in after_numbers if not _WILDCARD.search(end))
