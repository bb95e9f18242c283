"""The `srdbm clean` command, which frees the disk space that finished work no longer needs.

This module finds the output folders in a tree, and keeps away from those that a job may be using.
`leftovers` decides what can go from each of the others.
"""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from srdbm_dist.data.store import contents
from srdbm_dist.errors import SrdbmError, UserError, bullets, describe
from srdbm_dist.evaluation import request as evaluation
from srdbm_dist.experiments.campaign_folder import CAMPAIGN_MARKER, SEARCH_FOLDER, is_campaign
from srdbm_dist.experiments.scaling import study as scaling
from srdbm_dist.experiments.sweep import record as sweep
from srdbm_dist.inference.progress import job_folder_beside
from srdbm_dist.jobs.job import JOBS_FOLDER
from srdbm_dist.jobs.ledger import LEDGER, RUNNING_LOCK, Ledger
from srdbm_dist.jobs.states import JobState, job_states_of_folders
from srdbm_dist.jobs.workflow import FOLDER_IS_BUSY, launch_lock_file
from srdbm_dist.operations.folders import stage_folders, supervises_stages
from srdbm_dist.operations.leftovers import (
    PARTIAL_FILE,
    Leftover,
    find_abandoned_partials,
    find_leftovers,
)
from srdbm_dist.tracking import run_folder
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.utils.files import file_lock, is_locked, read_json, remove
from srdbm_dist.utils.partial_files import PARTIAL_PREFIX

_MARKERS = (
    *(contents.MARKER, run_folder.MARKER, evaluation.MARKER, scaling.MARKER, sweep.MARKER),
    *(CAMPAIGN_MARKER, f"{JOBS_FOLDER}/{LEDGER}"),
)
_MLFLOW_FOLDERS = ("mlartifacts", "mlruns")
# These subfolders of an output folder hold no further output folders, and some are very large.
_OWN_SUBFOLDERS = (
    *(JOBS_FOLDER, contents.VOLUMES, contents.SHARDS, evaluation.PARTS, evaluation.MODEL_COPY),
    *("checkpoints", "samples", "model", "compile-cache", "earlier"),
)
# What reading a damaged or foreign folder can raise.
_READ_ERRORS = (SrdbmError, OSError, ValueError, LookupError, TypeError)


@dataclass
class Cleanup:
    """What `clean_folder` can delete, or has deleted.

    Attributes:
        items: The files and folders, each with its `path`, `kind`, `size` in bytes, and the `loss`
            that deleting it causes.
        skipped: The reason for each output folder that was left alone, such as a running job.
        is_deleted: Whether the items have been deleted, and not only listed.

    Example:
        >>> cleanup = clean_folder("study")
        >>> print(f"{cleanup.size / 1e9:.1f} GB in {len(cleanup.items)} items")
    """

    items: list[Leftover] = field(default_factory=list)
    skipped: dict[Path, str] = field(default_factory=dict)
    is_deleted: bool = False

    @property
    def size(self) -> int:
        """The total size of the items, in bytes."""
        return sum(item.size for item in self.items)


def clean_folder(
    folder: Path | str, *, delete: bool = False, all_checkpoints: bool = False
) -> Cleanup:
    """List, or delete, the files in a tree of output folders that their work no longer needs.

    Models, results, stored scans, logs, MLflow's files and your own files are never deleted, nor is
    anything that an active job or an unfinished run needs. Symbolic links are not followed.

    Args:
        folder: An output folder of any command, or a folder above several.
        delete: Whether to delete the files. By default they are only listed.
        all_checkpoints: Whether to include the checkpoints and model copies of finished runs that
            `--extend` and `RUN@best` need.

    Returns:
        The files, and the folders that were left alone.

    Raises:
        UserError: If `folder` is not a folder.
        SrdbmError: If a file cannot be deleted. The other folders are still cleaned.

    Example:
        >>> freed = clean_folder("study", delete=True).size
    """
    plan = CleaningPlan.make(Path(folder), all_checkpoints=all_checkpoints)
    return plan.delete() if delete else plan.cleanup


