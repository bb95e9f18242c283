"""From planned stages to running or queued jobs."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from srdbm_dist.cluster.jobs import JOBS_FOLDER, Job
from srdbm_dist.cluster.ledger import Launched, Ledger, clear_outcomes
from srdbm_dist.cluster.local import run_locally
from srdbm_dist.cluster.placement import Placement
from srdbm_dist.cluster.slurm_commands import SlurmError
from srdbm_dist.cluster.states import JobState, job_states
from srdbm_dist.config.schema import Config, TrackingConfig
from srdbm_dist.console import log, progress, warn
from srdbm_dist.errors import SrdbmError, UserError
from srdbm_dist.files import exclusive
from srdbm_dist.metrics.lpips_weights import ensure_weights
from srdbm_dist.pipeline.stages import Stage
from srdbm_dist.pipeline.status import stage_folders, stage_progress

LONGEST_POLL_SECONDS = 30


@dataclass(frozen=True)
class Launcher:
    out: Path
    config: Config | None
    placement: Placement
    dry_run: bool = False
    wait: bool = False

    def launch(self, stages: Sequence[Stage]) -> bool:
        """Returns whether the results are there now."""
        warn(dict.fromkeys(warning for stage in stages for warning in stage.warnings))
        if self.dry_run:
            self._print(stages)
            return False
        if any(job.is_active and job.slurm_id for job in _states(self.out)):
            if self.placement.profile is None:
                raise UserError(
                    f"Slurm jobs are at work in {self.out}. Wait, or `srdbm cancel` them."
                )
            log.info("Jobs are already queued for %s.", self.out)
        else:
            self._start(stages)
            if self.placement.profile is None or not _jobs(stages):
                return True
        if self.wait:
            wait_for(self.out)
        else:
            log.info("You can log out. To follow the jobs: srdbm status %s", self.out)
        return self.wait

    def _start(self, stages: Sequence[Stage]) -> None:
        jobs, profile = _jobs(stages), self.placement.profile
        for backbone in {backbone for stage in stages for backbone in stage.backbones}:
            ensure_weights(backbone)
        if profile and jobs:
            from srdbm_dist.cluster import slurm

            slurm.check_accepted(jobs, profile)
            if self.config and any(stage.is_tracked for stage in stages):
                _check_tracking(self.config.tracking)
        with ExitStack() as locks:
            for stage in stages:
                if stage.jobs:
                    refusal = (
                        f"Another srdbm command is at work in {stage.out}. Wait for it to end."
                    )
                    locks.enter_context(exclusive(stage.out / JOBS_FOLDER / "launch.lock", refusal))
                    if any(job.is_active and job.slurm_id for job in job_states(stage.out)):
                        raise UserError(refusal)
            for stage in stages:
                stage.claim()
                if stage.jobs:
                    clear_outcomes(stage.out / JOBS_FOLDER)
                if stage.note or not stage.jobs:
                    log.info("%s", stage.note or f"{stage.out} is complete.")
            if profile and jobs:
                slurm.submit(jobs, profile, stages[0].after)
            else:
                _run_here(jobs)

    def _print(self, stages: Sequence[Stage]) -> None:
        if self.config:
            print(self.config.as_yaml())
        before = ":".join(stages[0].after)
        for stage in stages:
            if stage.note or not stage.jobs:
                print("#", stage.note or f"{stage.out} is complete.")
            for job in stage.jobs:
                print("# Job", job.describe())
                if self.placement.profile:
                    from srdbm_dist.cluster import slurm

                    print(slurm.script(job, self.placement.profile, before))
                    before = f"{job.name.upper()}_JOB_ID"


def _check_tracking(tracking: TrackingConfig) -> None:
    if tracking.enabled and tracking.check:
        from srdbm_dist.tracking.client import check_connection, explained

        cure = "Fix MLFLOW_TRACKING_URI, or add tracking.check=false and `srdbm sync` later."
        with explained(UserError, cure):
            check_connection(tracking.experiment)


def _jobs(stages: Sequence[Stage]) -> list[Job]:
    return [job for stage in stages for job in stage.jobs]


def _states(out: Path) -> list[JobState]:
    return [job for folder in stage_folders(out) for job in job_states(folder)]


def _run_here(jobs: list[Job]) -> None:
    ledgers = {job.folder: Ledger(is_running_here=True) for job in jobs}
    for job in jobs:
        entry = Launched(name=job.name, tasks=job.tasks, is_array=job.array_size > 1)
        ledgers[job.folder].jobs.append(entry)
    for folder, ledger in ledgers.items():
        ledger.write(folder)
    try:
        for job in jobs:
            run_locally(job, partial(stage_progress, job.out))
    finally:
        for folder in ledgers:  # this process may live on, as in a campaign script
            with suppress(OSError):
                if ended := Ledger.read(folder):
                    ended.model_copy(update={"is_running_here": False}).write(folder)


def wait_for(out: Path) -> None:
    """Blocks until the Slurm jobs in `out` end, and raises unless they all succeeded."""
    started = time.monotonic()
    with progress("Waiting") as show:
        while True:
            try:
                states = {folder: job_states(folder) for folder in stage_folders(out)}
            except SlurmError as error:  # the jobs outlive a controller that is briefly away
                log.warning("%s", error)
            else:
                active = [(f, job) for f, jobs in states.items() for job in jobs if job.is_active]
                if not active:
                    break
                folder, job = active[0]
                fraction, detail = stage_progress(folder)
                show(min(fraction, 0.999), f"{job.name} is {job.state}; {detail}")
            time.sleep(min(LONGEST_POLL_SECONDS, 1 + (time.monotonic() - started) / 60))
    for job in (job for jobs in states.values() for job in jobs if job.state != "done"):
        failure = UserError if job.exit_code == UserError.exit_code else SrdbmError
        where = f"\nLog: {job.log}" if job.log else ""
        raise failure(f"The {job.name} job ended as {job.state}. {job.detail}{where}")
