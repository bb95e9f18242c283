"""`--wait`: staying until the Slurm jobs in a folder end."""

import time
from collections.abc import Iterable
from pathlib import Path

from srdbm_dist.errors import SrdbmError, UserError
from srdbm_dist.experiments.sweep.record import is_sweep
from srdbm_dist.jobs.states import JobState, states_of
from srdbm_dist.operations.folders import stage_folders
from srdbm_dist.operations.progress import stage_progress
from srdbm_dist.utils.console import progress

LONGEST_POLL_SECONDS = 30


def wait_for(out: Path) -> None:
    require_done(job for jobs in ended_jobs(out).values() for job in jobs)


def ended_jobs(out: Path) -> dict[Path, list[JobState]]:
    started = time.monotonic()
    with progress("Waiting") as show:
        while True:
            states = states_of(stage_folders(out))
            every = [(folder, job) for folder, jobs in states.items() for job in jobs]
            # The jobs outlive a controller that is briefly away.
            active = [(folder, job) for folder, job in every if job.is_active or job.is_passing]
            if not active:
                return states
            folder, job = active[0]
            fraction, detail = stage_progress(out if is_sweep(out) else folder)
            show(min(fraction, 0.999), f"{job.name} is {job.state}; {detail}")
            time.sleep(min(LONGEST_POLL_SECONDS, 1 + (time.monotonic() - started) / 60))


def require_done(jobs: Iterable[JobState]) -> None:
    for job in (job for job in jobs if job.state != "done"):
        failure = UserError if job.exit_code == UserError.exit_code else SrdbmError
        where = f"\nLog: {job.log}" if job.log else ""
        how = "may still be at work" if job.state == "unknown" else f"ended as {job.state}"
        raise failure(f"The {job.name} job {how}. {job.detail}{where}")
