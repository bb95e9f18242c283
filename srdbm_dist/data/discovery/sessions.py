"""Dividing one subject's scans among sessions (visits), by names, folders and DICOM studies.

The scans that share a session are the candidates from which one scan is later chosen.
"""

import re
from collections.abc import Iterable

from srdbm_dist.data.discovery.name_parsing import may_be_a_visit
from srdbm_dist.data.discovery.subjects import IdentifiedScan
from srdbm_dist.data.entries import clean_name
from srdbm_dist.utils.grouping import group_by


def group_by_session(scans: list[IdentifiedScan]) -> dict[str, list[IdentifiedScan]]:
    """Group one subject's scans by the session (visit) in which they were acquired.

    Returns:
        The scans by session name, which can be "". Each session's scans are in order: DICOM series
        as acquired, and files in natural order, with run-10 after run-2.
    """
    sessions: dict[str, list[IdentifiedScan]] = {}
    files = sorted((scan for scan in scans if not scan.place.scan.series), key=_natural_order)
    visits = group_by(files, lambda scan: join_session_name([*scan.place.visits, scan.visit]))
    for visit, members in visits.items():
        for folder_session, candidates in _group_by_folder(members).items():
            sessions.setdefault(
                join_session_name([visit if len(visits) > 1 else "", folder_session]), []
            ).extend(candidates)
    # DICOM folders are often named after dates, which must not be stored.
    studies = group_by(scans, lambda s: s.place.scan.series and s.place.scan.series.visit)
    studies.pop(None, None)
    for number, members in enumerate(studies.values(), 1):
        sessions.setdefault(f"study{number}" if number > 1 else "", []).extend(members)
    return sessions


def join_session_name(parts: Iterable[str]) -> str:
    """Join the distinct, non-empty parts of a session's name with underscores."""
    return clean_name("_".join(dict.fromkeys(filter(None, parts))).strip("_"))


def _natural_order(scan: IdentifiedScan) -> list[list[str | int]]:
    """Return a sort key for a scan's path that compares runs of digits as numbers."""
    pieces = (re.split(r"([0-9]+)", part) for part in scan.place.scan.relative.parts)
    return [
        [int(piece) if n % 2 else piece for n, piece in enumerate(part_pieces)]
        for part_pieces in pieces
    ]


def _group_by_folder(scans: list[IdentifiedScan]) -> dict[str, list[IdentifiedScan]]:
    """Group scans into sessions by their BIDS session labels and by the folders that hold them.

    A folder is a session if it is named like a visit, or if every scan has a separate folder and
    all have the same file name.
    """
    paths = [scan.place.scan.path for scan in scans]
    is_one_per_folder = (
        len({path.parent.name for path in paths}) == len(scans) > 1
        and len({path.name for path in paths}) == len({scan.contrast for scan in scans}) == 1
        and any(scan.place.subfolders for scan in scans)
    )

    def session_name(scan: IdentifiedScan) -> str:
        folder = scan.place.scan.path.parent.name
        is_visit = is_one_per_folder or re.fullmatch(r"ses-.+", folder)
        return scan.place.scan.entity("ses") or (folder if is_visit else "")

    sessions: dict[str, list[IdentifiedScan]] = {}
    for session, candidates in group_by(scans, session_name).items():
        deeper = group_by(
            candidates,
            lambda scan: join_session_name(filter(may_be_a_visit, scan.place.subfolders)),
        )
        for visit, members in deeper.items():
            sessions[join_session_name([session, visit if len(deeper) > 1 else ""])] = members
    return sessions
