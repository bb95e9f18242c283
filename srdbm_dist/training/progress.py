"""The progress, speed and remaining time of a training run, read from the end of its metrics."""

from collections.abc import Iterator
from pathlib import Path
from statistics import harmonic_mean
from typing import NamedTuple

from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.jobs.job import FolderProgress
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.training.loop.finish_request import FinishRequest
from srdbm_dist.training.loop.schedule import EarlyEnd
from srdbm_dist.utils.files import read_json


class TrainingSpeed(NamedTuple):
    """The current step of a run, its recent throughput, and the training time left at that rate."""

    step: int
    total_steps: int | None
    slices_per_second: float | None
    seconds_left: float | None


def read_training_speed(run: RunFolder) -> TrainingSpeed:
    """Estimate a run's throughput and remaining training time from its most recent steps."""
    rows = run.recent_metrics()
    train = run.config().train
    total, minutes = _limits(run, train)
    step = rows[-1]["step"] if rows else 0
    timed = [row for row in rows if row.get("slices_per_second")]
    if not timed:
        return TrainingSpeed(step, total, None, None)
    rate, limits = harmonic_mean([row["slices_per_second"] for row in timed]), []
    if total:
        limits.append((total - step) * train.global_batch / rate)
    if minutes:
        limits.append(60 * minutes - timed[-1]["train_seconds"])
    seconds_left = 0 if run.is_complete else max(0, min(limits, default=0))
    return TrainingSpeed(step, total, rate, seconds_left)


def _limits(run: RunFolder, train: TrainConfig) -> tuple[int | None, float | None]:
    """Return the step and the minutes of training at which a run will end, where it has a limit."""
    metadata = run.read_metadata()
    if early_end := metadata.get("early_end"):
        return EarlyEnd(**early_end).last_step, None
    return metadata.get("total_steps"), train.minutes


def _describe_ending(run: RunFolder) -> Iterator[str]:
    """Yield a few words for each way in which a finished run departs from its planned end."""
    if ending := run.read_metadata().get("ending"):
        yield {"finish": "finished on request", "patience": "stopped on a plateau"}.get(
            ending["reason"], ""
        )
        if ending["model_step"] != ending["step"]:
            yield f"the model is from step {ending['model_step']}"


def training_progress(folder: Path) -> FolderProgress:
    """Report how much of a training run is done, with its step, loss and remaining time."""
    run = RunFolder(folder)
    latest = run.latest_metrics()
    if latest is None:
        return FolderProgress(0, "no step yet")
    total, minutes = _limits(run, run.config().train)
    detail = f"step {latest['step']}" + (f" of {total}" if total else "")
    if latest.get("loss") is not None:
        detail += f", last step's loss {latest['loss']:.4f}"
    if run.is_complete:
        uri = read_json(run.receipt)["model_uri"] if run.receipt.exists() else "not in MLflow yet"
        return FolderProgress(
            1, ", ".join(filter(None, ("complete", detail, *_describe_ending(run), uri)))
        )
    if (speed := read_training_speed(run)).seconds_left is not None:
        time_left = format_duration(speed.seconds_left)
        detail += f", {speed.slices_per_second:.1f} slices/s, {time_left} left"
    if FinishRequest.read(run):
        detail += ", asked to finish"
    by_steps = latest["step"] / total if total else 0
    by_time = latest.get("train_seconds", 0) / (60 * minutes) if minutes else 0
    return FolderProgress(min(1, max(by_steps, by_time)), detail)


def format_duration(seconds: float) -> str:
    """Format a length of time for people, such as "45 s", "12 min" or "3 h 05 min"."""
    hours, minutes = divmod(round(seconds / 60), 60)
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min"
