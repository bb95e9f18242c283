"""The printed summary of the subjects, sessions and contrasts that were found in a folder."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.data.discovery.subjects import IdentifiedScan
from srdbm_dist.data.entries import ScanEntry
from srdbm_dist.errors import bullets
from srdbm_dist.io.scan_search import SearchResult
from srdbm_dist.utils.grouping import group_by

_MAX_NAMED = 4


def summarise_discovery(
    root: Path,
    search: SearchResult,
    sessions: Collection[tuple[str, str]],
    taken: Mapping[ScanEntry, IdentifiedScan],
    options: InputConfig,
) -> str:
    """Describe for the user the subjects, sessions, contrasts and unused files found in a folder.

    Args:
        root: The folder that was searched.
        search: Everything in the folder that could be a scan.
        sessions: The (subject, session) pairs that were found.
        taken: The scan behind each entry of the listing.
        options: The `input.*` settings.

    Returns:
        A heading and a bulleted list, ready to print.
    """
    subjects, scans = Counter(subject for subject, _ in sessions), list(taken.values())
    id_sources = ["input.subject"] if options.subject else map(_describe_id_source, scans)
    lines = [
        f"Subjects: {len(subjects):,}, by {_join_first_few(id_sources)}: "
        f"{_join_first_few(subjects)}"
    ]
    if groups := [folder for scan in scans for folder in scan.place.groups]:
        lines.append(f"Groups: {_join_first_few(groups)}")
    several = sum(count > 1 for count in subjects.values())
    names = _join_first_few(session for _, session in sessions if session)
    detail = f"; {several:,} subjects have several, such as {names}" if several else ""
    lines.append(f"Sessions: {len(sessions):,}{detail}")
    contrasts = Counter(scan.contrast or "not named" for scan in scans)
    lines.append(
        f"Contrasts: {_join_first_few(f'{name} ({count:,})' for name, count in contrasts.items())}"
    )
    used = {scan.place.scan for scan in scans}
    others = (scan for scan in search.candidates if scan not in used)
    passed_over = {
        kind: [scan.relative for scan in members]
        for kind, members in group_by(
            others, lambda scan: scan.auxiliary_kind or "not chosen"
        ).items()
    }
    passed_over["folders"] = [folder.relative_to(root) for folder in search.auxiliary_folders]
    lines += [
        f"Passed over, {kind}: {len(members):,}, such as {members[0]}"
        for kind, members in passed_over.items()
        if members
    ]
    return f"Read {root} as:{bullets(lines)}"


def _describe_id_source(scan: IdentifiedScan) -> str:
    """Say whether a scan's subject id came from a known id format, a file name or a folder name."""
    if scan.data_set:
        return f"{scan.data_set} ids"
    return "file names" if scan.place.lacks_subject_folder else "folder names"


def _join_first_few(texts: Iterable[str]) -> str:
    """Join the first few distinct texts with commas, ending in an ellipsis if there are more."""
    distinct = list(dict.fromkeys(texts))
    return ", ".join(distinct[:_MAX_NAMED]) + (", …" if len(distinct) > _MAX_NAMED else "")
