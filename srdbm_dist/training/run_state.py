"""What `srdbm finish` and `train --extend` must know about an existing run before changing it."""

from pathlib import Path

from srdbm_dist.errors import UserError
from srdbm_dist.jobs.attach import wait_for_stable_states
from srdbm_dist.jobs.job import JOBS_FOLDER
from srdbm_dist.jobs.states import CANCEL_PATIENCE
from srdbm_dist.tracking.checkpoint_files import checkpoint_path
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.tracking.validation_history import ValidationHistory
from srdbm_dist.utils.files import is_locked

# The files that mark the folder of a sweep and of a campaign, and how far above a run they lie.
_COMPARISON_MARKERS, _MAX_NESTING = ("sweep.json", "campaign.json"), 3


def check_best_checkpoint(run: RunFolder, history: ValidationHistory, cure: str) -> None:
    """Refuse to make the best checkpoint a run's model if that checkpoint has been deleted."""
    if history.best_step is None:
        return
    if not (path := checkpoint_path(run.checkpoints, history.best_step)).exists():
        raise UserError(f"{path}, the best checkpoint, is missing. Restore it, or add {cure}.")


def find_comparison(run: RunFolder) -> Path | None:
    """Return the folder of the sweep or campaign that compares a run with others, if any."""
    path = run.path.resolve()
    for folder in path.parents[:_MAX_NESTING]:
        is_member = path.relative_to(folder).parts[0] in ("trials", "runs")
        if is_member and any((folder / marker).exists() for marker in _COMPARISON_MARKERS):
            return folder
    return None


def has_active_job(run: RunFolder) -> bool:
    """Return whether a run is training or queued. A job that is just ending is waited for.

    Raises:
        UserError: If the run is a copy, and the active job is that of its original.
    """
    states = wait_for_stable_states(run.path, CANCEL_PATIENCE)
    is_active = any(job.is_active for job in states)
    if is_active and (original := run.find_original()):
        raise UserError(
            f"{run.path} is a copy of {original.path}, and still lists that run's active job. "
            f"Delete {run.path / JOBS_FOLDER}, and try again."
        )
    return is_active or is_locked(run.lock)
