"""Ending the work in a folder."""

from pathlib import Path

from srdbm_dist.experiments.sweep.record import is_sweep
from srdbm_dist.experiments.sweep.summary import conclude
from srdbm_dist.jobs.states import cancel_jobs
from srdbm_dist.operations.folders import require_stage_folders
from srdbm_dist.tracking.background import Tracker
from srdbm_dist.tracking.receipts import PROGRESS, is_received
from srdbm_dist.tracking.run_folder import Run

PATIENCE_SECONDS = 30


def cancel_all(out: Path) -> list[str]:
    """Returns the names of the jobs. The last stage goes first, so that nothing starts between."""
    ended = {folder: cancel_jobs(folder) for folder in require_stage_folders(out)[::-1]}
    for folder, jobs in ended.items():
        # A running job tells MLflow itself, but one that waits after a requeue cannot.
        if jobs and jobs[0].state == "queued" and is_received(folder / PROGRESS):
            Tracker(Run(folder)).close("KILLED", PATIENCE_SECONDS)
    if is_sweep(out) and any(job.slurm_id for job in ended[out]):  # in place of its last job
        conclude(out)
    return [job.name for jobs in ended.values() for job in jobs]
