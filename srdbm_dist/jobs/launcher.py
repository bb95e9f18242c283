"""The launcher, through which every command starts its work, on this machine or on Slurm."""

import os
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

from srdbm_dist.errors import UserError
from srdbm_dist.jobs.attach import (
    PendingStages,
    active_jobs,
    find_pending_stages,
    log_if_code_differs,
    new_ledger,
    warn_if_started_elsewhere,
)
from srdbm_dist.jobs.dry_run import print_workflow
from srdbm_dist.jobs.job import JOBS_FOLDER, Job, Task
from srdbm_dist.jobs.ledger import LEDGER, Ledger, clear_outcomes
from srdbm_dist.jobs.local.chains import JobChain, run_chain, run_chains_in_parallel
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.slurm.job_env import collect_exported_env
from srdbm_dist.jobs.slurm.profile import Profile
from srdbm_dist.jobs.slurm.task import run_under_srun
from srdbm_dist.jobs.states import (
    JobState,
    cancel_jobs,
    job_states,
    known_states,
    recorded_states,
)
from srdbm_dist.jobs.throttle import Throttle
from srdbm_dist.jobs.waiting import require_success, wait_for_jobs
from srdbm_dist.jobs.workflow import FOLDER_IS_BUSY, Stage, Workflow, lock_output_folder
from srdbm_dist.metrics.lpips_weights import ensure_weights
from srdbm_dist.tracking.uris import sqlite_warnings
from srdbm_dist.utils.console import log, warn

if TYPE_CHECKING:
    from srdbm_dist.jobs.slurm.submission import SlurmSubmitter

SubmittedNames = Mapping[Path, list[str | None]]


@dataclass(frozen=True)
class Launcher:
    """Runs the stages of a workflow on this machine, or queues them on Slurm.

    Every check is made before the first file is written or the first job is queued.

    Attributes:
        placement: Where the jobs run.
        dry_run: Whether only to print the settings and the jobs.
        wait: Whether to stay until the Slurm jobs have ended.
    """

    placement: Placement
    dry_run: bool = False
    wait: bool = False

    @cached_property
    def slurm(self) -> "SlurmSubmitter | None":
        """The connection through which jobs are submitted, or None if they run locally."""
        if not self.placement.profile:
            return None
        from srdbm_dist.jobs.slurm.submission import SlurmSubmitter  # imports submitit

        return SlurmSubmitter(
            self.placement.profile, collect_exported_env(), is_dry_run=self.dry_run
        )

    def launch(self, workflow: Workflow) -> bool:
        """Start the workflow's unfinished stages, and return whether the work has ended.

        Raises:
            UserError: If the workflow is refused, or a job failed on bad input.
            SrdbmError: If a job failed for another reason, or was stopped.
        """
        if self.placement.is_srun:
            return self._run_under_srun(workflow)
        if self.placement.profile:
            _refuse_code_of_this_program(workflow)
        self._warn(workflow)
        if self.dry_run:
            print_workflow(workflow, self.slurm)
            return False
        submitted = _submitted_names(workflow)
        active = active_jobs(workflow, self.slurm.profile) if self.slurm else {}
        if not (self.slurm and (workflow.pending or active)):
            _run_locally(workflow, submitted)
            return True
        _queue_on_slurm(workflow, self.slurm, active, submitted)
        if not self.wait:
            log.info("You can log out. To follow the jobs: srdbm status %s", workflow.out)
            return False
        states = wait_for_jobs(workflow)
        if workflow.summary:
            states = {workflow.summary.out: states[workflow.summary.out]}
        require_success(states)
        return True

    def _warn(self, workflow: Workflow) -> None:
        """Show each stage's warnings once, and warn if many nodes would share an SQLite file."""
        warn(dict.fromkeys(warning for stage in workflow.stages for warning in stage.warnings))
        is_on_slurm = self.placement.profile or self.placement.is_srun
        if is_on_slurm and any(stage.tracking for stage in workflow.pending):
            nodes = [
                max(job.nodes for job in chain.jobs)
                for chain in workflow.chains()
                if chain.jobs and not chain.needs
            ]
            warn(sqlite_warnings(sum(nodes[: workflow.max_parallel]) or 1))

    def _run_under_srun(self, workflow: Workflow) -> bool:
        """Run a training stage as the one rank that `srun` has started this process for."""
        (stage,) = workflow.stages
        is_first_rank = os.environ["SLURM_PROCID"] == "0"
        if is_first_rank:
            self._warn(workflow)
        if stage.jobs:
            # All ranks get here at once, so the training job claims the folder itself.
            run_under_srun(*stage.jobs)
        elif is_first_rank:
            _claim_stages(workflow, [stage], None)
        return is_first_rank


