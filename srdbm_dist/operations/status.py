"""What `srdbm status` says of a folder. Neither torch nor MLflow is loaded."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from srdbm_dist.jobs.states import JobState, states_of
from srdbm_dist.operations.folders import require_stage_folders, stage_progress
from srdbm_dist.operations.tracking_status import tracking_gap
from srdbm_dist.tracking.run_folder import Run
from srdbm_dist.training.progress import read_training_speed

_MOST_TELLING = ("failed", "unknown", "running", "queued", "cancelled", "stopped", "not run")


@dataclass(frozen=True)
class StageStatus:
    folder: Path
    fraction: float
    detail: str
    jobs: list[JobState]
    tracking_gap: str | None

    @property
    def state(self) -> str:
        """Work that was done from Python has no jobs to ask."""
        without_jobs = "done" if self.fraction >= 1 else "not run"
        return _overall([job.state for job in self.jobs] or [without_jobs])

    def as_json(self) -> dict[str, Any]:
        run = Run(self.folder)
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


def _overall(states: Sequence[str]) -> str:
    return next((state for state in _MOST_TELLING if state in states), "done")


def status_of(out: Path) -> list[StageStatus]:
    return [
        StageStatus(folder, *stage_progress(folder), jobs, tracking_gap(folder, jobs))
        for folder, jobs in states_of(require_stage_folders(out)).items()
    ]


def status_json(out: Path, stages: Sequence[StageStatus]) -> dict[str, Any]:
    return {
        "folder": out,
        "state": _overall([stage.state for stage in stages]),
        "stages": [stage.as_json() for stage in stages],
    }


def status_lines(out: Path, stages: Sequence[StageStatus]) -> Iterator[str]:
    for stage in stages:
        yield f"{stage.folder}: {stage.detail}"
        for job in stage.jobs:
            number = f" (job {job.slurm_id})" if job.slurm_id else ""
            is_bad = job.state in ("failed", "stopped", "unknown")
            aside = f", {job.detail}" if job.detail and not is_bad else ""
            yield f"  {job.name:<9} {job.state}{number}{aside}"
            if is_bad:
                yield "    Cause: " + job.detail.replace("\n", "\n    ")
            if job.log and (is_bad or job.state == "running"):
                yield f"    Log: {job.log}"
        if stage.tracking_gap:
            is_at_work = any(job.state == "running" for job in stage.jobs)
            cure = "The job keeps trying." if is_at_work else f"Run `srdbm sync {out}`."
            yield f"  MLflow is behind. {stage.tracking_gap}"
            yield f"    {cure}"
