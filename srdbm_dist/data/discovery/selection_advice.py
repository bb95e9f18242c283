"""Suggesting an `input.*` setting that selects one scan where a session has several.

A file name filter is tried on a sample of the cohort before it is suggested.
"""

import re
import shlex
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.data.discovery.name_parsing import has_digit
from srdbm_dist.data.discovery.sessions import group_by_session
from srdbm_dist.data.discovery.subjects import IdentifiedScan
from srdbm_dist.io.scan_search import ScanCandidate

_REPEAT = re.compile(r"[-_. ]?((run|rep|mpr|scan)[-_]?\d+|repeat|rescan|retest|\(\d+\))", re.I)
_WILDCARD = re.compile(r"[\[\]?*]")
_MAX_SESSIONS_TRIED = 200


def advise_on_selection(
    candidates: list[IdentifiedScan], sessions: Sequence[list[IdentifiedScan]], options: InputConfig
) -> str:
    """Return a sentence that advises the user how to select one of several candidate scans.

    Repeats are answered with `input.pick`, and DICOM series with `input.series`. Otherwise the
    advice is the setting that resolves the candidates and the most sessions of the cohort. If no
    setting resolves the candidates and at least half of the sampled sessions, the advice is to
    write a manifest.

    Args:
        candidates: The scans to choose among.
        sessions: The scans of every session in the cohort. Settings are tried on the first 200.
        options: The current `input.*` settings.

    Returns:
        The advice, without a final full stop.
    """
    if len(set(map(_scan_kind, candidates))) == 1:
        return "They are repeats. Take the last with input.pick=last"
    if all(candidate.place.scan.series for candidate in candidates):
        return "Choose with input.series=DESCRIPTION (wildcards work)"
    sample = [candidates, *sessions[:_MAX_SESSIONS_TRIED]]

    def try_setting(choice: tuple[str, str]) -> list[bool]:
        """Return, for each sampled session, whether a setting narrows it to one kind of scan."""
        tried = options.model_copy(update=dict([choice]))
        return [
            _are_one_kind([s for s in scans if s.place.scan.passes_filters(tried)])
            for scans in sample
        ]

    outcomes = {choice: try_setting(choice) for choice in _candidate_settings(candidates, options)}
    scans = [scan for session in sample for scan in session]
    working = [
        choice
        for choice, outcome in outcomes.items()
        if outcome[0] and not (choice[0] == "match" and _matches_by_chance(choice[1], scans))
    ]
    best = max(working, key=lambda choice: sum(outcomes[choice]), default=None)
    # A setting that fits these scans alone would leave most of the cohort out.
    if not best or 2 * sum(outcomes[best][1:]) < len(sample[1:]):
        return "Choose in a manifest, which --write-manifest FILE drafts"
    return f"Choose, as with input.{best[0]}={shlex.quote(best[1])}"


def _matches_by_chance(pattern: str, scans: list[IdentifiedScan]) -> bool:
    """Return whether a value of `input.match` takes any scan only because of its subject's id.

    Such a pattern would choose a different visit or contrast for some subjects.
    """
    wildcards = f"*{pattern.casefold()}*"
    for scan in scans:
        path = str(scan.place.scan.relative).casefold()
        person = scan.person.casefold()
        others = [re.sub("[0-9]", digit, person) for digit in "09"] if has_digit(person) else ["x"]
        whole_id = rf"(?<![a-z0-9]){re.escape(person)}(?![0-9])"
        renamed = (other.join(re.split(whole_id, path)) for other in others)
        if fnmatchcase(path, wildcards) and not all(fnmatchcase(p, wildcards) for p in renamed):
            return True
    return False


def _are_one_kind(scans: list[IdentifiedScan]) -> bool:
    """Return whether the scans share one contrast and, within each session, are only repeats.

    The scans are divided into sessions again, because with fewer scans left their folders may turn
    out to be visits.
    """
    kinds = (set(map(_scan_kind, group)) for group in group_by_session(scans).values())
    return len({scan.contrast for scan in scans}) == 1 and all(len(group) == 1 for group in kinds)


def _scan_kind(scan: IdentifiedScan) -> str:
    """Return a label that repeats of a scan share, such as its path without the run number."""
    candidate = scan.place.scan
    if candidate.series:
        return f"{candidate.series.first.patient} {candidate.series.first.description}"
    return _REPEAT.sub("", str(candidate.relative))


def _candidate_settings(
    candidates: list[IdentifiedScan], options: InputConfig
) -> Iterator[tuple[str, str]]:
    """Yield (key, value) pairs of `input.*` settings that might select one of the scans.

    The likeliest come first: settings for a T1-weighted scan, then for a scan with a short name.
    """
    ordered = sorted(
        candidates, key=lambda s: (s.contrast.lower() not in ("t1", "t1w"), len(_scan_kind(s)))
    )
    for candidate in ordered[:5]:
        scan = candidate.place.scan
        if scan.series:
            yield "series", scan.series.first.description or str(scan.series.first.series_number)
            continue
        if not options.suffix:
            yield "suffix", re.split(r"[-_. ]", scan.stem)[-1]
        for part in _match_patterns(scan, candidate.contrast):
            # Extend the user's pattern, as a different one could readmit scans that it excludes.
            narrower = [f"{options.match}*{part}", f"{part}*{options.match}"]
            yield from (("match", pattern) for pattern in (narrower if options.match else [part]))


def _match_patterns(scan: ScanCandidate, contrast: str) -> Iterator[str]:
    """Yield values for `input.match` that are made from parts of a scan's path."""
    name = scan.path.name
    cuts = [cut.start() for cut in re.finditer(r"[-_]", scan.stem)][::-1]
    # A bare number would also match inside ids and dates, so it keeps the separators around it.
    words = [
        word
        for part in scan.relative.parts
        for plain in part.split("_")
        for word in ((f"_{plain}_", f"_{plain}/", f"/{plain}_") if plain.isdigit() else (plain,))
    ]
    parts = [*words, *(name[cut:] for cut in cuts), *(f"{folder}/" for folder in scan.folders)]
    parts += [f"/{name}", *re.findall(r"[^-_. ]+\.", name), contrast, f"{contrast}."]
    parts += [f"/{start}" for start in re.findall(r"^\D+", scan.stem)]  # without SPM's prefixes
    yield from (part for part in parts if part.strip(".") and not _WILDCARD.search(part))
    # sub-1_T1w differs from sub-1_ce-gad_T1w only by what it lacks.
    after_numbers = (name[cut:] for cut in cuts if name[:cut][-1:].isdigit())
    yield from (f"[0-9]{end}" for end in after_numbers if not _WILDCARD.search(end))