def _refuse_code_of_this_program(workflow: Workflow) -> None:
    """Refuse to queue jobs that need something which only the calling program has registered."""
    for stage in workflow.pending:
        if stage.config and (registered := stage.config.plugins.record.in_program):
            raise UserError(
                f"The {registered[0]} was registered inside this Python program, so a Slurm job "
                "would not have it. Move its code to a file, and list that file in the settings, "
                "as in plugins=[mine.py]."
            )


def _run_locally(workflow: Workflow, submitted: SubmittedNames) -> None:
    """Run the workflow on this machine, and return when it has ended."""
    if all(stage.runs_inline for stage in workflow.stages):
        for job in (job for stage in workflow.stages for job in stage.jobs):
            job.call(Task(index=0, count=1, should_stop=lambda: False))
        return
    written = _written_folders(workflow)
    stage_folders = (stage.out for stage in workflow.stages)
    for folder in dict.fromkeys([*written, *stage_folders, *workflow.earlier_folders]):
        _refuse_if_on_slurm(folder, is_written=folder in written)
    _download_weights(workflow.stages)
    with _lock_folders(workflow, workflow.stages, submitted):
        _claim_stages(workflow, workflow.stages, None)
        if not workflow.is_parallel:
            run_chain([job for stage in workflow.stages for job in stage.jobs])
            return
        for stage in workflow.pending:  # until its turn comes, show nothing of an earlier try
            (stage.out / JOBS_FOLDER / LEDGER).unlink(missing_ok=True)
        clear_outcomes(workflow.out / JOBS_FOLDER)
        run_chain([_supervisor_job(workflow)])
    if not workflow.summary:
        never_started = [JobState(workflow.name, "not run")]
        require_success({s.out: recorded_states(s.out) or never_started for s in workflow.pending})


def _supervisor_job(workflow: Workflow) -> Job:
    """Build the local job that runs the chains side by side, and that `srdbm cancel` stops."""
    chains = [JobChain(chain.jobs, chain.needs) for chain in workflow.chains()]
    call = partial(
        run_chains_in_parallel, workflow.name, chains, workflow.max_parallel or 1, workflow.summary
    )
    return Job(workflow.name, "gather", workflow.out.absolute(), call, saves_when_stopped=True)


def _queue_on_slurm(
    workflow: Workflow,
    slurm: "SlurmSubmitter",
    active: Mapping[Path, list[JobState]],
    submitted: SubmittedNames,
) -> None:
    """Submit the workflow's jobs, except those that an earlier command has already queued."""
    profile, out = slurm.profile, workflow.out.absolute()
    pending = find_pending_stages(workflow, profile, active)
    stages = [stage for chain in pending for stage in chain.stages]
    jobs = [job for stage in stages for job in stage.jobs]
    # A summary job that is already queued would not wait for the new jobs.
    summary = workflow.summary if jobs or out not in active else None
    _download_weights(stages)
    awaited = [job for chain in pending for job in chain.after]
    array_sizes = _check_with_slurm(slurm, [*jobs, summary] if summary else jobs, awaited)
    _check_tracking(stages)

    with _lock_folders(workflow, stages, submitted):
        resumed = {folder for chain in pending for folder in chain.partly_queued}
        _claim_stages(workflow, [stage for stage in stages if stage.out not in resumed], profile)
        code_in = None
        if workflow.is_parallel:
            code_in = out / JOBS_FOLDER
            if summary:
                cancel_jobs(out)
            if summary or not workflow.summary:  # forget the last summary or local supervisor
                (out / JOBS_FOLDER / LEDGER).unlink(missing_ok=True)

        def fit(job: Job) -> Job:
            return replace(job, array_size=array_sizes[job.kind, job.describe()], code_in=code_in)

        last_jobs = {folder: states[-1] for folder, states in active.items() if folder != out}
        throttle = Throttle(workflow.max_parallel, last_jobs)
        ends: list[Sequence[JobState]] = []
        for chain in pending:
            after = _dependencies(chain, ends)
            chain_jobs = [fit(job) for stage in chain.stages for job in stage.jobs]
            ends.append([throttle.submit(slurm, chain_jobs, after)] if chain_jobs else after)
        if summary:
            new_ledger(Stage(out, [summary]), profile).write(out / JOBS_FOLDER)
            slurm.submit([fit(summary)], after=(), behind=throttle.last_jobs())


