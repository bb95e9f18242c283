"""Matching a repeated command to the Slurm jobs already in the queue, to queue none twice."""

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from srdbm_dist.config.resume_keys import describe_differences, keep_recorded_keys
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.jobs.job import JOBS_FOLDER
from srdbm_dist.jobs.ledger import Ledger, code_label
from srdbm_dist.jobs.slurm.profile import Profile
from srdbm_dist.jobs.states import (
    JobState,
    job_states_of_folders,
    known_states,
    last_active_jobs,
    recorded_states,
    require_known_states,
)
from srdbm_dist.jobs.workflow import Stage, StageChain, Workflow
from srdbm_dist.tracking.uris import public_uris
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import json_digest
from srdbm_dist.version import code_digest

ActiveJobs = Mapping[Path, list[JobState]]


@dataclass
class PendingStages:
    """The part of a chain of stages that has not been queued on Slurm yet.

    Attributes:
        stages: The stages to claim, with only those jobs that are still to be submitted.
        after: The queued Slurm jobs that must succeed before the first of those jobs starts.
        needs: The indices of the workflow's other chains that must succeed first.
        partly_queued: The folders of the stages whose first jobs are already queued. These
            stages must not be claimed again.
    """

    stages: list[Stage] = field(default_factory=list)
    after: Sequence[JobState] = ()
    needs: Sequence[int] = ()
    partly_queued: set[Path] = field(default_factory=set)


def jobs_to_await(profile: Profile | None, *folders: Path) -> dict[Path, JobState]:
    """Return the last queued Slurm job of each input folder that is still being written.

    Without a Slurm profile the result is empty, since a local job cannot wait for another command.
    """
    return last_active_jobs(folders, profile.controller_seconds) if profile else {}


def active_jobs(workflow: Workflow, profile: Profile) -> dict[Path, list[JobState]]:
    """Ask Slurm which jobs are queued or running in the folders that a workflow depends on.

    Raises:
        UserError: If a stage of an earlier command, which this workflow lacks, is still active.
    """
    folders = [stage.out for stage in workflow.pending]
    foreign: list[Path] = []
    if workflow.summary:  # it must also wait for the jobs of complete stages to end
        own = {stage.out.resolve() for stage in workflow.stages}
        foreign = [folder for folder in workflow.earlier_folders if folder.resolve() not in own]
        folders = [*(stage.out for stage in workflow.stages), *foreign, workflow.summary.out]
    active = {}
    for folder, jobs in job_states_of_folders(folders, profile.controller_seconds).items():
        if any(job.is_transient for job in require_known_states(folder, jobs)):
            jobs = wait_for_stable_states(folder, profile.controller_seconds)
        if jobs := [job for job in jobs if job.is_active]:
            if folder in foreign or not jobs[-1].slurm_id:
                raise UserError(
                    f"Another srdbm command has active jobs in {folder}, which are not for this "
                    f"command. Wait for them, or {_cancel_advice(workflow)}."
                )
            active[folder] = jobs
    return active


def wait_for_stable_states(out: Path, patience: float) -> list[JobState]:
    """Wait for jobs that are ending, such as one that was just cancelled, and return all states."""
    deadline = time.monotonic() + patience
    states = known_states(out, patience)
    while any(job.is_transient for job in states):
        if time.monotonic() > deadline:
            raise UserError(f"The jobs in {out} are still ending. Run this again when they have.")
        time.sleep(1)
        states = known_states(out, patience)
    return states


def find_pending_stages(
    workflow: Workflow, profile: Profile, active: ActiveJobs
) -> list[PendingStages]:
    """Work out what is left to submit of each chain of a workflow, given the active Slurm jobs.

    Raises:
        UserError: If the active jobs would not do what the workflow asks for.
    """
    chains = workflow.chains()
    # For each chain, a later folder whose jobs are already queued and cannot wait for new ones.
    blocked_by: dict[int, Path] = {}
    for index, chain in reversed(list(enumerate(chains))):
        busy = [stage.out for stage in chain.stages if stage.jobs and stage.out in active]
        if later := blocked_by.get(index) or next(reversed(busy), None):
            blocked_by |= dict.fromkeys(chain.needs, later)
    cure = _cancel_advice(workflow)
    return [
        _pending_part(chain, profile, active, blocked_by.get(index), cure)
        for index, chain in enumerate(chains)
    ]


