"""Choosing the scans of a run, recording them in `run.json`, and finding them again later.

A run keeps the scans that its stores had when it was started or queued. Scans that are added later
are left out, so the run's samples, validation slices and cross-validation fold never change.
"""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, TypeAlias

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import ColumnFold
from srdbm_dist.data.preparation.jobs import open_or_await_store
from srdbm_dist.data.store.combined import CombinedStore, combine_stores, parts_of
from srdbm_dist.data.store.contents import ScanRecord, Store
from srdbm_dist.data.store.growth import find_earlier_state, open_current_scans, pending_scans
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.states import JobState
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.training.first_stage import first_stage_card
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import json_digest

# The scans of one store, as `run.json` lists them: by split, the hash of each scan by its id.
ScanList: TypeAlias = dict[str, dict[str, str]]
_USED_SPLITS = ("train", "val")
_CURE = "Give the store that it was started on, or choose another --out."


@dataclass(frozen=True)
class TrainingStores:
    """The stores (prepared data sets) that a run is asked to train on.

    Attributes:
        paths: The stores' folders.
        has_distinct_subjects: Whether the user has said that the stores hold different people.
        scans: The scans to use from each store, if the run must match other runs. None leaves the
            choice to the run.
    """

    paths: tuple[Path, ...]
    has_distinct_subjects: bool = False
    scans: list[ScanList] | None = None

    @classmethod
    def of(cls, given: "Stores", *, distinct_subjects: bool = False) -> "TrainingStores":
        """Take a folder, several folders, or an opened store, whose scans are then the ones to use.

        Raises:
            UserError: No store is given, or one is given twice.
        """
        if isinstance(given, TrainingStores):
            return given
        if isinstance(given, Store):
            return cls(tuple(part.path for part in parts_of(given)), scans=_list_scans(given))
        paths = tuple(map(Path, [given] if isinstance(given, str | os.PathLike) else given))
        if not paths:
            raise UserError("The list of stores is empty. Give at least one.")
        resolved = [path.resolve() for path in paths]
        for path in paths:
            if resolved.count(path.resolve()) > 1:
                raise UserError(f"The store {path} is given twice. Give it once.")
        return cls(paths, distinct_subjects)

    def absolute(self) -> Self:
        """Return the same request with absolute paths, for a job."""
        return replace(self, paths=tuple(path.absolute() for path in self.paths))

    @property
    def label(self) -> str:
        """The stores' resolved paths, by which a repeated command recognises its queued job."""
        return " ".join(str(path.resolve()) for path in self.paths)

    def open_or_await(self, run: RunFolder, placement: Placement) -> tuple[Store, list[JobState]]:
        """Return a store with the data settings, and the Slurm jobs that a training must wait for.

        A run that has its scans does not wait for further scans to be added.
        """
        found = [open_or_await_store(path, placement) for path in self.paths]
        settings = combine_stores([store.with_scans([]) for store, _ in found])
        if _read_metadata(run).get("scans") and all(map(Store.is_finished, self.paths)):
            return settings, []
        return settings, [job for _, jobs in found for job in jobs]

    def open(self, run: RunFolder, config: Config | None = None) -> Store:
        """Open the stores as one, with only the run's scans, and in the fold that `config` names.

        A new run gets all scans, or else those that its `train.first_stage` was trained on.

        Raises:
            UserError: A store cannot be read, the stores do not fit together, or a training or
                validation scan of the run has been changed or removed.
        """
        metadata = _read_metadata(run)
        if lists := self.scans or metadata.get("scans"):
            if len(lists) != len(self.paths):
                started_on = ", ".join(metadata.get("stores", []))
                raise UserError(
                    f"{run.path} was started on {started_on}. Give those stores in that order, or "
                    "choose another --out."
                )
            parts = [_open_listed(run, *pair) for pair in zip(self.paths, lists, strict=True)]
        else:
            parts = [Store.open(path) for path in self.paths]
            if len(parts) == 1:
                parts = [_find_unlisted(run, parts[0], config) or parts[0]]
        is_distinct = metadata.get("distinct_subjects", self.has_distinct_subjects)
        store = combine_stores(parts, has_distinct_subjects=is_distinct)
        fold = config.own_fold if config else None
        return store.in_fold(fold, metadata.get("held_out", {}).get(str(fold)))

    def record(self, run: RunFolder, store: Store | None) -> None:
        """Write the stores' paths to `run.json` and, unless they are there, the run's scans.

        Args:
            run: The run, whose lock the caller holds.
            store: The result of `open`, or None if a store has yet to be prepared.
        """
        entries: dict[str, Any] = {"stores": [str(path) for path in self.absolute().paths]}
        if store and not _read_metadata(run).get("scans"):
            entries["scans"] = _list_scans(store)
            entries["training_fingerprint"] = store.fingerprint("train")
            if isinstance(store.fold, ColumnFold):  # the column may be edited later
                entries["held_out"] = {str(store.fold): store.contents.splits["val"]}
            if isinstance(store, CombinedStore):
                entries["distinct_subjects"] = store.has_distinct_subjects
        run.update_metadata(**entries)


Stores: TypeAlias = Path | str | Sequence[Path | str] | Store | TrainingStores


