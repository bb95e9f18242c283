"""A stored scan keeps its subject and its id, however its folder is read later.

Knowing, without reading them, that an entry's files are those that were stored.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from srdbm_dist.config.schema import Config
from srdbm_dist.data.entries import Entry, Listing
from srdbm_dist.data.preparation.pairs import load_source
from srdbm_dist.data.store.contents import ScanRecord
from srdbm_dist.data.store.volumes import finished_record
from srdbm_dist.errors import bullets
from srdbm_dist.io.formats import files_of, placement_file
from srdbm_dist.io.scan import ScanError
from srdbm_dist.utils.files import json_digest
from srdbm_dist.utils.grouping import grouped


def keep_stored_names(listing: Listing, keys: Sequence[str], out: Path, config: Config) -> None:
    """Also withdraws the questions, if they concern only scans that are in the store already."""
    entries = [*listing.entries, *listing.unsettled]
    ids, listed = set(map(unquote, keys)), {entry.id for entry in entries}
    if ids <= listed and not listing.questions:
        return
    records = {r.id: r for r in (finished_record(out, each) for each in sorted(ids)) if r}
    stored = {entry: records[entry.id] for entry in entries if entry.id in records}
    stored |= _recognised(
        [entry for entry in entries if entry not in stored],
        [record for record in records.values() if record.id not in listed],
        config,
    )
    if listing.unsettled and all(entry in stored for entry in listing.unsettled):
        listing.warnings.append(
            f"{out} is kept as it is, but its folder is unclear. For a store that follows your "
            f"answer, choose another --out:{bullets(listing.questions[:1])}"
        )
        listing.mistakes = [text for text in listing.mistakes if text not in listing.questions]
        listing.entries, listing.unsettled, listing.questions = entries, {}, []
    _warn_of_other_people(stored, out, listing)
    subjects = {entry.subject: record.subject for entry, record in stored.items()}

    def renamed(entry: Entry) -> Entry:
        if record := stored.get(entry):
            session = record.id.removeprefix(record.subject).removeprefix("_")
            split = entry.split if entry.id == record.id else record.split
            return replace(entry, subject=record.subject, session=session, split=split)
        new = replace(entry, subject=subjects.get(entry.subject, entry.subject))
        return replace(new, session=entry.id) if new.id in records else new

    listing.entries = [renamed(entry) for entry in listing.entries]


def _recognised(
    entries: list[Entry], records: list[ScanRecord], config: Config
) -> dict[Entry, ScanRecord]:
    """By their files if those are untouched, and else by their voxels."""

    def voxel_digest(entry: Entry) -> str:
        try:
            return load_source(entry, config).voxel_digest
        except ScanError:
            return ""

    found = _paired(entries, records, lambda entry: file_stamp(entry, config), "file_stamp")
    known = {record.id for record in found.values()}
    others = [entry for entry in entries if entry not in found]
    left = [record for record in records if record.id not in known]
    return found | _paired(others, left, voxel_digest, "voxel_digest")


def _paired(
    entries: list[Entry], records: list[ScanRecord], mark: Callable[[Entry], str], field: str
) -> dict[Entry, ScanRecord]:
    ours = grouped(entries if records else [], mark)
    return {
        ours[value][0]: own[0]
        for value, own in grouped(records, lambda record: getattr(record, field)).items()
        if len(own) == len(ours.get(value, ())) == 1
    }


def _warn_of_other_people(stored: dict[Entry, ScanRecord], out: Path, listing: Listing) -> None:
    pairs = {(entry.subject, record.subject) for entry, record in stored.items()}
    now, before = ({pair[side] for pair in pairs} for side in (0, 1))
    if len(now) == len(before) == len(pairs):
        return
    splits = grouped(stored.items(), lambda item: item[0].subject)
    leaked = [name for name, own in splits.items() if len({r.split for _, r in own}) > 1]
    listing.warnings.append(
        f"{out} keeps its {len(before)} subjects and their splits, but those scans now read as "
        f"{len(now)} people{f', of whom {len(leaked)} are in two splits' * bool(leaked)}. For a "
        "sound study, prepare a new store with another --out."
    )


def file_stamp(entry: Entry, config: Config) -> str:
    files: list[Path] = []
    for path in filter(None, (entry.path, entry.mask, entry.lr)):
        if path.is_dir():
            files += sorted(path.rglob("*"))
        elif path.exists():
            files += filter(None, (*files_of(path).values(), placement_file(path)))
    stats = [
        (file.name, stat.st_size, stat.st_mtime_ns)
        for file in files
        if file.is_file()
        for stat in [file.stat()]
    ]
    return json_digest(
        [stats, entry.series, config.input.series, config.input.pick, config.input.volume]
    )
