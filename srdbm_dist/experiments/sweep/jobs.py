"""Running a sweep's trials, here or on Slurm. One that fails stops no other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from srdbm_dist.errors import Interrupted, UserError
from srdbm_dist.experiments import calls
from srdbm_dist.experiments.sweep.record import Sweep
from srdbm_dist.experiments.sweep.summary import conclude, require_finished
from srdbm_dist.experiments.sweep.trials import Planned
from srdbm_dist.jobs.attach import check_same, ledger_of, settled
from srdbm_dist.jobs.job import JOBS_FOLDER, Job, Task
from srdbm_dist.jobs.launcher import (
    Launcher,
    check_tracking,
    claim_stage,
    launch_lock,
    refuse_if_on_slurm,
)
from srdbm_dist.jobs.ledger import LEDGER, Ledger
from srdbm_dist.jobs.local.chains import Chain, run_side_by_side
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.slurm.job_env import carried_variables
from srdbm_dist.jobs.slurm.profile import Profile
from srdbm_dist.jobs.states import JobState, cancel_jobs, certain, recorded_states, states_of
from srdbm_dist.jobs.waiting import ended_jobs, require_done
from srdbm_dist.jobs.workflow import Stage
from srdbm_dist.metrics.lpips_weights import ensure_weights
from srdbm_dist.operations.folders import stage_folders
from srdbm_dist.operations.progress import stage_progress
from srdbm_dist.tracking.background import best_effort
from srdbm_dist.tracking.run_folder import Run
from srdbm_dist.tracking.uris import sqlite_warnings
from srdbm_dist.utils.console import log, progress, warn
from srdbm_dist.utils.system import visible_gpus

AT_ONCE_ON_SLURM = 8


@dataclass(frozen=True)
class Sweeper:
    """`parallel` is the most trials that run at once."""

    out: Path
    sweep: Sweep
    trials: Sequence[Planned]
    placement: Placement
    parallel: int | None = None

    def launch(self, *, wait: bool = False, dry_run: bool = False) -> bool:
        """Returns whether the results are there now. Raises if some trials did not finish."""
        warn(dict.fromkeys(text for trial in self.trials for text in trial.stage.warnings))
        profile = self.placement.profile
        if profile and self._pending and self.sweep.is_tracked:
            warn(sqlite_warnings(self.placement.nodes * min(self._at_once, len(self._pending))))
        if dry_run:
            self._print()
            return False
        if profile and (self._pending or self._at_work(profile)):
            self._queue(profile)
            if not wait:
                log.info("You can log out. To follow the jobs: srdbm status %s", self.out)
                return False
            require_done(ended_jobs(self.out)[self.out])
        else:
            self._run_here()
        require_finished(self.out)
        return True

    @property
    def _pending(self) -> list[Stage]:
        return [trial.stage for trial in self.trials if trial.stage.jobs]

    @property
    def _at_once(self) -> int:
        if profile := self.placement.profile:
            return self.parallel or profile.resources("train").array_limit or AT_ONCE_ON_SLURM
        return self.parallel or max(1, len(visible_gpus()) // self.placement.ranks_per_node)

    def _plan(self) -> str:
        left, count = len(self._pending), len(self.trials)
        return f"{left} of {count} trials to run" + f", at most {self._at_once} at once." * bool(
            left
        )

    def _print(self) -> None:
        for planned in (each for each in self.trials if each.stage.jobs):
            print(f"# The first trial to run, in {planned.stage.out}:")
            quiet = replace(planned.stage, warnings=(), is_tracked=False)
            Launcher(self.out, planned.config, self.placement, dry_run=True).launch([quiet])
            break
        print("#", self._plan())
        for planned, trial in zip(self.trials, self.sweep.trials, strict=True):
            print("#  ", trial.name, *["is complete"] * (not planned.stage.jobs))

    def _claim(self, profile: Profile | None = None, busy: Sequence[Path] = ()) -> None:
        sweep = self.sweep
        sweep.claim(self.out)
        log.info("%s", self._plan())
        if sweep.is_tracked and self._pending:
            best_effort(self._open_in_mlflow, sweep.patience_seconds, f"srdbm sync {self.out}")
        for trial in (each for each in self.trials if each.stage.out not in busy):
            if not trial.stage.jobs:
                trial.stage.claim()
                continue
            claim_stage(trial.stage, profile)
            if not profile:  # until its turn comes, nothing of an earlier try is shown
                (trial.stage.out / JOBS_FOLDER / LEDGER).unlink(missing_ok=True)
            if trial.run:
                Run(trial.run).record(sweep=sweep.id)

    def _open_in_mlflow(self) -> None:
        from srdbm_dist.tracking.sweeps import open_sweep

        open_sweep(self.out, self.sweep.experiment, self.sweep.id)

    def _run_here(self) -> None:
        for stage in self._pending:
            refuse_if_on_slurm(stage.out, is_written=True)
        out, chains = self.out.absolute(), [stage.jobs for stage in self._pending]
        call = partial(_run_trials, out, chains, self._at_once)
        backbones = [backbone for stage in self._pending for backbone in stage.backbones]
        job = Job("sweep", "gather", out, call, saves_when_stopped=True)
        Launcher(self.out, None, Placement()).launch([Stage(out, [job], self._claim, backbones)])

    def _at_work(self, profile: Profile) -> dict[Path, list[JobState]]:
        """The active jobs of these trials, of earlier ones, and of the report."""
        folders = [*stage_folders(self.out), *(trial.stage.out for trial in self.trials)]
        patience, found = profile.controller_seconds, {}
        for folder, jobs in states_of({each.resolve() for each in folders}, patience).items():
            if any(job.is_passing for job in certain(folder, jobs)):
                jobs = settled(folder, patience)
            if active := [job for job in jobs if job.is_active]:
                found[folder] = active
        return found

    def _queue(self, profile: Profile) -> None:
        from srdbm_dist.jobs.slurm.submission import Slurm
        from srdbm_dist.jobs.throttle import Lanes

        slurm, out = Slurm(profile, carried_variables()), self.out.absolute()
        call = partial(calls.report_sweep, out)
        report = Stage(out, [Job("report", "gather", out, call, outlives_failures=True)])
        shapes = {job.describe(): job for stage in (*self._pending, report) for job in stage.jobs}
        slurm.accepted(list(shapes.values()), ())
        for backbone in {backbone for stage in self._pending for backbone in stage.backbones}:
            ensure_weights(backbone)
        if self.sweep.is_tracked:
            check_tracking(self.trials[0].config.tracking)
        with launch_lock(out):
            at_work = self._at_work(profile)
            has_report = bool(at_work.pop(out.resolve(), None))
            busy = self._joined(at_work, profile)
            new = [stage for stage in self._pending if stage.out not in busy]
            self._claim(profile, busy)
            if has_report and not new:
                return
            cancel_jobs(out)  # that report would not wait for the new trials
            lanes = Lanes(self._at_once, {folder: jobs[-1] for folder, jobs in at_work.items()})
            for stage in new:
                lanes.queue(slurm, stage, code_in=out / JOBS_FOLDER)
            claim_stage(report, profile)
            slurm.submit(report.jobs, lanes.ends())

    def _joined(self, at_work: dict[Path, list[JobState]], profile: Profile) -> list[Path]:
        """The folders of the trials whose jobs stand in for this command's."""
        stages = {trial.stage.out.resolve(): trial.stage for trial in self.trials}
        cure = f"`srdbm cancel {self.out}` and run this again"
        for folder, jobs in sorted(at_work.items()):
            if folder not in stages or not jobs[-1].slurm_id:
                raise UserError(f"{folder} is at work, but not for this command. Wait, or {cure}.")
            if stages[folder].jobs:
                queued = Ledger.read(folder / JOBS_FOLDER) or Ledger()
                check_same(folder, queued, ledger_of(stages[folder], profile), jobs, cure)
        return [stages[folder].out for folder in at_work]


def _run_trials(out: Path, chains: Sequence[Chain], at_once: int, task: Task) -> None:
    with progress("Sweeping") as show:
        left = len(chains)
        for ended in run_side_by_side(chains, at_once, stage_progress, task.should_stop):
            if ended:
                left -= 1
                _announce(ended[0].out)
            show(min(1 - left / len(chains), 0.999), f"{left} of {len(chains)} trials left")
    conclude(out)
    if task.should_stop():
        raise Interrupted("Stopped. Run the command again to continue.")


def _announce(folder: Path) -> None:
    for job in recorded_states(folder):
        if job.state == "failed":
            log.warning("%s failed, and the other trials go on. %s", folder, job.detail)
            return
    log.info("%s: %s", folder, stage_progress(folder)[1])
