"""The folders of stages that lie in what was given to --out."""

from pathlib import Path

from srdbm_dist.data.store import contents
from srdbm_dist.errors import UserError
from srdbm_dist.evaluation import request as evaluation
from srdbm_dist.evaluation.comparison import request as comparison
from srdbm_dist.experiments.scaling import study as scaling
from srdbm_dist.experiments.sweep.record import Sweep, is_sweep
from srdbm_dist.jobs.job import JOBS_FOLDER
from srdbm_dist.tracking import run_folder

CAMPAIGN = "campaign.json"
SEARCH = "search"  # a campaign's sweep
_MARKERS = (
    *(contents.MARKER, run_folder.MARKER, evaluation.MARKER),
    *(comparison.MARKER, scaling.MARKER, JOBS_FOLDER),
)


def stage_folders(out: Path) -> list[Path]:
    """`out` itself, or the stages of the pipeline, sweep or campaign in it, in their order."""
    if is_sweep(out):
        trials = (out / name for trial in Sweep.read(out).trials for name in trial.folders)
        return [*filter(_holds_work, trials), out]
    folders = [out, out / "store", out / "run", out / "eval"]
    if (out / CAMPAIGN).exists():
        folders += [*sorted(out.glob("runs/*")), out / SEARCH]
        folders += [*sorted(out.glob("evals/*")), out / "comparison"]
    return list(filter(_holds_work, folders))


def _holds_work(folder: Path) -> bool:
    return any((folder / name).exists() for name in _MARKERS)


def require_stage_folders(out: Path) -> list[Path]:
    if folders := stage_folders(out):
        return folders
    raise UserError(f"{out} holds no srdbm work. Give the folder that was passed to --out.")
