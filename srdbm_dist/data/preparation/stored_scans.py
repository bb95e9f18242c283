"""Matching input scans to the scans that a store (the prepared data set) already holds.

A stored scan keeps its subject and its id, even if its folder is interpreted differently later. A
hash of the input files shows that the input is unchanged without decoding the voxels.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from urllib.parse import unquote

from srdbm_dist.config.schema import Config
from srdbm_dist.data.entries import ScanEntry, ScanListing
from srdbm_dist.data.preparation.pairs import load_source_scan
from srdbm_dist.data.store.contents import ScanRecord
from srdbm_dist.data.store.volumes import read_finished_record
from srdbm_dist.errors import bullets
from srdbm_dist.io.reader import files_read_for
from srdbm_dist.io.scan import ScanError
from srdbm_dist.utils.files import file_digest, json_digest
from srdbm_dist.utils.grouping import group_by


def keep_stored_names(listing: ScanListing, keys: Sequence[str], out: Path, config: Config) -> None:
    """Give the listed scans that a store already holds their stored subjects and ids.

    New scans of a stored subject get that subject's stored id. The listing's questions are
    withdrawn if they concern only scans that are in the store already.

    Args:
        listing: The scans found in a folder. The listing is changed in place.
        keys: The percent-encoded ids of the scans that the store was last planned with.
        out: The folder of the store (the prepared data set).
        config: The settings for reading scans.
    """
    entries = [*listing.entries, *listing.unsettled]
    ids, listed = set(map(unquote, keys)), {entry.id for entry in entries}
    if ids <= listed and not listing.questions:
        return
    records = {
        r.id: r for r in (read_finished_record(out, scan_id) for scan_id in sorted(ids)) if r
    }
    stored = {entry: records[entry.id] for entry in entries if entry.id in records}
    stored |= _match_to_records(
        [entry for entry in entries if entry not in stored],
        [record for record in records.values() if record.id not in listed],
        config,
    )
    if listing.unsettled and all(entry in stored for entry in listing.unsettled):
        listing.warnings.append(
            f"{out} is kept as it is, but the input folder is ambiguous. For a store that follows "
            f"your answer, choose another --out:{bullets(listing.questions[:1])}"
        )
        listing.mistakes = [text for text in listing.mistakes if text not in listing.questions]
        listing.entries, listing.unsettled, listing.questions = entries, {}, []
    _warn_of_regrouped_subjects(stored, out, listing)
    subjects = {entry.subject: record.subject for entry, record in stored.items()}

    def rename(entry: ScanEntry) -> ScanEntry:
        if record := stored.get(entry):
            session = record.id.removeprefix(record.subject).removeprefix("_")
            split = entry.split if entry.id == record.id else record.split
            return replace(entry, subject=record.subject, session=session, split=split)
        new = replace(entry, subject=subjects.get(entry.subject, entry.subject))
        return replace(new, session=entry.id) if new.id in records else new

    listing.entries = [rename(entry) for entry in listing.entries]


def _match_to_records(
    entries: list[ScanEntry], records: list[ScanRecord], config: Config
) -> dict[ScanEntry, ScanRecord]:
    """Match scans to stored records by their file stamps or, failing that, by their voxels."""

    def voxel_digest(entry: ScanEntry) -> str:
        try:
            return load_source_scan(entry, config).voxel_digest
        except ScanError:
            return ""

    stamp = partial(file_stamp, config=config, hash_file=cache(file_digest))
    matched = _match_uniquely(entries, records, stamp, "file_stamp")
    known = {record.id for record in matched.values()}
    unmatched_entries = [entry for entry in entries if entry not in matched]
    unmatched_records = [record for record in records if record.id not in known]
    return matched | _match_uniquely(
        unmatched_entries, unmatched_records, voxel_digest, "voxel_digest"
    )


def _match_uniquely(
    entries: list[ScanEntry],
    records: list[ScanRecord],
    compute_value: Callable[[ScanEntry], str],
    field: str,
) -> dict[ScanEntry, ScanRecord]:
    """Match scans to records by a value, where exactly one scan and one record have that value.

    Args:
        entries: The scans to match.
        records: The stored records to match them to.
        compute_value: Computes a scan's value. It is not called if there are no records.
        field: The name of the record's field that holds the value.
    """
    entries_by_value = group_by(entries if records else [], compute_value)
    return {
        entries_by_value[value][0]: matching_records[0]
        for value, matching_records in group_by(
            records, lambda record: getattr(record, field)
        ).items()
        if value and len(matching_records) == len(entries_by_value.get(value, ())) == 1
    }


def _warn_of_regrouped_subjects(
    stored: dict[ScanEntry, ScanRecord], out: Path, listing: ScanListing
) -> None:
    """Add a warning to the listing if the stored scans now group into different subjects."""
    pairs = {(entry.subject, record.subject) for entry, record in stored.items()}
    now, before = ({pair[side] for pair in pairs} for side in (0, 1))
    if len(now) == len(before) == len(pairs):
        return
    by_subject = group_by(stored.items(), lambda item: item[0].subject)
    leaked = [name for name, items in by_subject.items() if len({r.split for _, r in items}) > 1]
    leak_note = f", of whom {len(leaked)} are in two splits" if leaked else ""
    listing.warnings.append(
        f"{out} keeps its {len(before)} subjects and their splits, but those scans now read as "
        f"{len(now)} people{leak_note}. For a sound study, prepare a new store with another --out."
    )


def file_stamp(
    entry: ScanEntry, config: Config, hash_file: Callable[[Path], str] = file_digest
) -> str:
    """Return a hash of the names and contents of a scan's input files.

    The hash also covers the settings that select a series or a volume from the files. An unchanged
    stamp shows, without decoding any voxels, that a stored scan is up to date. Sizes and dates
    cannot show that, because archives and copying tools set the dates.

    Args:
        entry: The scan's files.
        config: The settings.
        hash_file: Hashes one file. A cached function saves work if scans share a DICOM folder.

    Returns:
        The hash, or "" if a file cannot be read.
    """
    try:
        files = [
            path and [(file.name, hash_file(file)) for file in files_read_for(path)]
            for path in (entry.path, entry.mask, entry.lr)
        ]
    except OSError:  # reading the scan explains the problem, if the file is one that it needs
        return ""
    options = config.input
    selection = [entry.series, options.series, options.pick, options.volume, options.slab]
    return json_digest([files, *selection])
