"""How far the stages in a folder have come. Only small files are read, and torch is not loaded."""

from collections.abc import Iterator
from pathlib import Path

from srdbm_dist.cluster.jobs import JOBS_FOLDER
from srdbm_dist.cluster.states import job_states
from srdbm_dist.comparison import request as comparison
from srdbm_dist.errors import UserError
from srdbm_dist.evaluation import request as evaluation
from srdbm_dist.files import read_json
from srdbm_dist.pipeline.tracked import tracking_gap
from srdbm_dist.scaling import study as scaling
from srdbm_dist.store import cohort
from srdbm_dist.store.run import MARKER as RUN_MARKER
from srdbm_dist.store.run import Run

CAMPAIGN = "campaign.json"
PREDICTIONS = "predictions.json"
_MARKERS = (
    cohort.MARKER,
    RUN_MARKER,
    evaluation.MARKER,
    comparison.MARKER,
    scaling.MARKER,
    JOBS_FOLDER,
)


def stage_folders(out: Path) -> list[Path]:
    """`out` itself, or the stages of the pipeline or the campaign in it."""
    folders = [out, out / "store", out / "run", out / "eval"]
    if (out / CAMPAIGN).exists():
        folders += [*sorted(out.glob("runs/*")), *sorted(out.glob("evals/*")), out / "comparison"]
    return [folder for folder in folders if any((folder / name).exists() for name in _MARKERS)]


def require_stage_folders(out: Path) -> list[Path]:
    if folders := stage_folders(out):
        return folders
    raise UserError(f"{out} holds no srdbm work. Give the folder that was passed to --out.")


def stage_progress(folder: Path) -> tuple[float, str]:
    if (folder / cohort.MARKER).exists():
        keys = read_json(folder / cohort.MARKER)["keys"]
        done = sum((folder / cohort.VOLUMES / key).exists() for key in keys)
        is_complete = (folder / cohort.CONTENTS).exists()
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
    by_steps = latest["step"] / total if total else 0
    by_time = latest.get("train_seconds", 0) / (60 * minutes) if minutes else 0
    return min(1, max(by_steps, by_time)), detail


def status_lines(out: Path) -> Iterator[str]:
    for folder in require_stage_folders(out):
        yield f"{folder}: {stage_progress(folder)[1]}"
        for job in (jobs := job_states(folder)):
            number = f" (job {job.slurm_id})" if job.slurm_id else ""
            is_bad = job.state in ("failed", "stopped", "unknown")
            aside = f", {job.detail}" if job.detail and not is_bad else ""
            yield f"  {job.name:<9} {job.state}{number}{aside}"
            if is_bad:
                yield "    Cause: " + job.detail.replace("\n", "\n    ")
            if job.log and (is_bad or job.state == "running"):
                yield f"    Log: {job.log}"
        if gap := tracking_gap(folder, jobs):
            is_at_work = any(job.state == "running" for job in jobs)
            cure = "The job keeps trying." if is_at_work else f"Run `srdbm sync {out}`."
            yield f"  MLflow is behind. {gap}"
            yield f"    {cure}"