def _pending_part(
    chain: StageChain, profile: Profile, active: ActiveJobs, blocked_by: Path | None, cure: str
) -> PendingStages:
    """Drop a chain's jobs that are queued or done. New jobs may only follow the last queued one."""
    busy = [n for n, stage in enumerate(chain.stages) if stage.jobs and stage.out in active]
    last_busy = len(chain.stages) if blocked_by else max(busy, default=-1)
    pending = PendingStages(after=chain.stages[0].after, needs=chain.needs)
    for number, stage in enumerate(chain.stages):
        if not stage.jobs or number > last_busy:
            pending.stages.append(stage)
            continue
        # A job may have ended between the planning and now.
        present = {job.name for job in recorded_states(stage.out) if job.state == "done"}
        present |= {job.name for job in active.get(stage.out, [])}
        missing = [job for job in stage.jobs if job.name not in present]
        queued, asked = Ledger.read(stage.out / JOBS_FOLDER) or Ledger(), new_ledger(stage, profile)
        is_changed = number not in busy and _unmet_requirements(queued, asked)
        can_append = number == last_busy and missing == stage.jobs[len(stage.jobs) - len(missing) :]
        if is_changed or (missing and not can_append):
            raise UserError(
                f"{stage.out} has work left, but the jobs in "
                f"{blocked_by or chain.stages[last_busy].out} are already queued without it. "
                f"Wait for them, or {cure}."
            )
        if number in busy:
            _check_same_settings(stage.out, queued, asked, active[stage.out], cure)
            pending.after, pending.needs = [active[stage.out][-1]], ()
            if missing:
                pending.stages.append(replace(stage, jobs=missing, note=""))
                pending.partly_queued.add(stage.out)
    return pending


def new_ledger(stage: Stage, profile: Profile) -> Ledger:
    """Build the record of the settings with which a stage's jobs are submitted to Slurm."""
    preferred = dict(stage.preferred_settings)
    for kind in sorted({job.kind for job in stage.jobs}):
        preferred[f"the profile's {kind}"] = json_digest(repr(profile.resources(kind)))[:8]
    if stage.is_tracked:
        preferred |= public_uris()
    required, preferred = json.loads(json.dumps([stage.required_settings, preferred], default=str))
    return Ledger(demands=required, preferences=preferred)


def _cancel_advice(workflow: Workflow) -> str:
    """Return the part of a message that tells the user to cancel the jobs and try again."""
    return f"`srdbm cancel {workflow.out}` and run this again"


def _unmet_requirements(queued: Ledger, asked: Ledger) -> list[str]:
    """List the required settings in which the queued jobs differ from those asked for."""
    required = {key: value for key, value in asked.demands.items() if value is not None}
    return _changed_settings(queued.demands, required)


def _changed_settings(queued: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """Describe each setting that differs between the queued jobs and the new command."""
    return describe_differences(queued, keep_recorded_keys(queued, now))


def _check_same_settings(
    out: Path, queued: Ledger, asked: Ledger, active: list[JobState], cure: str
) -> None:
    """Refuse queued jobs that have other required settings, and warn of lesser differences."""
    if unmet := _unmet_requirements(queued, asked):
        raise UserError(
            f"The jobs in {out} were queued with other settings:{bullets(unmet)}\n"
            f"Repeat those settings, or {cure}. Training saves a checkpoint before it ends."
        )
    names = ", ".join(f"{job.name} (job {job.slurm_id})" for job in active)
    log.info("Jobs are already queued for %s: %s.", out, names)
    if kept := _changed_settings(queued.preferences, asked.preferences):
        log.warning(
            "The queued jobs keep their settings. To change these, %s:%s", cure, bullets(kept)
        )
    if code := _other_code_version(queued):
        log.warning(
            "The queued jobs run srdbm %s, as submitted, and not this %s. To use this version, %s.",
            *(code, code_label(), cure),
        )


def _other_code_version(ledger: Ledger | None) -> str | None:
    """Return the version of srdbm that a folder's jobs ran, if it is not the one running now."""
    codes = (job.code for job in (ledger.jobs if ledger else ()) if job.code)
    return next((code for code in codes if code_digest() not in code), None)


def warn_if_started_elsewhere(stage: Stage) -> None:
    """Warn that another machine may still be working on a stage, although it holds no lock."""
    if (ledger := Ledger.read(stage.out / JOBS_FOLDER)) and ledger.other_host:
        log.warning(
            "%s was last started on %s, which did not record its end. Make sure that it no longer "
            "runs there.",
            *(stage.out, ledger.other_host),
        )


def log_if_code_differs(stage: Stage) -> None:
    """Log that a stage continues under another version of srdbm than its earlier jobs ran.

    New jobs always run the code of the command that starts them, so that a fix takes effect.
    """
    if code := _other_code_version(Ledger.read(stage.out / JOBS_FOLDER)):
        log.info("%s goes on with srdbm %s; earlier jobs ran %s.", stage.out, code_label(), code)
