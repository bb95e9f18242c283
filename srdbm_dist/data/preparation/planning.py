"""Checking all input scans, and planning what to write to a store (the prepared data set).

Planning runs before any job is queued, so that the user sees every problem at once.
"""

from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from srdbm_dist.config.records import write_record
from srdbm_dist.config.resume_keys import refuse_differences, settings_that_affect_results
from srdbm_dist.config.schema import Config
from srdbm_dist.data.column_splits import split_subjects
from srdbm_dist.data.discovery.discover import discover_scans
from srdbm_dist.data.entries import ScanEntry, ScanListing
from srdbm_dist.data.label_names import read_label_names
from srdbm_dist.data.manifest import WORKBOOKS, read_manifest
from srdbm_dist.data.preparation.adding import adopt_store_settings, settle_similar_subjects
from srdbm_dist.data.preparation.annotating import log_changes, plan_annotations
from srdbm_dist.data.preparation.identity_check import warn_of_wrong_subjects
from srdbm_dist.data.preparation.leakage_check import warn_of_leakage
from srdbm_dist.data.preparation.scan_checks import (
    InputDigests,
    check_duplicates,
    check_ids,
    check_no_split_is_empty,
    check_none_replaced,
    check_none_vanished,
    check_scans,
    drop_duplicates,
    fixed_splits,
    keep_unlisted_scans,
)
from srdbm_dist.data.preparation.stored_scans import keep_stored_names
from srdbm_dist.data.store.annotations import ANNOTATIONS, Annotations, labels_path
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
from srdbm_dist.data.store.growth import has_pending_annotations, open_current_scans
from srdbm_dist.data.store.volumes import create_root_group, read_finished_record
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.io.formats import split_extension
from srdbm_dist.io.placeholder_files import check_not_placeholder
from srdbm_dist.utils.console import log, warn
from srdbm_dist.utils.files import check_output_folder

