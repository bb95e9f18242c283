"""Finding the stages inside a folder that was given to --out, and reading their progress."""

from pathlib import Path

from srdbm_dist.data.preparation.jobs import store_progress
from srdbm_dist.data.store import contents
from srdbm_dist.errors import UserError
from srdbm_dist.evaluation import request as evaluation
from srdbm_dist.evaluation.comparison import request as comparison
from srdbm_dist.evaluation.comparison.jobs import comparison_progress
from srdbm_dist.evaluation.jobs import evaluation_progress
from srdbm_dist.experiments.campaign_folder import campaign_stage_folders, is_campaign
from srdbm_dist.experiments.scaling import study as scaling
from srdbm_dist.experiments.scaling.jobs import scaling_progress
from srdbm_dist.experiments.sweep.record import PAGE, SweepRecord, is_sweep
from srdbm_dist.inference.progress import holds_prediction, job_folder_beside, prediction_progress
from srdbm_dist.jobs.job import JOBS_FOLDER, FolderProgress
from srdbm_dist.tracking import run_folder
from srdbm_dist.training.progress import training_progress

# The file that marks each kind of stage, and how that stage's progress is read.
_PROGRESS_BY_MARKER = {
    contents.MARKER: store_progress,
    run_folder.MARKER: training_progress,
    evaluation.MARKER: evaluation_progress,
    comparison.MARKER: comparison_progress,
    scaling.MARKER: scaling_progress,
}


def stage_folders(out: Path) -> list[Path]:
    """List the folders of the stages in `out`, in the order in which they run.

    `out` may be a single stage, a pipeline, a sweep, a campaign, or the one result of a prediction.
    """
    if is_sweep(out):
        trials = (out / name for trial in SweepRecord.read(out).trials for name in trial.folders)
        return [*filter(_holds_work, trials), out]
    if is_campaign(out):
        return list(filter(_holds_work, [*campaign_stage_folders(out), out]))
    folders = [out, out / "store", out / "run", out / "eval"]
    if out.name and (not out.is_dir() or job_folder_beside(out).is_dir()):  # one scan's result
        folders = [job_folder_beside(out)]
    return list(filter(_holds_work, folders))


def _holds_work(folder: Path) -> bool:
    """Return whether an srdbm command has written results or job records into a folder."""
    return any((folder / name).exists() for name in (*_PROGRESS_BY_MARKER, JOBS_FOLDER))


def require_stage_folders(out: Path) -> list[Path]:
    """List the folders of the stages in `out`, and refuse a folder that has none."""
    if folders := stage_folders(out):
        return folders
    raise UserError(f"{out} holds no srdbm work. Give the folder that was passed to --out.")


def supervises_stages(folder: Path) -> bool:
    """Return whether a folder's own jobs only supervise or summarise the stages inside it."""
    return is_sweep(folder) or is_campaign(folder)


def stage_progress(folder: Path) -> FolderProgress:
    """Read how far the work in a folder has come, whatever its kind. Only small files are read."""
    if is_sweep(folder):
        trials = SweepRecord.read(folder).trials
        done = sum(trial.is_done(folder) for trial in trials)
        page = f"; see {folder / PAGE}" if (folder / PAGE).exists() else ""
        return FolderProgress(done / len(trials), f"{done} of {len(trials)} trials done{page}")
    if is_campaign(folder):
        compared = comparison_progress(folder / "comparison")
        return compared if compared.fraction else FolderProgress(0, "not compared yet")
    for marker, read_progress in _PROGRESS_BY_MARKER.items():
        if (folder / marker).exists():
            return read_progress(folder)
    if holds_prediction(folder):
        return prediction_progress(folder)
    return FolderProgress(0, "not started")
