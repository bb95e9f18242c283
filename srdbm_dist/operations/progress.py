"""How far the work in one folder has come. Only small files are read."""

from pathlib import Path
from statistics import harmonic_mean
from typing import NamedTuple

from srdbm_dist.data.store import contents
from srdbm_dist.evaluation import request as evaluation
from srdbm_dist.evaluation.comparison import request as comparison
from srdbm_dist.experiments.scaling import study as scaling
from srdbm_dist.experiments.sweep.record import PAGE, Sweep, is_sweep
from srdbm_dist.jobs.job import JOBS_FOLDER
from srdbm_dist.tracking.run_folder import Run
from srdbm_dist.utils.files import read_json

PREDICTIONS = "predictions.json"


class Pace(NamedTuple):
    """`seconds_left` are of training, at the recent rate."""

    step: int
    total_steps: int | None
    slices_per_second: float | None
    seconds_left: float | None


def training_pace(run: Run) -> Pace:
    rows, total, train = run.recent_metrics(), run.facts().get("total_steps"), run.config().train
    step, timed = rows[-1]["step"] if rows else 0, [r for r in rows if r.get("slices_per_second")]
    if not timed:
        return Pace(step, total, None, None)
    rate, limits = harmonic_mean([row["slices_per_second"] for row in timed]), []
    if total:
        limits.append((total - step) * train.global_batch / rate)
    if train.minutes:
        limits.append(60 * train.minutes - timed[-1]["train_seconds"])
    return Pace(step, total, rate, 0 if run.is_complete else max(0, min(limits, default=0)))


def duration(seconds: float) -> str:
    hours, minutes = divmod(round(seconds / 60), 60)
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min"


def stage_progress(folder: Path) -> tuple[float, str]:
    if is_sweep(folder):
        trials = Sweep.read(folder).trials
        done = sum(trial.is_done(folder) for trial in trials)
        page = f"; see {folder / PAGE}" if (folder / PAGE).exists() else ""
        return done / len(trials), f"{done} of {len(trials)} trials done{page}"
    if (folder / contents.MARKER).exists():
        keys = read_json(folder / contents.MARKER)["keys"]
        done = sum((folder / contents.VOLUMES / key).exists() for key in keys)
        is_complete = (folder / contents.CONTENTS).exists()
        return done / len(keys), f"{'complete, ' * is_complete}{done} of {len(keys)} scans"
    if Run(folder).exists:
        return _training_progress(Run(folder))
    if (folder / evaluation.SUMMARY).exists():
        psnr = read_json(folder / evaluation.SUMMARY)["metrics"]["psnr"]["mean"]
        return 1, f"complete, {psnr:.2f} dB; see {folder / 'report.html'}"
    if (folder / evaluation.MARKER).exists():
        done = len(list((folder / evaluation.PARTS).glob("*.json")))
        total = read_json(folder / evaluation.MARKER).get("scan_count")
        return (done / total, f"{done} of {total} scans") if total else (0, "not started")
    if (folder / comparison.MARKER).exists() and "notes" in read_json(folder / comparison.MARKER):
        return 1, f"complete; see {folder / 'report.html'}"
    if (folder / scaling.MARKER).exists():
        done = len(list((folder / scaling.POINTS).glob("*.json")))
        total = read_json(folder / scaling.MARKER)["points"]
        return min(1, done / total), f"{done} of {total} measurements"
    if (folder / JOBS_FOLDER / PREDICTIONS).exists():
        results = read_json(folder / JOBS_FOLDER / PREDICTIONS)["results"]
        done = sum((folder / name).exists() for name in results)
        return done / len(results), f"{done} of {len(results)} scans have a result"
    return 0, "not started"


def _training_progress(run: Run) -> tuple[float, str]:
    latest = run.latest_metrics()
    if latest is None:
        return 0, "no step yet"
    total, minutes = run.facts().get("total_steps"), run.config().train.minutes
    detail = f"step {latest['step']}" + (f" of {total}" if total else "")
    if latest.get("loss") is not None:
        detail += f", loss {latest['loss']:.4f}"
    if run.is_complete:
        uri = read_json(run.receipt)["model_uri"] if run.receipt.exists() else "not in MLflow yet"
        return 1, ", ".join(filter(None, ("complete", detail, uri)))
    if (pace := training_pace(run)).seconds_left is not None:
        detail += f", {pace.slices_per_second:.1f} slices/s, {duration(pace.seconds_left)} left"
    by_steps = latest["step"] / total if total else 0
    by_time = latest.get("train_seconds", 0) / (60 * minutes) if minutes else 0
    return min(1, max(by_steps, by_time)), detail
