"""Checks a whole input, and decides what a store needs, before any job is queued."""

from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from srdbm_dist.config.resume_keys import deciding_settings, refuse_differences
from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import SPLITS, Split
from srdbm_dist.data.discovery.discover import discover
from srdbm_dist.data.entries import Entry, Listing
from srdbm_dist.data.manifest import WORKBOOKS, read_manifest
from srdbm_dist.data.preparation.leakage_check import sketch, warn_of_lookalikes
from srdbm_dist.data.preparation.pairs import load_source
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
    key_of,
)
from srdbm_dist.data.store.shards import shard_path
from srdbm_dist.data.store.volumes import create_root, finished_record, read_hr
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.io.formats import split_extension
from srdbm_dist.io.placeholder_files import check_is_itself
from srdbm_dist.io.scan import ScanError
from srdbm_dist.utils.console import log, progress, warn
from srdbm_dist.utils.files import check_output_folder, read_json, write_json
from srdbm_dist.utils.system import usable_cores

FILES_PER_SCAN = 12
MOST_READERS = 4  # this runs on a login node, which others share
LONGEST_KEY = 240
MOST_PROBLEMS_LISTED = 200


@dataclass(frozen=True)
class Plan:
    """`entries` is the whole cohort, each with its split; `pending` is what is not yet stored."""

    out: Path
    config: Config
    entries: list[Entry]
    pending: list[Entry]
    skipped: list[SkippedScan]
    changes_scans: bool  # false if the work only rebuilds files that were lost
    remarks: dict[str, list[str]] = field(default_factory=dict)  # for the report, by id

    @property
    def is_complete(self) -> bool:
        if self.pending or not all(
            (self.out / f).exists() for f in (CONTENTS, f"{SHARDS}/{INDEX}")
        ):
            return False
        contents = Store.open(self.out).contents
        listed = {scan.id for scan in contents.scans}
        return listed == {entry.id for entry in self.entries} and contents.skipped == self.skipped

    def claim(self) -> None:
        write_json(
            self.out / MARKER,
            {"settings": _settings(self.config), "keys": [key_of(e.id) for e in self.entries]},
        )
        create_root(self.out)
        (self.out / CONTENTS).unlink(missing_ok=True)  # nobody may read a store while it changes


@dataclass(frozen=True, eq=False)
class _Checked:
    entry: Entry
    voxel_digest: str
    stored: ScanRecord | None
    is_same: bool
    is_whole: bool
    sketch: np.ndarray | None = None  # if it was read

    def sketched(self, out: Path) -> np.ndarray:
        if self.sketch is not None:
            return self.sketch
        assert self.stored
        return sketch(*read_hr(out, self.stored))


