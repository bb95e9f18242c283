"""The last net: a warning of scans in different splits that look like one head."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from srdbm_dist.console import log
from srdbm_dist.prepare.entries import Entry
from srdbm_dist.prepare.likeness import find_lookalikes

_MOST_LISTED = 10


def warn_of_lookalikes(sketches: Mapping[Entry, np.ndarray]) -> dict[str, list[str]]:
    """Returns the remarks for the report, by id."""
    scans, remarks, lines = list(sketches), defaultdict(list), []
    splits = [str(scan.split) for scan in scans]
    for first, second, _ in find_lookalikes(list(sketches.values()), splits):
        one, other = scans[first], scans[second]
        lines.append(" and ".join(f"{s.path} ({s.id}, {s.split})" for s in (one, other)))
        for scan, twin in ((one, other), (other, one)):
            remarks[scan.id].append(f"it looks like the same head as {twin.id}, in {twin.split}")
    if lines:
        more = len(lines[_MOST_LISTED:])
        log.warning(
            "Scans in different splits look like one head, which would flatter every score. If "
            "they are, make them one subject, by input.subject or a manifest, in a new store: %s",
            "; ".join(lines[:_MOST_LISTED]) + f"; and {more} more" * bool(more),
        )
    return dict(remarks)
