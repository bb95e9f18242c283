"""The `srdbm status` command, which reports the progress and job states of an output folder.

This module imports neither torch nor MLflow, so that the command answers quickly.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from srdbm_dist.jobs.states import JobState, job_states_of_folders
from srdbm_dist.operations.folders import require_stage_folders, stage_progress
from srdbm_dist.operations.tracking_status import tracking_gap
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.training.progress import read_training_speed

# Of several states, the one that is listed first here becomes the overall state.
_STATE_PRIORITY = ("failed", "unknown", "running", "queued", "cancelled", "stopped", "not run")


@dataclass(frozen=True)
class StageStatus:
    """The progress, job states and MLflow state of one stage, such as training or evaluation.

    Attributes:
        folder: The stage's output folder.
        fraction: How much of the stage's work is done, from 0 to 1.
        detail: The stage's progress in words.
        jobs: The state of each job that was launched for the stage.
        tracking_gap: A description of the results that have not reached MLflow, or None.
    """

    folder: Path
    fraction: float
    detail: str
    jobs: list[JobState]
    tracking_gap: str | None

    @property
    def state(self) -> str:
        """The overall state of the stage's jobs, such as "failed", "running" or "done".

        A stage that was run through the Python API has no jobs, so its progress sets the state.
        """
        without_jobs = "done" if self.fraction >= 1 else "not run"
        return _overall_state([job.state for job in self.jobs] or [without_jobs])

    def as_json(self) -> dict[str, Any]:
        """Return the stage's entry in `srdbm status --json`, with the training speed if known."""
        run = RunFolder(self.folder)
        has_trained = run.exists and run.metrics.exists()
        return {
            "folder": self.folder,
            "state": self.state,
            "fraction": self.fraction,
            "detail": self.detail,
            **(read_training_speed(run)._asdict() if has_trained else {}),
            "jobs": [
                {key: getattr(job, key) for key in ("name", "state", "slurm_id", "detail", "log")}
                for job in self.jobs
            ],
            "mlflow_is_behind": self.tracking_gap,
        }


def _overall_state(states: Sequence[str]) -> str:
    """Return the job state that most needs attention, or "done" if all jobs are done."""
    return next((state for state in _STATE_PRIORITY if state in states), "done")


def read_status(out: Path) -> list[StageStatus]:
    """Read the progress and job states of every stage in an output folder, in running order.

    Raises:
        UserError: If the folder holds no srdbm work.
    """
    return [
        StageStatus(folder, *stage_progress(folder), jobs, tracking_gap(folder, jobs))
        for folder, jobs in job_states_of_folders(require_stage_folders(out)).items()
    ]


def status_json(out: Path, stages: Sequence[StageStatus]) -> dict[str, Any]:
    """Build the output of `srdbm status --json`: the overall state, and an entry for each stage."""
    return {
        "folder": out,
        "state": _overall_state([stage.state for stage in stages]),
        "stages": [stage.as_json() for stage in stages],
    }


def status_lines(out: Path, stages: Sequence[StageStatus]) -> Iterator[str]:
    """Yield the lines that `srdbm status` prints about each stage and its jobs.

    The lines include the cause and log of a failure, and a note where MLflow is out of date.
    """
    # Only here does "not run" need a cause. Later jobs did not run because of this one.
    first_unfinished = next((j for stage in stages for j in stage.jobs if j.state != "done"), None)
    for stage in stages:
        yield f"{stage.folder}: {stage.detail}"
        for job in stage.jobs:
            slurm_id = f" (job {job.slurm_id})" if job.slurm_id else ""
            needs_attention = job.state in ("failed", "stopped", "unknown") or (
                job is first_unfinished and job.state == "not run" and job.detail
            )
            detail = f", {job.detail}" if job.detail and job.is_active else ""
            yield f"  {job.name:<9} {job.state}{slurm_id}{detail}"
            if needs_attention:
                yield "    Cause: " + job.detail.replace("\n", "\n    ")
            if job.log and (needs_attention or job.state == "running"):
                yield f"    Log: {job.log}"
        if stage.tracking_gap:
            is_running = any(job.state == "running" for job in stage.jobs)
            cure = "The job keeps trying." if is_running else f"Run `srdbm sync {out}`."
            yield f"  MLflow is behind. {stage.tracking_gap}"
            yield f"    {cure}"