def plan_store(source: Path, out: Path, config: Config) -> Plan:
    """Reads every scan that is not already stored, and refuses with all problems at once."""
    check_output_folder(out, MARKER, (CONTENTS, VOLUMES, SHARDS, "report.html"))
    known_keys = []
    if (out / MARKER).exists():
        marker = read_json(out / MARKER)
        before, now = marker["settings"], _settings(config)
        if config.data.seed is not None:  # name the key that was given
            before["data.seed"], now["data.seed"] = before["seed"], now.pop("seed")
        refuse_differences(out, before, now)
        known_keys = marker["keys"]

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
    checked = _check_scans(listing, out, config, is_found=source.is_dir())
    if config.input.skip_bad:
        checked = _without_duplicates(checked, listing)
    splits = assign_splits(
        (scan.entry.subject for scan in checked),
        _fixed_splits(listing, checked, out),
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
        listed = bullets([*listing.mistakes, *problems], MOST_PROBLEMS_LISTED)
        raise UserError(f"{source} cannot be prepared:{listed}{hint}")

    for _, error in listing.unusable:
        log.warning("Skipping %s", error)
    entries = {scan: replace(scan.entry, split=splits[scan.entry.subject]) for scan in checked}
    changes_scans, remarks = not all(scan.is_same for scan in checked), {}
    if changes_scans and len(set(splits.values())) > 1:
        remarks = warn_of_lookalikes({e: scan.sketched(out) for scan, e in entries.items()})
    return Plan(
        out.absolute(),
        config,
        entries=sorted(entries.values(), key=lambda entry: entry.id),
        pending=[entry for scan, entry in entries.items() if not (scan.is_same and scan.is_whole)],
        skipped=[SkippedScan(id=name, cause=error.cause) for name, error in listing.unusable],
        changes_scans=changes_scans,
        remarks=remarks,
    )


def _settings(config: Config) -> dict[str, object]:
    return {"seed": config.split_seed} | deciding_settings(config, "data")


def _list_input(source: Path, config: Config) -> Listing:
    if source.is_dir():
        return discover(source, config.input)
    if source.suffix.lower() not in WORKBOOKS:  # which are archives too
        check_is_itself(source)
    if not source.exists():
        raise UserError(f"{source} does not exist. Give a folder of scans or a manifest.")
    if split_extension(source)[1]:
        raise UserError(f"{source} is a single scan. Give its folder, or a manifest.")
    return read_manifest(source, config.input)


def _check_ids(listing: Listing) -> None:
    for name, count in Counter(entry.id for entry in listing.entries).items():
        if count > 1:
            listing.mistakes.append(
                f"{name} is listed {count} times. Remove the repeats, or give each a session."
            )
    for entry in [e for e in listing.entries if len(key_of(e.id)) > LONGEST_KEY]:
        listing.mistakes.append(f"The id {entry.id} is too long for a file name. Shorten it.")
        listing.entries.remove(entry)


def _check_scans(listing: Listing, out: Path, config: Config, *, is_found: bool) -> list[_Checked]:
    """A label map is refused if it `is_found` in a folder. A manifest has the last word."""

    def check(entry: Entry) -> _Checked | ScanError:
        stored = finished_record(out, entry.id)
        is_whole = stored is not None and (
            stored.split != "train" or shard_path(out, stored).exists()
        )
        if stored and stored.file_stamp == file_stamp(entry, config):
            return _Checked(entry, stored.voxel_digest, stored, True, is_whole)
        try:
            source = load_source(entry, config)
        except ScanError as error:
            return error.with_traceback(None)  # its frames hold the voxels
        is_same = stored is not None and stored.input_digest == source.input_digest
        if source.is_label_map and not stored:
            cause = "it is a label map or a mask, by its voxels"
            if is_found:
                cure = "Choose the scans with input.match. If it is one, list it in a manifest."
                return ScanError(entry.path, cause, cure)
            log.warning("%s: %s. Check the manifest's path column.", entry.path, cause)
        own = sketch(source.hr, source.mask)
        return _Checked(entry, source.voxel_digest, stored, is_same, is_whole, own)

    checked = []
    total = len(listing.entries)
    with (
        ThreadPoolExecutor(min(MOST_READERS, usable_cores())) as pool,
        progress("Checking") as show,
    ):
        for number, result in enumerate(pool.map(check, listing.entries)):
            if isinstance(result, ScanError):
                listing.unusable.append((listing.entries[number].id, result))
            else:
                checked.append(result)
            show((number + 1) / total, f"{number + 1} of {total} scans")
    return checked


def _without_duplicates(checked: list[_Checked], listing: Listing) -> list[_Checked]:
    first: dict[str, _Checked] = {}
    for scan in sorted(checked, key=lambda scan: scan.stored is None):
        original = first.setdefault(scan.voxel_digest, scan)
        if original is not scan:
            cause = f"it is the same scan as {original.entry.id}"
            listing.unusable.append((scan.entry.id, ScanError(scan.entry.path, cause, "")))
    return list(first.values())


def _fixed_splits(listing: Listing, checked: list[_Checked], out: Path) -> dict[str, Split]:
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
    return {subject: min(splits) for subject, splits in given.items()} | stored


def _check_duplicates(checked: list[_Checked], splits: dict[str, Split], listing: Listing) -> None:
    first: dict[str, Entry] = {}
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
    known_keys: list[str], checked: list[_Checked], listing: Listing, out: Path
) -> None:
    listed = {key_of(entry.id) for entry in listing.entries}
    usable = {key_of(scan.entry.id) for scan in checked}
    lost = [key for key in known_keys if key not in usable and (out / VOLUMES / key).exists()]
    if lost:
        what = "can no longer be read" if set(lost) <= listed else "are not in this input"
        listing.mistakes.append(
            f"{out} holds scans that {what}: {', '.join(lost[:10])}. A store only grows: "
            "list them too, or choose another --out."
        )


def _check_no_split_is_empty(splits: dict[str, Split], config: Config, listing: Listing) -> None:
    for split, share in zip(SPLITS, config.data.split, strict=True):
        if share and split != "val" and split not in splits.values():
            listing.mistakes.append(
                f"The {split} split is empty, with {len(splits)} usable subjects in all. Add "
                "subjects to it or, for a store without it, give it a share of 0 in data.split."
            )