FILES_PER_SCAN = 12  # roughly the inodes that a stored scan takes
MAX_PROBLEMS_LISTED = 200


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
        optional_keys: The keys of the scans that came from `--add`, now or earlier.
        annotations: The label maps, names of labels and other columns that the store will have.
        earlier_annotations: The digest of the annotations that the store had when it was checked.
        pending_labels: The scans whose label maps have to be written.
    """

    out: Path
    config: Config
    entries: list[ScanEntry]
    inputs: dict[str, InputDigests]
    pending: list[ScanEntry]
    skipped: list[SkippedScan]
    changed: list[ScanEntry]
    remarks: dict[str, list[str]] = field(default_factory=dict)
    optional_keys: list[str] = field(default_factory=list)
    annotations: Annotations = field(default_factory=Annotations)
    earlier_annotations: str | None = None
    pending_labels: list[ScanEntry] = field(default_factory=list)

    @property
    def is_complete(self) -> bool:
        """Whether the store has exactly the planned scans and annotations, so no work is left."""
        return (
            self.has_all_scans
            and not self.pending_labels
            and Annotations.read(self.out) == self.annotations
            and not has_pending_annotations(self.out)
        )

    @property
    def work(self) -> list[ScanEntry]:
        """The scans for which a task has something to write: the scan, its label map, or both."""
        return list(dict.fromkeys([*self.pending, *self.pending_labels]))

    @property
    def has_all_scans(self) -> bool:
        """Whether the store is finished and has exactly the planned scans."""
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
                another split, other voxels for a scan that the plan would keep, or other
                annotations.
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
        expected = self.earlier_annotations, self.annotations.digest
        if Annotations.read(self.out).digest not in expected:
            raise UserError(
                f"Another command has changed the labels or columns in {self.out} since this "
                "command checked them. Run this command again."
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
        write_record(
            self.out / MARKER,
            {
                "settings": _store_settings(self.config),
                "keys": keys,
                "additions": additions,
                "optional_keys": self.optional_keys,
                "annotations": self.annotations.digest,
            },
        )
        create_root_group(self.out)
        if not self.only_adds_scans():
            (self.out / CONTENTS).unlink(missing_ok=True)

    def only_adds_scans(self) -> bool:
        """Return whether the store is finished, and the plan rewrites none of its scans."""
        if not (Store.is_finished(self.out) and (self.out / SHARDS / INDEX).exists()):
            return False
        listed = {scan.id for scan in Store.open(self.out).contents.scans}
        planned = {entry.id for entry in self.entries}
        return listed <= planned and listed.isdisjoint(entry.id for entry in self.pending)


def plan_store(source: Path, out: Path, config: Config, *, add: bool = False) -> StorePlan:
    """Check every scan of a folder or manifest, assign splits, and plan what the store needs.

    Every file is hashed, and every scan that is not already stored unchanged is decoded. No scan is
    written.

    Args:
        source: A folder of scans, or a manifest.
        out: The folder of the store (the prepared data set), which may exist already.
        config: The settings, of which the seed, `input.*` and `data.*` are used.
        add: Whether to keep the stored scans that `source` lacks, and use the store's settings.
            No stored scan is then replaced.

    Raises:
        UserError: The input is ambiguous or unusable, or conflicts with what `out` holds. Problems
            with scans are listed together.
    """
    if config.input.volume == "all":
        raise UserError("input.volume=all is only for `srdbm predict`. Choose a volume's number.")
    if add:
        config = adopt_store_settings(config, out)
    known_keys = _check_folder(out, config)
    optional_keys = StoreMarker.read(out).optional_keys if known_keys else []
    finished = _read_verified_records(out)
    earlier, label_names = Annotations.read(out), read_label_names(config.input)
    listing = _list_input(source, config)
    if source.is_dir():
        log.info("%s", listing.summary)
        keep_stored_names(listing, known_keys, out, config)
    if add:
        subjects = {scan.subject for scan in open_current_scans(out).contents.scans}
        settle_similar_subjects(listing, subjects, config, is_from_folder=source.is_dir())
    kept = keep_unlisted_scans(known_keys if add else optional_keys, listing, finished, out)
    if add and has_pending_annotations(out):
        listing.warnings.append(
            f"An earlier command did not finish writing labels and columns to {out}. If that was "
            "another command than this one, repeat it afterwards."
        )
    warn(listing.warnings)
    if listing.questions:
        raise UserError(
            f"{source} can be read in several ways:{bullets(listing.mistakes)}\nOr add "
            "--write-manifest FILE to `srdbm prepare`, correct that file, and give it instead."
        )
    check_ids(listing)
    checked = check_scans(listing, out, config, is_from_folder=source.is_dir())
    if add:
        check_none_replaced(checked, finished, listing, out)
        new_keys = {scan_key(scan.entry.id) for scan in checked}.difference(known_keys)
        optional_keys = sorted(new_keys.union(optional_keys))
    checked = [*kept, *checked]
    if config.input.skip_bad:
        checked = drop_duplicates(checked, listing)
    finished_ids = {record.id for record in finished}
    annotations = plan_annotations(checked, listing, earlier, label_names, finished_ids, add=add)
    rows = [(s.entry.subject, annotations.columns.get(s.entry.id, {})) for s in checked]
    fixed = fixed_splits(listing, checked, finished, out)
    try:
        splits = split_subjects(rows, fixed, config.data, config.split_seed)
    except UserError as refusal:  # listed with the unusable scans, which may be its cause
        listing.mistakes.append(str(refusal))
        splits = {}
    else:
        check_duplicates(checked, splits, listing)
    check_none_vanished(known_keys, checked, listing, out)
    problems = [] if config.input.skip_bad else [error for _, error in listing.unusable]
    if not problems and not listing.mistakes:
        check_no_split_is_empty(splits, config, listing)
    if problems or listing.mistakes:
        can_skip = problems and len(checked) > len(kept)
        hint = "\nTo leave unusable scans out instead, add input.skip_bad=true." if can_skip else ""
        listed = bullets([*listing.mistakes, *problems], MAX_PROBLEMS_LISTED)
        raise UserError(f"{source} cannot be prepared:{listed}{hint}")

    for _, error in listing.unusable:
        log.warning("Skipping %s", error)
    log_changes(earlier, annotations)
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
    skipped = [SkippedScan(id=name, cause=error.cause) for name, error in listing.unusable]
    if add and finished:
        mentioned = {scan.id for scan in skipped} | {scan.entry.id for scan in checked}
        skipped[:0] = [s for s in Store.open(out).contents.skipped if s.id not in mentioned]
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
        skipped=skipped,
        changed=changed,
        remarks=remarks,
        optional_keys=optional_keys,
        annotations=annotations,
        earlier_annotations=earlier.digest,
        pending_labels=[
            entry
            for scan, entry in entries.items()
            if scan.labels and not labels_path(out, scan.labels.digest).exists()
        ],
    )


def _check_folder(out: Path, config: Config) -> list[str]:
    """Refuse a folder with other files or settings, and return the keys of its planned scans."""
    check_output_folder(out, MARKER, (CONTENTS, VOLUMES, SHARDS, ANNOTATIONS, "report.html"))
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
