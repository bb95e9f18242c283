"""Checking all input scans, and planning what to write to a store (the prepared data set).

Planning runs before any job is queued, so that the user sees every problem at once.
"""

from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from srdbm_dist.config.records import write_record
from srdbm_dist.config.resume_keys import refuse_differences, settings_that_affect_results
from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import SPLITS, Split
from srdbm_dist.data.discovery.discover import discover_scans
from srdbm_dist.data.entries import ScanEntry, ScanListing
from srdbm_dist.data.manifest import WORKBOOKS, read_manifest
from srdbm_dist.data.preparation.identity_check import warn_of_wrong_subjects
from srdbm_dist.data.preparation.leakage_check import (
    MAX_READERS,
    compute_descriptor,
    warn_of_leakage,
)
from srdbm_dist.data.preparation.pairs import load_source_scan
from srdbm_dist.data.preparation.stored_scans import file_stamp, keep_stored_names
from srdbm_dist.data.splits import assign_splits
from srdbm_dist.data.store.contents import (
    CONTENTS,
    INDEX,
    MARKER,
    SHARDS,
    VOLUMES,
    ScanRecord,
    SkippedScan,
    Store,
    StoreMarker,
    scan_key,
)
from srdbm_dist.data.store.shards import shard_path
from srdbm_dist.data.store.volumes import create_root_group, read_finished_record, read_hr
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.io.formats import split_extension
from srdbm_dist.io.placeholder_files import check_not_placeholder
from srdbm_dist.io.scan import ScanError
from srdbm_dist.utils.console import log, show_progress, warn
from srdbm_dist.utils.files import check_output_folder, file_digest
from srdbm_dist.utils.system import usable_cores

FILES_PER_SCAN = 12  # roughly the inodes that a stored scan takes
MAX_KEY_LENGTH = 240  # characters in a scan's encoded id, which has to fit in a file name
MAX_PROBLEMS_LISTED = 200


class InputDigests(NamedTuple):
    """The hashes of a scan's input when it was checked, as `ScanRecord` describes them."""

    input_digest: str
    file_stamp: str


@dataclass(frozen=True)
class StorePlan:
    """The work needed to bring a store (the prepared data set) up to date with its input.

    Attributes:
        out: The absolute path of the store's folder.
        config: The settings to prepare the scans with.
        entries: The whole cohort, sorted by id, each scan with its split.
        inputs: The hashes of each scan's input, by scan id.
        pending: The scans that have to be written, because they are new, changed or incomplete.
        skipped: The scans that `input.skip_bad` left out.
        changed: The pending scans that are new or changed. The others have only lost files.
        remarks: Doubts about who each scan is of, for the report, by scan id.
    """

    out: Path
    config: Config
    entries: list[ScanEntry]
    inputs: dict[str, InputDigests]
    pending: list[ScanEntry]
    skipped: list[SkippedScan]
    changed: list[ScanEntry]
    remarks: dict[str, list[str]] = field(default_factory=dict)

    @property
    def is_complete(self) -> bool:
        """Whether the store is finished and has exactly the planned scans, so no work is left."""
        if self.pending or not all(
            (self.out / f).exists() for f in (CONTENTS, f"{SHARDS}/{INDEX}")
        ):
            return False
        contents = Store.open(self.out).contents
        listed = {scan.id for scan in contents.scans}
        return listed == {entry.id for entry in self.entries} and contents.skipped == self.skipped

    def matches(self, entry: ScanEntry, record: ScanRecord) -> bool:
        """Return whether a stored record has a planned scan's input, subject and split."""
        planned = self.inputs[entry.id].input_digest, entry.subject, entry.split
        return (record.input_digest, record.subject, record.split) == planned

    def check_settings(self) -> None:
        """Raise `UserError` if the folder has been started with other settings than the plan's."""
        _check_folder(self.out, self.config)

    def recheck(self) -> None:
        """Check that no other command has changed the store in a way that conflicts with the plan.

        Raises:
            UserError: The store now has other settings, a scan that the plan lacks, a scan in
                another split, or other voxels for a scan that the plan would keep.
        """
        planned, pending = {scan_key(entry.id) for entry in self.entries}, set(self.pending)
        conflicts = [
            unquote(key)
            for key in _check_folder(self.out, self.config)
            if key not in planned and (self.out / VOLUMES / key).exists()
        ]
        for entry in self.entries:
            record = read_finished_record(self.out, entry.id)
            if entry in pending:
                fits = record is None or record.split == entry.split
            else:
                fits = record is not None and self.matches(entry, record)
            if not fits:
                conflicts.append(entry.id)
        if conflicts:
            raise UserError(
                f"Another command has changed these scans in {self.out} since this command checked "
                f"them: {', '.join(conflicts[:10])}. Run this command again."
            )

    def claim(self) -> None:
        """Record the plan's settings and scans in the store's folder.

        A store that only gains scans stays readable, with its old table of contents. A store in
        which a scan will be rewritten is marked as unfinished.
        """
        keys = [scan_key(entry.id) for entry in self.entries]
        additions: dict[str, int] = {}
        if (self.out / MARKER).exists():
            earlier = StoreMarker.read(self.out)
            number, known = max(earlier.additions.values(), default=0) + 1, set(earlier.keys)
            numbers = {k: earlier.additions.get(k, 0) if k in known else number for k in keys}
            additions = {key: number for key, number in numbers.items() if number}
        marker = {"settings": _store_settings(self.config), "keys": keys}
        write_record(self.out / MARKER, marker | {"additions": additions})
        create_root_group(self.out)
        if not self._only_adds_scans():
            (self.out / CONTENTS).unlink(missing_ok=True)

    def _only_adds_scans(self) -> bool:
        """Return whether the store is finished, and the plan adds to its scans and changes none."""
        if not Store.is_finished(self.out):
            return False
        listed = {scan.id for scan in Store.open(self.out).contents.scans}
        planned = {entry.id for entry in self.entries}
        return listed < planned and listed.isdisjoint(entry.id for entry in self.pending)


