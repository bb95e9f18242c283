"""Reading the scans of an input, and checking them against each other and against the store.

The checks add their findings to the listing, so that the user sees every problem at once.
"""

from collections import Counter, defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import SPLITS, Split
from srdbm_dist.data.entries import ScanEntry, ScanListing
from srdbm_dist.data.preparation.adding import (
    stored_entry,
)
from srdbm_dist.data.preparation.labels import check_labels
from srdbm_dist.data.preparation.leakage_check import (
    MAX_READERS,
    compute_descriptor,
)
from srdbm_dist.data.preparation.pairs import load_source_scan
from srdbm_dist.data.preparation.stored_scans import file_stamp
from srdbm_dist.data.store.annotations import Annotations, LabelRecord
from srdbm_dist.data.store.contents import (
    VOLUMES,
    ScanRecord,
    scan_key,
)
from srdbm_dist.data.store.shards import shard_path
from srdbm_dist.data.store.volumes import read_finished_record, read_hr
from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.io.scan import ScanError
from srdbm_dist.utils.console import log, show_progress
from srdbm_dist.utils.files import file_digest
from srdbm_dist.utils.system import usable_cores

MAX_KEY_LENGTH = 240  # characters in a scan's encoded id, which has to fit in a file name


class InputDigests(NamedTuple):
    """The hashes of a scan's input when it was checked, as `ScanRecord` describes them."""

    input_digest: str
    file_stamp: str


@dataclass(frozen=True, eq=False)
class CheckedScan:
    """A scan that passed the checks, with its state in the store.

    Attributes:
        entry: The scan's subject, session and files.
        voxel_digest: A hash of the HR voxels, which identifies duplicate scans.
        inputs: The hashes of the scan's input.
        stored: The store's record with the scan's id, if there is one.
        is_unchanged: Whether the stored scan was made from the same input.
        has_all_files: Whether the store has the scan's record and, for a training scan, its shard.
        descriptor: The descriptor for the leakage check, or None if the scan was not read.
        labels: The record of the label map that the input gives, if it gives a usable one.
    """

    entry: ScanEntry
    voxel_digest: str
    inputs: InputDigests
    stored: ScanRecord | None
    is_unchanged: bool
    has_all_files: bool
    descriptor: np.ndarray | None = None
    labels: LabelRecord | None = None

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


def check_ids(listing: ScanListing) -> None:
    """Add an error to the listing for each scan id that is repeated or too long for a file name."""
    for name, count in Counter(entry.id for entry in listing.entries).items():
        if count > 1:
            listing.mistakes.append(
                f"{name} is listed {count} times. Remove the repeats, or give each a session."
            )
    for entry in [e for e in listing.entries if len(scan_key(e.id)) > MAX_KEY_LENGTH]:
        listing.mistakes.append(f"The id {entry.id} is too long for a file name. Shorten it.")
        listing.entries.remove(entry)


def check_scans(
    listing: ScanListing, out: Path, config: Config, *, is_from_folder: bool
) -> list[CheckedScan]:
    """Read and check the listed scans in threads, and return the usable scans.

    A scan that is stored and whose files are unchanged is not decoded again. Unusable scans are
    added to `listing.unusable`. An unusable label map is added to `listing.mistakes` or, with
    `input.skip_bad`, is left out with a warning, and its scan is kept.

    Args:
        listing: The scans to check.
        out: The store's folder.
        config: The settings.
        is_from_folder: Whether the scans were found by searching a folder. A new file that looks
            like a segmentation then counts as unusable. In a manifest, it only gets a warning.
    """
    hash_file, stored_labels = cache(file_digest), Annotations.read(out).labels
    label_errors: dict[str, ScanError] = {}

    def with_labels(
        scan: CheckedScan, load_hr: Callable[[], tuple[Volume, np.ndarray]]
    ) -> CheckedScan:
        entry, digest = scan.entry, scan.inputs.input_digest
        if not entry.labels:
            return scan
        try:
            labels = check_labels(entry, digest, load_hr, stored_labels.get(entry.id), config)
        except ScanError as error:
            label_errors[entry.id] = error.with_traceback(None)
            return scan
        return replace(scan, labels=labels)

    def check(entry: ScanEntry) -> CheckedScan | ScanError:
        stored = read_finished_record(out, entry.id)
        has_all_files = stored is not None and (
            stored.split != "train" or shard_path(out, stored).exists()
        )
        stamp = file_stamp(entry, config, hash_file)
        if stored and stamp and stored.file_stamp == stamp:
            inputs = InputDigests(stored.input_digest, stamp)
            scan = CheckedScan(entry, stored.voxel_digest, inputs, stored, True, has_all_files)
            return with_labels(scan, partial(read_hr, out, stored))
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
        scan = CheckedScan(
            entry, source.voxel_digest, inputs, stored, is_unchanged, has_all_files, descriptor
        )
        if stored and is_unchanged:  # the stored affine may differ in its last digits
            return with_labels(scan, partial(read_hr, out, stored))
        return with_labels(scan, lambda: (source.hr, source.mask))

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
    for name, problem in sorted(label_errors.items()):
        if config.input.skip_bad:
            log.warning("Leaving out the labels of %s: %s", name, problem)
        else:
            listing.mistakes.append(f"The labels of {name}: {problem} Or empty that cell.")
    if label_errors and not (config.input.skip_bad or any(scan.labels for scan in checked)):
        listing.mistakes.append(
            "No file in the column labels is usable. If that column is not meant for scores by "
            "region, rename it."
        )
    return checked


