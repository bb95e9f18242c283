"""Checking the subjects that were read from names against the images, in both directions.

Names can put several people under one subject, or one person under several. `leakage_check` covers
the second fault where it crosses splits. This module covers the rest.
"""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from srdbm_dist.config.schema import Config
from srdbm_dist.data.discovery.name_parsing import parse_name
from srdbm_dist.data.entries import ScanEntry
from srdbm_dist.data.preparation.leakage_check import (
    MAX_READERS,
    MIN_SIMILARITY,
    coarse_descriptors,
    compute_descriptor,
    join_first_few,
    similarity,
)
from srdbm_dist.data.preparation.pairs import load_source_scan
from srdbm_dist.data.store.contents import VOLUMES
from srdbm_dist.io.formats import split_extension
from srdbm_dist.io.scan import ScanError
from srdbm_dist.utils.console import log, show_progress
from srdbm_dist.utils.grouping import group_by
from srdbm_dist.utils.system import usable_cores

# The brains of different people reach a similarity of 0.77, and simulated rescans at least 0.94.
_MIN_SAME_PERSON_SIMILARITY = 0.8
_PAIRS_TRIED = 300

Pairs = list[tuple[ScanEntry, ScanEntry]]


def check_listed_subjects(entries: Sequence[ScanEntry], config: Config) -> None:
    """Read some scans, and log warnings if their images contradict their subjects.

    Scans that cannot be read are left out, because preparing them will report the cause.
    """

    def describe(entry: ScanEntry) -> np.ndarray | None:
        try:
            source = load_source_scan(entry, config)
        except ScanError:
            return None
        return compute_descriptor(source.hr, source.mask)

    descriptors = {}
    with (
        ThreadPoolExecutor(min(MAX_READERS, usable_cores())) as pool,
        show_progress("Comparing the images") as show,
    ):
        for number, descriptor in enumerate(pool.map(describe, entries)):
            if descriptor is not None:
                # Without their splits, all subjects are compared with each other.
                descriptors[replace(entries[number], split=None)] = descriptor
            show((number + 1) / len(entries), f"{number + 1} of {len(entries)} scans")
    warn_of_wrong_subjects(descriptors)


def warn_of_wrong_subjects(descriptors: Mapping[ScanEntry, np.ndarray]) -> dict[str, list[str]]:
    """Log warnings if one subject's scans look like two people, or two subjects like one person.

    Subjects in different splits are not compared, because `warn_of_leakage` does that.

    Args:
        descriptors: The result of `compute_descriptor` for each scan.

    Returns:
        Remarks for the store's report, by the id of each scan concerned.
    """
    unlike = _find_unlike_scans_of_one_subject(descriptors)
    alike = _find_like_scans_of_two_subjects(descriptors)
    if unlike:
        log.warning(
            "Some scans count as one subject, but look like different people. A different contrast "
            "or field of view can also cause that. If they are different people, separate them "
            "with input.subject or a manifest: %s",
            _format_pairs(unlike),
        )
    if alike:
        log.warning(
            "Some scans count as different subjects, but look like one head. If they are of one "
            "person, make them one subject with input.subject or a manifest: %s",
            _format_pairs(alike),
        )
    remarks = [
        (other.id, f"it looks like a different person from {one.id}") for one, other in unlike
    ]
    remarks += [(other.id, f"it looks like the same head as {one.id}") for one, other in alike]
    by_scan = group_by(remarks, lambda remark: remark[0])
    return {name: [text for _, text in found] for name, found in by_scan.items()}


def _find_unlike_scans_of_one_subject(descriptors: Mapping[ScanEntry, np.ndarray]) -> Pairs:
    """Return each scan that is unlike its subject's first scan of the same named contrast."""

    def named_contrast(entry: ScanEntry) -> str:
        names = (split_extension(entry.path)[0], entry.session, entry.path.parent.name)
        return next(filter(None, (parse_name(name).contrast for name in names)), "")

    # A stored scan that the input does not list has lost its file's name, and so its contrast.
    listed = {e.subject: named_contrast(e) for e in descriptors if e.path.parent.name != VOLUMES}

    def subject_and_contrast(entry: ScanEntry) -> tuple[str, str]:
        assumed = listed.get(entry.subject, "") if entry.path.parent.name == VOLUMES else ""
        return entry.subject, named_contrast(entry) or assumed

    return [
        (first, other)
        for first, *others in group_by(descriptors, subject_and_contrast).values()
        for other in others
        # A similarity of 0 means that the scans are too thin or too plain to be compared.
        if 0 < similarity(descriptors[first], descriptors[other]) < _MIN_SAME_PERSON_SIMILARITY
    ]


def _find_like_scans_of_two_subjects(descriptors: Mapping[ScanEntry, np.ndarray]) -> Pairs:
    """Return the scans of different subjects that look like one head.

    Alignment is slow, so only the 300 pairs that are most similar without it are compared.
    """
    scans = list(descriptors)
    if len(scans) < 2:
        return []
    coarse = coarse_descriptors(list(descriptors.values()))
    subjects = np.array([scan.subject for scan in scans])
    splits = np.array([str(scan.split) for scan in scans])
    nearest = []
    for one in range(1, len(scans)):
        is_comparable = (subjects[:one] != subjects[one]) & (splits[:one] == splits[one])
        correlations = np.abs(coarse[:one] @ coarse[one]) * is_comparable
        nearest += [(correlations[other], other, one) for other in correlations.argsort()[-3:]]
    return [
        (scans[one], scans[other])
        for correlation, one, other in sorted(nearest, reverse=True)[:_PAIRS_TRIED]
        if correlation
        and similarity(descriptors[scans[one]], descriptors[scans[other]]) >= MIN_SIMILARITY
    ]


def _format_pairs(pairs: Pairs) -> str:
    """List the first few pairs of scans by path and subject, on one line."""
    lines = [" and ".join(f"{scan.path} ({scan.subject})" for scan in pair) for pair in pairs]
    return join_first_few(lines)