@dataclass(frozen=True, eq=False)
class _CheckedScan:
    """A scan that passed the checks, with its state in the store.

    Attributes:
        entry: The scan's subject, session and files.
        voxel_digest: A hash of the HR voxels, which identifies duplicate scans.
        inputs: The hashes of the scan's input.
        stored: The store's record with the scan's id, if there is one.
        is_unchanged: Whether the stored scan was made from the same input.
        has_all_files: Whether the store has the scan's record and, for a training scan, its shard.
        descriptor: The descriptor for the leakage check, or None if the scan was not read.
    """

    entry: ScanEntry
    voxel_digest: str
    inputs: InputDigests
    stored: ScanRecord | None
    is_unchanged: bool
    has_all_files: bool
    descriptor: np.ndarray | None = None

    def planned_entry(self, splits: dict[str, Split]) -> ScanEntry:
        """Return the scan's entry with its split. A stored scan keeps its subject and split."""
        if self.stored:
            return replace(self.entry, subject=self.stored.subject, split=self.stored.split)
        return replace(self.entry, split=splits[self.entry.subject])

    def load_descriptor(self, out: Path) -> np.ndarray:
        """Return the scan's descriptor for the leakage check, reading the store if necessary."""
        if self.descriptor is not None:
            return self.descriptor
        assert self.stored
        return compute_descriptor(*read_hr(out, self.stored))


def plan_store(source: Path, out: Path, config: Config) -> StorePlan:
    """Check every scan of a folder or manifest, assign splits, and plan what the store needs.

    Every file is hashed, and every scan that is not already stored unchanged is decoded. No scan is
    written.

    Args:
        source: A folder of scans, or a manifest.
        out: The folder of the store (the prepared data set), which may exist already.
        config: The settings, of which the seed, `input.*` and `data.*` are used.

    Raises:
        UserError: The input is ambiguous or unusable, or conflicts with what `out` holds. Problems
            with scans are listed together.
    """
    if config.input.volume == "all":
        raise UserError("input.volume=all is only for `srdbm predict`. Choose a volume's number.")
    known_keys = _check_folder(out, config)
    finished = _read_verified_records(out)
    listing = _list_input(source, config)
    if source.is_dir():
        log.info("%s", listing.summary)
        keep_stored_names(listing, known_keys, out, config)
    warn(listing.warnings)
    if listing.questions:
        raise UserError(
            f"{source} can be read in several ways:{bullets(listing.mistakes)}\nOr add "
            "--write-manifest FILE to `srdbm prepare`, correct that file, and give it instead."
        )
    _check_ids(listing)
    checked = _check_scans(listing, out, config, is_from_folder=source.is_dir())
    if config.input.skip_bad:
        checked = _drop_duplicates(checked, listing)
    splits = assign_splits(
        (scan.entry.subject for scan in checked),
        _fixed_splits(listing, checked, finished, out),
        config.data.split,
        config.split_seed,
    )
    _check_duplicates(checked, splits, listing)
    _check_none_vanished(known_keys, checked, listing, out)
    problems = [] if config.input.skip_bad else [error for _, error in listing.unusable]
    if not problems and not listing.mistakes:
        _check_no_split_is_empty(splits, config, listing)
    if problems or listing.mistakes:
        can_skip = problems and checked
        hint = "\nTo leave unusable scans out instead, add input.skip_bad=true." if can_skip else ""
        listed = bullets([*listing.mistakes, *problems], MAX_PROBLEMS_LISTED)
        raise UserError(f"{source} cannot be prepared:{listed}{hint}")

    for _, error in listing.unusable:
        log.warning("Skipping %s", error)
    entries = {scan: scan.planned_entry(splits) for scan in checked}
    earlier_inputs = {record.id: record.input_digest for record in finished}
    changed = [
        entry
        for scan, entry in entries.items()
        if not scan.is_unchanged and earlier_inputs.get(entry.id) != scan.inputs.input_digest
    ]
    remarks = {}
    if not all(scan.is_unchanged for scan in checked):
        descriptors = {entry: scan.load_descriptor(out) for scan, entry in entries.items()}
        remarks = warn_of_leakage(descriptors)
        for name, doubts in warn_of_wrong_subjects(descriptors).items():
            remarks.setdefault(name, []).extend(doubts)
    return StorePlan(
        out.absolute(),
        config,
        entries=sorted(entries.values(), key=lambda entry: entry.id),
        inputs={scan.entry.id: scan.inputs for scan in checked},
        pending=[
            entry
            for scan, entry in entries.items()
            if not (scan.is_unchanged and scan.has_all_files)
        ],
        skipped=[SkippedScan(id=name, cause=error.cause) for name, error in listing.unusable],
        changed=changed,
        remarks=remarks,
    )