def keep_unlisted_scans(
    keys: list[str], listing: ScanListing, finished: list[ScanRecord], out: Path
) -> list[CheckedScan]:
    """Return the stored scans among `keys` that the input does not list, to keep as they are.

    Such a scan cannot be rebuilt, so an error is added to the listing if it has lost files.
    """
    listed = {entry.id for entry in (*listing.entries, *listing.unsettled)}
    kept, lost, dropped, finished_ids = [], [], [], {record.id for record in finished}
    for name in (name for name in map(unquote, keys) if name not in listed):
        record = read_finished_record(out, name)
        if record and (record.split != "train" or shard_path(out, record).exists()):
            entry, inputs = stored_entry(record, out), (record.input_digest, record.file_stamp)
            kept.append(
                CheckedScan(entry, record.voxel_digest, InputDigests(*inputs), record, True, True)
            )
        elif record or name in finished_ids or not finished:
            lost.append(name)
        else:
            dropped.append(name)
    if lost:
        listing.mistakes.append(
            f"{out} lacks the files of {', '.join(lost[:10])}, which this input does not list. "
            "First repeat the `srdbm prepare` command that gave those scans, or list them too."
        )
    if dropped:
        listing.warnings.append(
            f"An earlier command did not finish adding {', '.join(dropped[:10])} to {out}. Repeat "
            "that command afterwards to add them."
        )
    return kept


def check_none_replaced(
    checked: list[CheckedScan], finished: list[ScanRecord], listing: ScanListing, out: Path
) -> None:
    """Add an error to the listing if a scan to add has the id of another scan in the store."""
    inputs = {record.id: record.input_digest for record in finished} or {
        scan.entry.id: scan.stored.input_digest for scan in checked if scan.stored
    }
    for scan in checked:
        if inputs.get(scan.entry.id) not in (None, scan.inputs.input_digest):
            listing.mistakes.append(
                f"{out} already holds another scan as {scan.entry.id}, and --add replaces none. "
                f"List {scan.entry.path} in a manifest, with a session if it is of that person, or "
                "else with another subject."
            )


def drop_duplicates(checked: list[CheckedScan], listing: ScanListing) -> list[CheckedScan]:
    """Keep one of each set of identical scans, preferring a stored scan, and record the rest."""
    first: dict[str, CheckedScan] = {}
    kept = []
    for scan in sorted(checked, key=lambda scan: scan.stored is None):
        original = first.setdefault(scan.voxel_digest, scan)
        if original is not scan and not scan.is_unchanged:
            cause = f"it is the same scan as {original.entry.id}"
            listing.unusable.append((scan.entry.id, ScanError(scan.entry.path, cause, "")))
        else:
            kept.append(scan)
    return kept


def fixed_splits(
    listing: ScanListing, checked: list[CheckedScan], finished: list[ScanRecord], out: Path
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


def check_duplicates(
    checked: list[CheckedScan], splits: dict[str, Split], listing: ScanListing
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


def check_none_vanished(
    known_keys: list[str], checked: list[CheckedScan], listing: ScanListing, out: Path
) -> None:
    """Add an error to the listing if the store holds scans that the input no longer provides."""
    listed = {scan_key(entry.id) for entry in listing.entries}
    usable = {scan_key(scan.entry.id) for scan in checked}
    lost = [key for key in known_keys if key not in usable and (out / VOLUMES / key).exists()]
    if lost:
        what = "can no longer be read" if set(lost) <= listed else "are not in this input"
        listing.mistakes.append(
            f"{out} holds scans that {what}: {', '.join(lost[:10])}. A store only grows: "
            "list them too, use `srdbm prepare --add`, or choose another --out."
        )


def check_no_split_is_empty(splits: dict[str, Split], config: Config, listing: ScanListing) -> None:
    """Add an error to the listing if the train or test split has a share but no subjects."""
    for split, share in zip(SPLITS, config.data.split, strict=True):
        if share and split != "val" and split not in splits.values():
            listing.mistakes.append(
                f"The {split} split is empty, with {len(splits)} usable subjects in all. Add "
                "subjects to it or, for a store without it, give it a share of 0 in data.split."
            )
