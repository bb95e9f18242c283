"""Dividing one subject's scans among sessions (visits), by names, folders and DICOM studies.

The scans that share a session are the candidates from which one scan is later chosen.
"""

import re
from collections.abc import Iterable

from srdbm_dist.data.discovery.name_parsing import may_be_a_visit
from srdbm_dist.data.discovery.subjects import Named
from srdbm_dist.data.entries import clean_name
from srdbm_dist.utils.grouping import grouped


def by_session(scans: list[Named]) -> dict[str, list[Named]]:
    """Group one subject's scans by the session (visit) in which they were acquired.

    Returns:
        The scans by session name, which can be "". Each session's scans are in order: DICOM series
        as acquired, and files in natural order, with run-10 after run-2.
    """
    sessions: dict[str, list[Named]] = {}
    files = sorted((scan for scan in scans if not scan.place.scan.series), key=_natural_order)
    visits = grouped(files, lambda scan: joined([*scan.place.visits, scan.visit]))
    for visit, members in visits.items():
        for folder_session, candidates in _group_by_folder(members).items():
            sessions.setdefault(
                joined([visit if len(visits) > 1 else "", folder_session]), []
            ).extend(candidates)
    # DICOM folders are often named after dates, which must not be stored.
    studies = grouped(scans, lambda s: s.place.scan.series and s.place.scan.series.visit)
    studies.pop(None, None)
    for number, members in enumerate(studies.values(), 1):
        sessions.setdefault(f"study{number}" if number > 1 else "", []).extend(members)
    return sessions


def joined(parts: Iterable[str]) -> str:
    """Join the distinct, non-empty parts of a session's name with underscores."""
    return clean_name("_".join(dict.fromkeys(filter(None, parts))).strip("_"))


def _natural_order(scan: Named) -> list[list[str | int]]:
    """Return a sort key for a scan's path that compares runs of digits as numbers."""
    pieces = (re.split(r"([0-9]+)", part) for part in scan.place.scan.relative.parts)
    return [
        [int(piece) if n % 2 else piece for n, piece in enumerate(part_pieces)]
        for part_pieces in pieces
    ]


def _group_by_folder(scans: list[Named]) -> dict[str, list[Named]]:
    """Group scans into sessions by their BIDS session labels and by the folders that hold them.

    A folder is a session if it is named like a visit, or if every scan has a separate folder and
    all have the same file name.
    """
    paths = [scan.place.scan.path for scan in scans]
    is_one_per_folder = (
        len({path.parent.name for path in paths}) == len(scans) > 1
        and len({path.name for path in paths}) == len({scan.contrast for scan in scans}) == 1
        and any(scan.place.below for scan in scans)
    )

    def session_name(scan: Named) -> str:
        folder = scan.place.scan.path.parent.name
        is_visit = is_one_per_folder or re.fullmatch(r"ses-.+", folder)
        return scan.place.scan.entity("ses") or (folder if is_visit else "")

    sessions: dict[str, list[Named]] = {}
    for session, candidates in grouped(scans, session_name).items():
        deeper = grouped(candidates, lambda scan: joined(filter(may_be_a_visit, scan.place.below)))
        for visit, members in deeper.items():
            sessions[joined([session, visit if len(deeper) > 1 else ""])] = members
    return sessions