def _check_folder(out: Path, config: Config) -> list[str]:
    """Refuse a folder with other files or settings, and return the keys of its planned scans."""
    check_output_folder(out, MARKER, (CONTENTS, VOLUMES, SHARDS, "report.html"))
    if not (out / MARKER).exists():
        return []
    marker = StoreMarker.read(out)
    before, now = marker.settings, _store_settings(config)
    if config.data.seed is not None:  # so that a refusal names the key that the user gave
        before["data.seed"], now["data.seed"] = before["seed"], now.pop("seed")
    refuse_differences(out, before, now)
    return marker.keys


def _read_verified_records(out: Path) -> list[ScanRecord]:
    """Return the records of a finished store, after checking them against their Zarr groups.

    `store.json` is rebuilt from the groups, which would give a damaged record a valid checksum.
    """
    if not Store.is_finished(out):
        return []
    store = Store.open(out)
    store.compare_with_groups()
    return store.contents.scans


def _store_settings(config: Config) -> dict[str, object]:
    """Return the settings that determine a store's contents, and so must not change later."""
    return {"seed": config.split_seed} | settings_that_affect_results(config, "data")


def _list_input(source: Path, config: Config) -> ScanListing:
    """List the scans of a folder or a manifest, and refuse any other kind of input."""
    if source.is_dir():
        return discover_scans(source, config.input)
    if source.suffix.lower() not in WORKBOOKS:  # workbooks would be mistaken for archives
        check_not_placeholder(source)
    if not source.exists():
        raise UserError(f"{source} does not exist. Give a folder of scans or a manifest.")
    if split_extension(source)[1]:
        raise UserError(f"{source} is a single scan. Give its folder, or a manifest.")
    return read_manifest(source, config.input)


def _check_ids(listing: ScanListing) -> None:
    """Add an error to the listing for each scan id that is repeated or too long for a file name."""
    for name, count in Counter(entry.id for entry in listing.entries).items():
        if count > 1:
            listing.mistakes.append(
                f"{name} is listed {count} times. Remove the repeats, or give each a session."
            )
    for entry in [e for e in listing.entries if len(scan_key(e.id)) > MAX_KEY_LENGTH]:
        listing.mistakes.append(f"The id {entry.id} is too long for a file name. Shorten it.")
        listing.entries.remove(entry)


def _check_scans(
    listing: ScanListing, out: Path, config: Config, *, is_from_folder: bool
) -> list[_CheckedScan]:
    """Read and check the listed scans in threads, and return the usable scans.

    A scan that is stored and whose files are unchanged is not decoded again. Unusable scans are
    added to `listing.unusable`.

    Args:
        listing: The scans to check.
        out: The store's folder.
        config: The settings.
        is_from_folder: Whether the scans were found by searching a folder. A new file that looks
            like a segmentation then counts as unusable. In a manifest, it only gets a warning.
    """
    hash_file = cache(file_digest)

    def check(entry: ScanEntry) -> _CheckedScan | ScanError:
        stored = read_finished_record(out, entry.id)
        has_all_files = stored is not None and (
            stored.split != "train" or shard_path(out, stored).exists()
        )
        stamp = file_stamp(entry, config, hash_file)
        if stored and stamp and stored.file_stamp == stamp:
            inputs = InputDigests(stored.input_digest, stamp)
            return _CheckedScan(entry, stored.voxel_digest, inputs, stored, True, has_all_files)
        try:
            source = load_source_scan(entry, config)
        except ScanError as error:
            return error.with_traceback(None)  # the traceback's frames hold the voxels
        is_unchanged = stored is not None and stored.input_digest == source.input_digest
        if source.is_label_map and not stored:
            cause = "it is a label map or a mask, by its voxels"
            if is_from_folder:
                cure = "Choose the scans with input.match. If it is one, list it in a manifest."
                return ScanError(entry.path, cause, cure)
            log.warning("%s: %s. Check the manifest's path column.", entry.path, cause)
        descriptor = compute_descriptor(source.hr, source.mask)
        inputs = InputDigests(source.input_digest, stamp)
        return _CheckedScan(
            entry, source.voxel_digest, inputs, stored, is_unchanged, has_all_files, descriptor
        )

    checked = []
    total = len(listing.entries)
    with (
        ThreadPoolExecutor(min(MAX_READERS, usable_cores())) as pool,
        show_progress("Checking") as show,
    ):
        for number, result in enumerate(pool.map(check, listing.entries)):
            if isinstance(result, ScanError):
                listing.unusable.append((listing.entries[number].id, result))
            else:
                checked.append(result)
            show((number + 1) / total, f"{number + 1} of {total} scans")
    return checked