def check_run_scans(run: RunFolder, store: Store) -> None:
    """Refuse other scans than a run was started on or, for a new run, one head in two splits.

    Args:
        run: The run, which need not exist yet.
        store: The scans to train on, in the run's fold.
    """
    metadata = _read_metadata(run)
    trained_on, lists = metadata.get("training_fingerprint"), metadata.get("scans")
    if trained_on and trained_on != store.fingerprint("train"):
        if lists:
            problem = f"than these, or with another division into folds. {_CURE}"
        else:
            problem = (
                f"than {store.path} holds, and the earlier srdbm that started it did not list "
                "them. Prepare a store of only those scans, or choose another --out."
            )
        raise UserError(f"{run.path} was started on other training scans {problem}")
    if lists and [s["val"] for s in lists] != [s["val"] for s in _list_scans(store)]:
        raise UserError(f"{run.path} was started on other validation scans than these. {_CURE}")
    if not lists and isinstance(store, CombinedStore):
        _check_no_lookalikes(store)


def left_out_warnings(store: Store) -> list[str]:
    """Return a warning for each store that has, or is getting, scans that a run leaves out."""
    warnings = []
    for part in parts_of(store):
        now, used = open_current_scans(part.path), {scan.id for scan in part.contents.scans}
        newer = [s.id for s in now.contents.scans if s.id not in used and s.split != "test"]
        if newer:
            warnings.append(
                f"This run keeps the scans that it started with, and leaves out {len(newer)} that "
                f"{part.path} has gained: {_first_few(newer)}. To use them, train into a new "
                "--out, perhaps with --init."
            )
        if pending := pending_scans(now):
            warnings.append(
                f"`srdbm prepare` has not finished adding {_first_few(pending)} to {part.path}, so "
                "this run leaves them out."
            )
    return warnings


def _first_few(names: Sequence[str]) -> str:
    """Join the first five names, and count the rest."""
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if names[5:] else "")


def _read_metadata(run: RunFolder) -> dict[str, Any]:
    """Return a run's metadata, which is empty for a run that has not been started."""
    return run.read_metadata() if run.exists else {}


def _scan_hash(scan: ScanRecord) -> str:
    """Return a short hash of a scan's id, subject, split and input."""
    return json_digest(scan.identity)[:16]


def _list_scans(store: Store) -> list[ScanList]:
    """List the scans of each store that `store` consists of, with the splits that are on disk."""
    return [
        {
            split: {scan.id: _scan_hash(scan) for scan in part.scans(split)}
            for split in ("train", "val", "test")
        }
        for part in parts_of(store)
    ]


def _open_listed(run: RunFolder, path: Path, listed: ScanList) -> Store:
    """Open a store with only the listed scans, and refuse it if one that training uses differs."""
    store = open_current_scans(path)
    found = {scan.id: _scan_hash(scan) for scan in store.contents.scans}
    problems = [
        f"{name} ({split}) {'has changed' if name in found else 'is missing'}"
        for split in _USED_SPLITS
        for name, digest in listed[split].items()
        if found.get(name) != digest
    ]
    if problems:
        Store.open(path)  # an unfinished store has its own explanation
        raise UserError(
            f"{run.path} was started on other training scans or validation scans than {path} "
            f"holds:{bullets(problems, 10)}\nRestore those scans and run the command again, or "
            "choose another --out. Several stores must be given in their first order."
        )
    return store.with_scans([s for s in store.contents.scans if s.id in listed[s.split]])


def _find_unlisted(run: RunFolder, store: Store, config: Config | None) -> Store | None:
    """Find the state of a store for a run without a list of scans, or None to take it as it is.

    Earlier releases recorded only fingerprints. A new run with a frozen first stage must train on
    that stage's scans.
    """
    metadata = _read_metadata(run)
    if trained_on := metadata.get("training_fingerprint"):
        fold, whole = run.config().own_fold, metadata.get("tags", {}).get("store_fingerprint")
        # Only the fingerprint of the whole store covers the validation scans.
        state = find_earlier_state(store, lambda s: s.fingerprint() == whole) if whole else None
        return find_earlier_state(
            state or store, lambda s: s.in_fold(fold).fingerprint("train") == trained_on
        )
    with suppress(UserError):  # `check_first_stage` explains a model that cannot be read
        if config and (card := first_stage_card(config)):
            return find_earlier_state(store, lambda s: s.fingerprint() == card.store_fingerprint)
    return None


_compared: set[tuple[str, bool]] = set()  # because a run's folder is checked several times


def _check_no_lookalikes(store: CombinedStore) -> None:
    """Refuse scans of two stores that look like one head, and are in different splits.

    The comparison can give false alarms, so it only warns if the subjects are said to be distinct.
    """
    from srdbm_dist.data.preparation.leakage_check import (  # imports SciPy
        describe_lookalikes_across_stores,
    )

    if (state := (store.fingerprint(), store.has_distinct_subjects)) in _compared:
        return
    if pairs := describe_lookalikes_across_stores(store):
        problem = f"Scans in different splits of the stores look like one head:{bullets(pairs, 10)}"
        if not store.has_distinct_subjects:
            raise UserError(
                f"{problem}\nIf they are different people, add --distinct-subjects "
                "(distinct_subjects=True in Python). Otherwise, prepare one of the stores again, "
                "from a manifest that gives each person one id and one split."
            )
        log.warning("%s", problem)
    _compared.add(state)
