"""Waiting for a workflow's Slurm jobs to end (`--wait`), and turning their failures into errors."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from srdbm_dist.errors import SrdbmError, UserError
from srdbm_dist.jobs.job import FolderProgress
from srdbm_dist.jobs.states import JobState, job_states_of_folders
from srdbm_dist.jobs.workflow import Workflow
from srdbm_dist.utils.console import show_progress

MAX_POLL_SECONDS = 30


def wait_for_jobs(workflow: Workflow) -> dict[Path, list[JobState]]:
    """Show progress until the workflow's Slurm jobs have ended, and return their final states."""
    last_jobs = {stage.out: stage.jobs[-1] for stage in workflow.pending}
    if workflow.summary:
        last_jobs[workflow.summary.out] = workflow.summary
    started = time.monotonic()
    with show_progress("Waiting") as show:
        while True:
            states = job_states_of_folders(last_jobs)
            # A transient state includes a controller that is briefly away, which jobs outlive.
            active = [
                (folder, job)
                for folder, jobs in states.items()
                for job in jobs
                if job.is_active or job.is_transient
            ]
            if not active:
                return states
            folder, job = active[0]
            if workflow.is_parallel:
                ended = len(states) - len({folder for folder, _ in active})
                now = FolderProgress(ended / len(states), f"{ended} of {len(states)} stages ended")
            else:
                now = last_jobs[folder].progress(folder)
            show(min(now.fraction, 0.999), f"{job.name} is {job.state}; {now.detail}")
            time.sleep(min(MAX_POLL_SECONDS, 1 + (time.monotonic() - started) / 60))


def require_success(states: Mapping[Path, Sequence[JobState]]) -> None:
    """Raise an error with the cause and the log of the first job that did not succeed, if any."""
    unfinished = {
        folder: next(job for job in jobs if job.state != "done")
        for folder, jobs in states.items()
        if any(job.state != "done" for job in jobs)
    }
    if not unfinished:
        return
    folder, job = next(iter(unfinished.items()))
    how = "may still be running" if job.state == "unknown" else f"ended as {job.state}"
    lines = [f"The {job.name} job in {folder} {how}. {job.detail}"]
    if job.log:
        lines.append(f"Log: {job.log}")
    if others := [str(other) for other in unfinished if other != folder]:
        lines.append(f"Also unfinished: {', '.join(others)}. Run the command again to continue.")
    error_type = UserError if job.exit_code == UserError.exit_code else SrdbmError
    raise error_type("\n".join(lines))
