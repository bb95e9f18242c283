"""Extending a run (`train --extend`), by giving its folder the new settings and a new id.

With a new id, the run is a new run in MLflow, and its model becomes a new version. The run as it
was is copied to `RUN/earlier/N`.
"""

import shutil
import uuid

from srdbm_dist.config.plugins.plugins import PLUGINS_FOLDER
from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import TrackingConfig
from srdbm_dist.data.store.contents import Store
from srdbm_dist.tracking.background import BackgroundTracker, send_finished_run
from srdbm_dist.tracking.checkpoint_files import checkpoint_path, list_checkpoints
from srdbm_dist.tracking.receipts import PROGRESS, read_receipt
from srdbm_dist.tracking.run_folder import MARKER, RunFolder
from srdbm_dist.training.checks import lock_run
from srdbm_dist.training.extension_plan import (
    Extension,
    find_interrupted_extension,
    plan_extension,
    with_recorded_ending,
)
from srdbm_dist.training.fine_tuning import ParentModel
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import atomic_write, remove, write_json

_UNENDED = ("RUNNING", "SCHEDULED")  # the statuses that a killed job leaves in MLflow


def extend_run(
    run: RunFolder, config: Config, store: Store | None, parent: ParentModel | None
) -> Extension | None:
    """Give a run its new settings and its new id, so that training then continues it.

    If this is killed, the run is valid with either its old or its new settings, and the same call
    completes the work. The caller has checked the request with `plan_extension`, which is repeated
    here under the run's lock.

    Returns:
        The extension, or None if the run already had these settings.

    Raises:
        UserError: If a job is training in the folder, or if `plan_extension` refuses.
    """
    with lock_run(run, with_recorded_ending(run, config), store, parent):
        if not (extension := plan_extension(run, config, store, parent)):
            return None
        earlier = _keep_earlier_run(run)
        for path in (run.receipt, run.path / PROGRESS, run.model):
            remove(path)
        _rewind(run, earlier, extension.from_step, config.train.validate_every)
        _record_extension(run, earlier, extension)
        run.claim(config)
        remove(run.finish_request)
    if earlier.is_complete:
        log.info("The earlier model stays in %s.", earlier.path)
    send_earlier_runs(run, config.tracking)
    return extension


def send_earlier_runs(run: RunFolder, config: TrackingConfig) -> None:
    """Send MLflow the models from before a run's extensions that it lacks, or only warn.

    Call this before the run's own model is sent, so that the newest model is the newest version.
    An earlier run that never finished is marked as killed.
    """
    for earlier in run.earlier_runs():
        if earlier.is_complete:
            send_finished_run(earlier, config, None)
        elif config.enabled and read_receipt(earlier.path / PROGRESS).get("status") in _UNENDED:
            BackgroundTracker(earlier).close("KILLED", config.patience_seconds)


def send_all_models(run: RunFolder, config: TrackingConfig, register: str | None) -> None:
    """Do what `send_finished_run` does, after sending the models from before any extensions."""
    send_earlier_runs(run, config)
    send_finished_run(run, config, register)


def _keep_earlier_run(run: RunFolder) -> RunFolder:
    """Copy a run's records, model and plugins into the next folder of `RUN/earlier`."""
    kept = run.earlier_runs()
    # A killed extension has already made the copy, and may have removed the model since.
    if own_copy := find_interrupted_extension(run):
        if own_copy.is_complete or not run.is_complete:
            return own_copy
        kept.pop()
    earlier = RunFolder(run.earlier / str(int(kept[-1].path.name) + 1 if kept else 1))
    records = (MARKER, "config.yaml", PROGRESS, run.receipt.name, run.checkpoint_card.name)
    with atomic_write(earlier.path) as copy:
        copy.mkdir()
        for path in (*(run.path / name for name in records), run.metrics):
            if path.exists():
                shutil.copyfile(path, copy / path.name)
        for folder in (run.model, run.samples, run.path / PLUGINS_FOLDER):
            if folder.exists():
                shutil.copytree(folder, copy / folder.name)
    return earlier


def _rewind(run: RunFolder, earlier: RunFolder, step: int, validate_every: int) -> None:
    """Move the checkpoints after a step to the earlier run, and forget those steps' results."""
    for later, path in reversed(list_checkpoints(run.checkpoints).items()):
        if later > step:
            earlier.checkpoints.mkdir(exist_ok=True)
            shutil.move(path, earlier.checkpoints / path.name)
    for image in run.samples.glob("step-*.png"):
        if image.stem > checkpoint_path(run.samples, step).stem:
            image.unlink()
    # The longer run would not have validated at the step where the shorter one happened to end.
    row = run.validation_metrics().get(step) if step % validate_every else None
    run.rewind_metrics(step, row and {k: v for k, v in row.items() if not k.startswith("val_")})


def _record_extension(run: RunFolder, earlier: RunFolder, extension: Extension) -> None:
    """Give a run a new id in `run.json`, and list the extension there in place of the ending."""
    outdated = ("ending", "early_end", "total_steps", "validation_retries", "sweep")
    metadata = {key: value for key, value in run.read_metadata().items() if key not in outdated}
    entry = {
        "earlier_id": earlier.read_metadata()["id"],
        "from_step": extension.from_step,
        "rewarm_steps": extension.rewarm_steps,
    }
    changes = {
        "id": uuid.uuid4().hex,
        "extensions": [*metadata.get("extensions", ()), entry],
        "tags": metadata.get("tags", {}) | {"extends": metadata["id"]},
    }
    write_json(run.path / MARKER, metadata | changes)
