"""From planned stages to running or queued jobs."""

import shutil
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from pathlib import Path

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import TrackingConfig
from srdbm_dist.errors import UserError
from srdbm_dist.jobs.attach import Remainder, ledger_of, remainder, say_if_code_differs
from srdbm_dist.jobs.job import JOBS_FOLDER, Job
from srdbm_dist.jobs.ledger import Ledger, clear_outcomes
from srdbm_dist.jobs.local.chains import run_chain
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.slurm.job_env import carried_variables
from srdbm_dist.jobs.slurm.profile import Profile
from srdbm_dist.jobs.states import job_states, known_states
from srdbm_dist.jobs.waiting import wait_for
from srdbm_dist.jobs.workflow import Stage
from srdbm_dist.metrics.lpips_weights import ensure_weights
from srdbm_dist.operations.folders import stage_folders
from srdbm_dist.operations.progress import stage_progress
from srdbm_dist.tracking.uris import sqlite_warnings
from srdbm_dist.utils.console import log, warn
from srdbm_dist.utils.files import exclusive

_AT_WORK = "Another srdbm command is at work in {}. Wait for it to end."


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
        profile = self.placement.profile
        if profile and self._tracking(stages):
            warn(sqlite_warnings(max(job.nodes for job in _jobs(stages))))
        if self.dry_run:
            self._print(stages)
            return False
        seen = {stage.out: _slurm_names(stage.out) for stage in stages}
        if profile:
            self._start(remainder(stages, profile, self.out), seen)
        else:
            written = {job.out for job in _jobs(stages)}
            for folder in dict.fromkeys([*stage_folders(self.out), *seen]):
                refuse_if_on_slurm(folder, is_written=folder in written)
            self._start(Remainder(list(stages)), seen)
        if profile is None or not _jobs(stages):
            return True
        if self.wait:
            wait_for(self.out)
        else:
            log.info("You can log out. To follow the jobs: srdbm status %s", self.out)
        return self.wait

    def _tracking(self, stages: Sequence[Stage]) -> TrackingConfig | None:
        if self.config and self.config.tracking.enabled and any(s.is_tracked for s in stages):
            return self.config.tracking
        return None

    def _start(self, left: Remainder, seen: dict[Path, list[str | None]]) -> None:
        jobs, profile = _jobs(left.stages), self.placement.profile
        for backbone in {backbone for stage in left.stages for backbone in stage.backbones}:
            ensure_weights(backbone)
        if profile and jobs:
            from srdbm_dist.jobs.slurm.submission import Slurm

            slurm = Slurm(profile, carried_variables())
            jobs = slurm.accepted(jobs, left.after)
            if tracking := self._tracking(left.stages):
                check_tracking(tracking)
        with ExitStack() as locks:
            for out in dict.fromkeys(stage.out for stage in left.stages if stage.jobs):
                locks.enter_context(launch_lock(out))
                if _slurm_names(out) != seen[out]:
                    raise UserError(_AT_WORK.format(out))
            for stage in left.stages:
                if stage.out not in left.joined:
                    claim_stage(stage, profile)
            if profile and jobs:
                slurm.submit(jobs, left.after)
            else:
                run_chain(jobs, stage_progress)

    def _print(self, stages: Sequence[Stage]) -> None:
        if self.config:
            print(self.config.as_yaml())
        if profile := self.placement.profile:
            from srdbm_dist.jobs.slurm.submission import Slurm

            slurm = Slurm(profile, carried_variables(), is_dry_run=True)
        before = ":".join(str(job.slurm_id) for job in stages[0].after)
        for stage in stages:
            if stage.note or not stage.jobs:
                print("#", stage.note or f"{stage.out} is complete.")
            for job in stage.jobs:
                script = slurm.script(job) if profile else None
                print("# Job", (script.job if script else job).describe())
                if script:
                    print(script.text(before))
                    before = f"{job.name.upper()}_JOB_ID"


def launch_lock(out: Path) -> AbstractContextManager[None]:
    return exclusive(out / JOBS_FOLDER / "launch.lock", _AT_WORK.format(out))


def claim_stage(stage: Stage, profile: Profile | None) -> None:
    stage.claim()
    if stage.jobs:
        say_if_code_differs(stage)
        clear_outcomes(stage.out / JOBS_FOLDER)
        if profile:
            ledger_of(stage, profile).write(stage.out / JOBS_FOLDER)
    if stage.note or not stage.jobs:
        log.info("%s", stage.note or f"{stage.out} is complete.")


def _slurm_names(out: Path) -> list[str | None]:
    ledger = Ledger.read(out / JOBS_FOLDER)
    return [job.slurm_name for job in ledger.on_slurm] if ledger else []


def refuse_if_on_slurm(out: Path, *, is_written: bool) -> None:
    """No job can be at work in a copy, such as one taken from the cluster to a laptop."""
    folder = out / JOBS_FOLDER
    ledger = Ledger.read(folder)
    is_copy = ledger and ledger.written_in != str(folder.resolve()) and not shutil.which("squeue")
    states = known_states(out, 0) if is_written and not is_copy else job_states(out)
    if any(job.is_active and job.slurm_id for job in states):
        raise UserError(f"Slurm jobs are at work in {out}. Wait, or `srdbm cancel` them.")


def check_tracking(tracking: TrackingConfig) -> None:
    if tracking.check:
        from srdbm_dist.tracking.client import check_connection, explained

        cure = "Fix MLFLOW_TRACKING_URI, or add tracking.check=false and `srdbm sync` later."
        with explained(UserError, cure):
            check_connection(tracking.experiment)


def _jobs(stages: Sequence[Stage]) -> list[Job]:
    return [job for stage in stages for job in stage.jobs]
