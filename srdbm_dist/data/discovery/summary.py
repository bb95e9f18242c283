"""Telling the user how a folder was read."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.data.discovery.subjects import Named
from srdbm_dist.data.entries import Entry
from srdbm_dist.errors import bullets
from srdbm_dist.io.scan_search import Found
from srdbm_dist.utils.grouping import grouped

_MOST_NAMED = 4


def summary(
    root: Path,
    found: Found,
    sessions: Collection[tuple[str, str]],
    taken: Mapping[Entry, Named],
    options: InputConfig,
) -> str:
    subjects, scans = Counter(subject for subject, _ in sessions), list(taken.values())
    ways = ["input.subject"] if options.subject else map(_way, scans)
    lines = [f"Subjects: {len(subjects):,}, by {_some(ways)}: {_some(subjects)}"]
    if groups := [folder for scan in scans for folder in scan.place.groups]:
        lines.append(f"Groups: {_some(groups)}")
    several = sum(count > 1 for count in subjects.values())
    names = _some(session for _, session in sessions if session)
    lines.append(
        f"Sessions: {len(sessions):,}"
        + f"; {several:,} subjects have several, as {names}" * bool(several)
    )
    contrasts = Counter(scan.contrast or "not named" for scan in scans)
    lines.append(f"Contrasts: {_some(f'{name} ({count:,})' for name, count in contrasts.items())}")
    used = {scan.place.scan for scan in scans}
    others = (scan for scan in found.candidates if scan not in used)
    passed = {
        kind: [scan.relative for scan in own]
        for kind, own in grouped(others, lambda scan: scan.side_kind or "not chosen").items()
    }
    passed["folders"] = [folder.relative_to(root) for folder in found.side_folders]
    lines += [
        f"Passed over, {kind}: {len(own):,}, as {own[0]}" for kind, own in passed.items() if own
    ]
    return f"Read {root} as:{bullets(lines)}"


def _way(scan: Named) -> str:
    if scan.data_set:
        return f"{scan.data_set} ids"
    return "file names" if scan.place.is_loose else "folder names"


def _some(texts: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(texts))
    return ", ".join(distinct[:_MOST_NAMED]) + ", …" * (len(distinct) > _MOST_NAMED)
