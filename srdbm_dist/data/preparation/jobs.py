"""The jobs of `srdbm prepare`: an array over the scans, then one job that finishes the store."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from srdbm_dist.data.store import contents
from srdbm_dist.data.store.contents import Store
from srdbm_dist.data.store.growth import has_pending_annotations, pending_scans
from srdbm_dist.jobs.attach import jobs_to_await
from srdbm_dist.jobs.job import FolderProgress, Job, Task
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.states import JobState
from srdbm_dist.jobs.workflow import Stage
from srdbm_dist.utils.files import json_digest

if TYPE_CHECKING:  # the scan readers are slow to import, and `srdbm status` does not need them
    from srdbm_dist.data.preparation.planning import StorePlan


def plan_preparation(plan: "StorePlan", placement: Placement, tasks: int | None) -> Stage:
    """Plan the jobs that write the scans that a store still lacks, as at most `tasks` tasks."""
    from srdbm_dist.data.preparation.planning import FILES_PER_SCAN

    if plan.is_complete:
        return Stage(plan.out, recheck=plan.recheck)
    jobs = []
    if plan.work:
        size = placement.array_size("prepare", len(plan.work), tasks)
        call = partial(_run_prepare, plan)
        jobs.append(Job("prepare", "prepare", plan.out, call, size, progress=store_progress))
    call = partial(_run_finalise, plan)
    jobs.append(Job("finalise", "finalise", plan.out, call, progress=store_progress))
    note = (
        f"{len(plan.pending)} of {len(plan.entries)} scans to prepare, "
        f"in about {FILES_PER_SCAN * len(plan.pending)} files and folders."
    )
    if plan.has_all_scans:
        note = f"The scans are stored already. Label maps to add: {len(plan.pending_labels)}."
    scans = json_digest([(e.id, e.split, str(e.path.resolve())) for e in plan.entries])[:8]
    required = {"the command": "prepare", "the list of scans": scans}
    if plan.annotations.digest or plan.earlier_annotations:
        required["the labels and columns"] = (plan.annotations.digest or "none")[:8]
    return Stage(plan.out, jobs, plan.claim, plan.recheck, note=note, required_settings=required)


def open_or_await_store(store: Path, placement: Placement) -> tuple[Store, list[JobState]]:
    """Open a store for a later stage, which on Slurm may be queued behind the store's own jobs.

    Returns:
        The finished store and no jobs. Or, if Slurm is still preparing it, a store that holds
        only its settings and any earlier scans, and the job to wait for.
    """
    if not Store.is_finished(store) and (queued := jobs_to_await(placement.profile, store)):
        return Store.open_unfinished(store), list(queued.values())
    opened = Store.open(store)
    if placement.profile and (pending_scans(opened) or has_pending_annotations(store)):
        return opened, list(jobs_to_await(placement.profile, store).values())
    return opened, []


def store_progress(folder: Path) -> FolderProgress:
    """Count how many of its scans a store that is being prepared holds so far."""
    keys = contents.StoreMarker.read(folder).keys
    done = sum((folder / contents.VOLUMES / key).exists() for key in keys)
    detail = f"{done} of {len(keys)} scans"
    if done == len(keys) and Store.is_finished(folder) and has_pending_annotations(folder):
        return FolderProgress(1, f"{detail}; labels and columns are still to write")
    is_complete = Store.is_finished(folder) and not pending_scans(Store.open(folder))
    return FolderProgress(done / len(keys), f"complete, {detail}" if is_complete else detail)


def _run_prepare(plan: "StorePlan", task: Task) -> None:
    """Write one array task's share of the scans into the store."""
    from srdbm_dist.data.preparation.prepare import prepare_task_scans

    prepare_task_scans(plan, task.index, task.count)


def _run_finalise(plan: "StorePlan", task: Task) -> None:
    """Complete the store, once all array tasks have written their scans."""
    from srdbm_dist.data.preparation.prepare import finalise_store

    finalise_store(plan)