def _drop_duplicates(checked: list[_CheckedScan], listing: ScanListing) -> list[_CheckedScan]:
    """Keep one of each set of identical scans, preferring a stored scan, and record the rest."""
    first: dict[str, _CheckedScan] = {}
    for scan in sorted(checked, key=lambda scan: scan.stored is None):
        original = first.setdefault(scan.voxel_digest, scan)
        if original is not scan:
            cause = f"it is the same scan as {original.entry.id}"
            listing.unusable.append((scan.entry.id, ScanError(scan.entry.path, cause, "")))
    return list(first.values())


def _fixed_splits(
    listing: ScanListing, checked: list[_CheckedScan], finished: list[ScanRecord], out: Path
) -> dict[str, Split]:
    """Return the splits that the input or the existing store has already fixed, by subject.

    An error is added to the listing for a subject who is given two splits, or a split other than
    the stored one. `finished` holds the records in `store.json`, which keep the split of a scan
    whose volumes were deleted in order to rebuild them.
    """
    given: dict[str, set[Split]] = defaultdict(set)
    for entry in listing.entries:
        if entry.split:
            given[entry.subject].add(entry.split)
    stored = {scan.entry.subject: scan.stored.split for scan in checked if scan.stored}
    for subject, splits in given.items():
        if len(splits) > 1:
            listing.mistakes.append(
                f"Subject {subject} is in two splits ({' and '.join(sorted(splits))}). "
                "Put all of a subject's scans in one."
            )
        elif subject in stored and {stored[subject]} != splits:
            listing.mistakes.append(
                f"Subject {subject} is in the {stored[subject]} split of {out}, and cannot move "
                f"to {min(splits)}. Keep its split, or choose another --out."
            )
    subjects = {scan.entry.subject for scan in checked}
    earlier = {record.subject: record.split for record in finished if record.subject in subjects}
    return earlier | {subject: min(splits) for subject, splits in given.items()} | stored


def _check_duplicates(
    checked: list[_CheckedScan], splits: dict[str, Split], listing: ScanListing
) -> None:
    """Add an error to the listing for identical scans in two splits, or warn if in one split."""
    first: dict[str, ScanEntry] = {}
    for scan in checked:
        entry, original = scan.entry, first.setdefault(scan.voxel_digest, scan.entry)
        if splits[entry.subject] != splits[original.subject]:
            listing.mistakes.append(
                f"{original.path} ({original.id}, {splits[original.subject]}) and {entry.path} "
                f"({entry.id}, {splits[entry.subject]}) are one identical scan in two splits. "
                "Remove one."
            )
        elif original is not entry:
            log.warning("%s and %s are the same scan.", original.id, entry.id)


def _check_none_vanished(
    known_keys: list[str], checked: list[_CheckedScan], listing: ScanListing, out: Path
) -> None:
    """Add an error to the listing if the store holds scans that the input no longer provides."""
    listed = {scan_key(entry.id) for entry in listing.entries}
    usable = {scan_key(scan.entry.id) for scan in checked}
    lost = [key for key in known_keys if key not in usable and (out / VOLUMES / key).exists()]
    if lost:
        what = "can no longer be read" if set(lost) <= listed else "are not in this input"
        listing.mistakes.append(
            f"{out} holds scans that {what}: {', '.join(lost[:10])}. A store only grows: "
            "list them too, or choose another --out."
        )


def _check_no_split_is_empty(
    splits: dict[str, Split], config: Config, listing: ScanListing
) -> None:
    """Add an error to the listing if the train or test split has a share but no subjects."""
    for split, share in zip(SPLITS, config.data.split, strict=True):
        if share and split != "val" and split not in splits.values():
            listing.mistakes.append(
                f"The {split} split is empty, with {len(splits)} usable subjects in all. Add "
                "subjects to it or, for a store without it, give it a share of 0 in data.split."
            )
