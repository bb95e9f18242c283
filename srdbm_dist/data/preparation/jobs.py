"""The jobs of `srdbm prepare`: an array over the scans, then one job that finishes the store."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from srdbm_dist.data.store import contents
from srdbm_dist.data.store.contents import Store
from srdbm_dist.data.store.growth import pending_scans
from srdbm_dist.errors import UserError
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
    if plan.pending:
        size = placement.array_size("prepare", len(plan.pending), tasks)
        call = partial(_run_prepare, plan)
        jobs.append(Job("prepare", "prepare", plan.out, call, size, progress=store_progress))
    call = partial(_run_finalise, plan)
    jobs.append(Job("finalise", "finalise", plan.out, call, progress=store_progress))
    note = (
        f"{len(plan.pending)} of {len(plan.entries)} scans to prepare, "
        f"in about {FILES_PER_SCAN * len(plan.pending)} files and folders."
    )
    scans = json_digest([(e.id, e.split, str(e.path.resolve())) for e in plan.entries])[:8]
    required = {"the command": "prepare", "the list of scans": scans}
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
    if placement.profile and pending_scans(opened):
        return opened, list(jobs_to_await(placement.profile, store).values())
    return opened, []


def require_unchanged_store(stage: Stage, store: Store) -> Stage:
    """Return a stage in which `guard_against_changed_store` wraps the function of every job."""
    jobs = [replace(job, call=guard_against_changed_store(store, job.call)) for job in stage.jobs]
    return replace(stage, jobs=jobs)


def guard_against_changed_store(
    store: Store, call: Callable[[Task], None]
) -> Callable[[Task], None]:
    """Wrap a job's function, so that it fails if the training or validation scans change first.

    Runs that will be compared with each other must use the same scans, however long each is queued.
    """
    fingerprints = _tuning_fingerprints(store)
    return partial(_run_if_store_is_unchanged, store.path.absolute(), fingerprints, call)


def _tuning_fingerprints(store: Store) -> tuple[str, str]:
    """Return the fingerprints of a store's training scans and of its validation scans."""
    return store.fingerprint("train"), store.fingerprint("val")


def _run_if_store_is_unchanged(
    store: Path, fingerprints: tuple[str, str], call: Callable[[Task], None], task: Task
) -> None:
    """Run a job's function, unless the store no longer has the given fingerprints."""
    if _tuning_fingerprints(Store.open(store)) != fingerprints:
        raise UserError(
            f"The training or validation scans of {store} have changed since this job was planned. "
            "Restore them and run the command again, or choose another --out."
        )
    call(task)


def store_progress(folder: Path) -> FolderProgress:
    """Count how many of its scans a store that is being prepared holds so far."""
    keys = contents.StoreMarker.read(folder).keys
    done = sum((folder / contents.VOLUMES / key).exists() for key in keys)
    detail = f"{done} of {len(keys)} scans"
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