@dataclass(frozen=True)
class CleaningPlan:
    """The leftovers that were found in a tree, which the user can see before they are deleted.

    Attributes:
        found: The leftovers, by the folder that they belong to.
        skipped: The reason for each output folder that is left alone.
        all_checkpoints: Whether the checkpoints that a finished run could still use are included.
    """

    found: dict[Path, list[Leftover]]
    skipped: dict[Path, str]
    all_checkpoints: bool

    @classmethod
    def make(cls, top: Path, *, all_checkpoints: bool) -> "CleaningPlan":
        """Search a tree for leftovers. Nothing is written or locked."""
        if top.is_file() and job_folder_beside(top).is_dir():  # the result of one prediction
            top = job_folder_beside(top)
        if not top.is_dir():
            raise UserError(f"{top} is not a folder. Give an output folder, or one above it.")
        outputs, others = _walk(top.resolve())
        users, skipped = {}, {}
        for folder in outputs:
            try:
                users[folder] = _folders_that_use(folder)
            except _READ_ERRORS as error:
                skipped[folder] = describe(error)
        states = job_states_of_folders({user for each in users.values() for user in each})
        found = {folder: find_abandoned_partials(folder) for folder in others}
        for folder, related in users.items():
            try:
                _refuse_if_locked(related)
                _refuse_if_active({user: states[user] for user in related})
                found[folder] = find_leftovers(folder, all_checkpoints=all_checkpoints)
            except _READ_ERRORS as error:
                skipped[folder] = describe(error)
        return cls({f: found[f] for f in sorted(found) if found[f]}, skipped, all_checkpoints)

    @property
    def cleanup(self) -> Cleanup:
        """The list of what would be deleted."""
        return Cleanup([item for items in self.found.values() for item in items], self.skipped)

    def delete(self) -> Cleanup:
        """Delete those of the listed leftovers that can still go, checked under the folders' locks.

        Raises:
            SrdbmError: If a file cannot be deleted. The other folders are still cleaned.
        """
        done, failures = Cleanup([], dict(self.skipped), is_deleted=True), []
        for folder, listed in self.found.items():
            try:
                with ExitStack() as locks:
                    current = self._lock_and_search(folder, locks)
                    for item in (item for item in listed if item in current):
                        remove(item.path)
                        if item.kind == PARTIAL_FILE:
                            item.path.with_suffix(".lock").unlink(missing_ok=True)
                        done.items.append(item)
            except OSError as error:
                failures.append(f"{folder}: {describe(error)}")
            except _READ_ERRORS as error:
                done.skipped[folder] = describe(error)
        if failures:
            raise SrdbmError(
                f"Freed {format_size(done.size)}, but some folders could not be cleaned. Check "
                f"their permissions:{bullets(failures, 10)}"
            )
        return done

    def _lock_and_search(self, folder: Path, locks: ExitStack) -> list[Leftover]:
        """Keep commands and trainings out of a folder until `locks` closes, and search it again."""
        if not _is_output_folder(folder):
            return find_abandoned_partials(folder)
        own = dict.fromkeys([folder, *_supervisors(folder)])
        for each in own:
            locks.enter_context(file_lock(launch_lock_file(each), FOLDER_IS_BUSY.format(each), 0))
        if (run := RunFolder(folder)).exists:
            locks.enter_context(file_lock(run.lock, FOLDER_IS_BUSY.format(folder), 0))
        related = _folders_that_use(folder)
        _refuse_if_locked(each for each in related if each not in own)
        _refuse_if_active(job_states_of_folders(related))
        return find_leftovers(folder, all_checkpoints=self.all_checkpoints)


def format_size(size: float) -> str:
    """Return a number of bytes in the largest decimal unit that fits, such as "1.2 GB"."""
    units = (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3))
    return next((f"{size / n:.1f} {unit}" for unit, n in units if size >= n), f"{size:.0f} B")


def _is_output_folder(folder: Path) -> bool:
    """Return whether a folder has one of the files by which srdbm marks its output folders."""
    return any(os.path.isfile(folder / name) for name in _MARKERS)  # noqa: PTH113 (never raises)


def _walk(top: Path) -> tuple[list[Path], list[Path]]:
    """Return the output folders in a tree, and the other folders that hold partial files."""
    outputs, others = [], []
    for root, subfolders, files in os.walk(top):
        folder, passed_over = Path(root), set(_MLFLOW_FOLDERS)
        if _is_output_folder(folder):
            outputs.append(folder)
            passed_over |= set(_OWN_SUBFOLDERS)
        elif any(name.startswith(PARTIAL_PREFIX) for name in (*subfolders, *files)):
            others.append(folder)
        subfolders[:] = sorted(
            name
            for name in subfolders
            if name not in passed_over and not name.startswith(PARTIAL_PREFIX)
        )
    return outputs, others


def _supervisors(folder: Path) -> Iterator[Path]:
    """Yield the sweeps and campaigns that may start jobs in a folder, under their own locks."""
    for parent in folder.parents:
        if supervises_stages(parent):
            yield parent
        search = parent / SEARCH_FOLDER  # its trials are in the campaign's `runs`
        if is_campaign(parent) and search.is_dir() and search != folder:
            yield search


def _folders_that_use(folder: Path) -> list[Path]:
    """List the folders whose jobs may use a folder's files, starting with the folder itself.

    The stages of a sweep or a campaign run the code snapshot in that folder.

    Raises:
        UserError: If one of the folders' records is damaged, or is another program's.
    """
    for name in _MARKERS:
        if (folder / name).exists():
            read_json(folder / name)
    related = [folder, *_supervisors(folder)]
    if supervises_stages(folder):
        related += [*(stage.resolve() for stage in stage_folders(folder)), *_walk(folder)[0]]
    for each in related:
        Ledger.read(each / JOBS_FOLDER)
    return list(dict.fromkeys(related))


def _refuse_if_locked(folders: Iterable[Path]) -> None:
    """Raise `UserError` if a command, an API call or a training works in one of the folders."""
    for folder in folders:
        locks = (
            launch_lock_file(folder),
            folder / JOBS_FOLDER / RUNNING_LOCK,
            RunFolder(folder).lock,
        )
        if any(map(is_locked, locks)):
            raise UserError(FOLDER_IS_BUSY.format(folder))


def _refuse_if_active(states: Mapping[Path, list[JobState]]) -> None:
    """Raise `UserError` if a job is queued or running, or if that cannot be ruled out."""
    for folder, jobs in states.items():
        for job in jobs:
            if job.is_active:
                raise UserError(f"The {job.name} job in {folder} is {job.state}.")
            if job.state == "unknown":
                raise UserError(f"The {job.name} job in {folder} may be active. {job.detail}")