def _dependencies(chain: PendingStages, ends: Sequence[Sequence[JobState]]) -> list[JobState]:
    """Return the Slurm jobs that must succeed before a chain starts, given the others' ends."""
    jobs = [*chain.after, *(job for index in chain.needs for job in ends[index])]
    return list({job.slurm_id: job for job in jobs}.values())


def _check_with_slurm(
    slurm: "SlurmSubmitter", jobs: Sequence[Job], after: Sequence[JobState]
) -> dict[tuple[str, str], int]:
    """Ask Slurm once about each kind and size of job, and return the array size that it allows."""
    shapes: dict[tuple[str, str], Job] = {(job.kind, job.describe()): job for job in jobs}
    accepted = slurm.check_jobs(list(shapes.values()), after) if shapes else []
    return {shape: job.array_size for shape, job in zip(shapes, accepted, strict=True)}


def _download_weights(stages: Iterable[Stage]) -> None:
    """Fetch the pretrained weights that the stages need, as compute nodes may have no internet."""
    for backbone in {backbone for stage in stages for backbone in stage.backbones}:
        ensure_weights(backbone)


def _check_tracking(stages: Iterable[Stage]) -> None:
    """Refuse to queue jobs that would log to an MLflow server that cannot be reached."""
    settings = (stage.tracking for stage in stages if stage.jobs)
    for experiment in {each.experiment for each in settings if each and each.check}:
        from srdbm_dist.tracking.client import (  # imports MLflow
            check_connection,
            explain_mlflow_errors,
        )

        cure = "Fix MLFLOW_TRACKING_URI, or add tracking.check=false and `srdbm sync` later."
        with explain_mlflow_errors(UserError, cure):
            check_connection(experiment)


def _claim_stages(workflow: Workflow, stages: Iterable[Stage], profile: Profile | None) -> None:
    """Write the first files of the workflow and of `stages`, and clear their old job records."""
    workflow.claim()
    if workflow.note:
        log.info("%s", workflow.note)
    for stage in stages:
        stage.claim()
        if stage.jobs:
            warn_if_started_elsewhere(stage)
            log_if_code_differs(stage)
            clear_outcomes(stage.out / JOBS_FOLDER)
            if profile:
                new_ledger(stage, profile).write(stage.out / JOBS_FOLDER)
        if stage.announcement and not workflow.stage_names:
            log.info("%s", stage.announcement)


def _written_folders(workflow: Workflow) -> list[Path]:
    """List the folders in which the workflow will start jobs."""
    folders = [stage.out for stage in workflow.pending]
    return [*folders, workflow.out] if workflow.is_parallel else folders


def _submitted_names(workflow: Workflow) -> SubmittedNames:
    """Read the Slurm names of the jobs that were last submitted in each folder to be written."""
    ledgers = {folder: Ledger.read(folder / JOBS_FOLDER) for folder in _written_folders(workflow)}
    return {
        folder: [job.slurm_name for job in ledger.on_slurm] if ledger else []
        for folder, ledger in ledgers.items()
    }


@contextmanager
def _lock_folders(
    workflow: Workflow, stages: Iterable[Stage], submitted: SubmittedNames
) -> Iterator[None]:
    """Keep other commands out, and refuse if one has submitted jobs since `submitted` was read."""
    # One lock covers a parallel workflow, as a lock for each trial could use up the open files.
    folders = [workflow.out] if workflow.is_parallel else [s.out for s in stages if s.jobs]
    with ExitStack() as locks:
        for folder in folders:
            locks.enter_context(lock_output_folder(folder))
        for folder, names in _submitted_names(workflow).items():
            if names != submitted[folder]:
                raise UserError(FOLDER_IS_BUSY.format(folder))
        yield


def _refuse_if_on_slurm(out: Path, *, is_written: bool) -> None:
    """Refuse to work locally while Slurm jobs are active in a folder.

    If the folder is to be written and Slurm cannot be asked, that is refused too. The exception
    is a copy on a machine without Slurm, such as a laptop, where no job can be active.
    """
    folder = out / JOBS_FOLDER
    ledger = Ledger.read(folder)
    is_copy = ledger and ledger.written_in != str(folder.resolve()) and not shutil.which("squeue")
    states = known_states(out, 0) if is_written and not is_copy else job_states(out)
    if any(job.is_active and job.slurm_id for job in states):
        raise UserError(f"Slurm jobs are active in {out}. Wait for them, or `srdbm cancel` them.")
