"""The `srdbm cancel` command, which ends all queued and running jobs of an output folder."""

from pathlib import Path

from srdbm_dist.errors import UserError
from srdbm_dist.experiments.sweep.record import is_sweep
from srdbm_dist.experiments.sweep.summary import conclude_sweep
from srdbm_dist.jobs.states import cancel_jobs, recorded_states
from srdbm_dist.operations.folders import require_stage_folders
from srdbm_dist.tracking.background import BackgroundTracker
from srdbm_dist.tracking.receipts import PROGRESS, is_received
from srdbm_dist.tracking.run_folder import RunFolder

PATIENCE_SECONDS = 30


def cancel_all(out: Path) -> list[str]:
    """Cancel every queued or running job in an output folder, and return the names of those jobs.

    The last stage is cancelled first, so that no job starts because an earlier job has ended.
    Cancelling a sweep on Slurm also writes the sweep's report.

    Raises:
        UserError: If a job was started without Slurm on another machine, and may still be running
            there. The other jobs have then been cancelled.
    """
    cancelled = {folder: cancel_jobs(folder) for folder in require_stage_folders(out)[::-1]}
    for folder, jobs in cancelled.items():
        # A running job reports its cancellation to MLflow, but a requeued job that waits cannot.
        if jobs and jobs[0].state == "queued" and is_received(folder / PROGRESS):
            BackgroundTracker(RunFolder(folder)).close("KILLED", PATIENCE_SECONDS)
    # The Slurm job that would have written the sweep's report has been cancelled too.
    if is_sweep(out) and any(job.slurm_id for job in cancelled[out]):
        conclude_sweep(out)
    states = (job for folder in cancelled for job in recorded_states(folder))
    if remote := next((job for job in states if job.other_host), None):
        how = "is running" if remote.is_active else "may still be running"
        raise UserError(
            f"The work in {out} {how} on {remote.other_host}, without Slurm, so it cannot be "
            f"cancelled from here. Run `srdbm cancel` on {remote.other_host}."
        )
    return [job.name for jobs in cancelled.values() for job in jobs]
