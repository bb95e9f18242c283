"""Dividing one person's scans among visits. Those of one visit are rivals, to choose among."""

import re
from collections.abc import Iterable

from srdbm_dist.data.discovery.name_parsing import may_be_a_visit
from srdbm_dist.data.discovery.subjects import Named
from srdbm_dist.data.entries import clean_name
from srdbm_dist.utils.grouping import grouped


def by_session(scans: list[Named]) -> dict[str, list[Named]]:
    """Each session's scans are in order: series as acquired, and run-10 after run-2."""
    sessions: dict[str, list[Named]] = {}
    files = sorted((scan for scan in scans if not scan.place.scan.series), key=_natural_order)
    visits = grouped(files, lambda scan: joined([*scan.place.visits, scan.visit]))
    for visit, own in visits.items():
        for inner, rivals in _by_folder(own).items():
            sessions.setdefault(joined([visit * (len(visits) > 1), inner]), []).extend(rivals)
    # DICOM folders are often named after dates, which must not be stored.
    studies = grouped(scans, lambda s: s.place.scan.series and s.place.scan.series.visit)
    studies.pop(None, None)
    for number, own in enumerate(studies.values(), 1):
        sessions.setdefault(f"study{number}" if number > 1 else "", []).extend(own)
    return sessions


def joined(parts: Iterable[str]) -> str:
    return clean_name("_".join(dict.fromkeys(filter(None, parts))).strip("_"))


def _natural_order(scan: Named) -> list[list[str | int]]:
    pieces = (re.split(r"([0-9]+)", part) for part in scan.place.scan.relative.parts)
    return [[int(piece) if n % 2 else piece for n, piece in enumerate(own)] for own in pieces]


def _by_folder(scans: list[Named]) -> dict[str, list[Named]]:
    paths = [scan.place.scan.path for scan in scans]
    is_one_a_folder = (
        len({path.parent.name for path in paths}) == len(scans) > 1
        and len({path.name for path in paths}) == len({scan.contrast for scan in scans}) == 1
        and any(scan.place.below for scan in scans)
    )

    def stated(scan: Named) -> str:
        folder = scan.place.scan.path.parent.name
        is_visit = is_one_a_folder or re.fullmatch(r"ses-.+", folder)
        return scan.place.scan.entity("ses") or (folder if is_visit else "")

    sessions: dict[str, list[Named]] = {}
    for session, rivals in grouped(scans, stated).items():
        deeper = grouped(rivals, lambda scan: joined(filter(may_be_a_visit, scan.place.below)))
        sessions |= {joined([session, n * (len(deeper) > 1)]): own for n, own in deeper.items()}
    return sessions
