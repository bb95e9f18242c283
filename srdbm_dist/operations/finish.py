"""The `srdbm finish` command, which turns an unfinished run into a finished model.

The command writes a request into the run's folder. A job that is running or queued acts on the
request itself, and so ends successfully. For a stopped run, the command starts a job.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import get_args

from srdbm_dist.config.loading import load_config
from srdbm_dist.config.sections import FinalModel
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import SrdbmError, UserError
from srdbm_dist.inference.checkpoint_models import final_model_step, last_trained_step
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.states import job_states, recorded_states
from srdbm_dist.jobs.waiting import MAX_POLL_SECONDS
from srdbm_dist.jobs.workflow import Workflow
from srdbm_dist.tracking.checkpoint_files import list_checkpoints
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.tracking.uris import check_model_name
from srdbm_dist.tracking.validation_history import ValidationHistory
from srdbm_dist.training.extension import send_all_models
from srdbm_dist.training.fine_tuning import locate_parent
from srdbm_dist.training.jobs import plan_train_command
from srdbm_dist.training.loop.finish_request import FinishRequest
from srdbm_dist.training.progress import training_progress
from srdbm_dist.training.run_state import check_best_checkpoint, find_comparison, has_active_job
from srdbm_dist.utils.console import log, show_progress
from srdbm_dist.utils.files import find_read_only, is_locked


def finish_run(
    run: str | Path,
    *,
    cooldown: int | None = None,
    final_model: str | None = None,
    register: str | None = None,
    store: str | Path | Sequence[str | Path] | None = None,
    wait: bool = True,
) -> Path:
    """End a run early, so that it has a finished, calibrated and registered model.

    If a job is training or queued, that job finishes the run, and the jobs behind it go on. A
    stopped run is finished in this process, from its newest checkpoint.

    Args:
        run: The run's folder, or the folder of a pipeline.
        cooldown: The number of further steps over which the learning rate falls linearly to zero.
            None keeps the number of an earlier call, or else takes no further step.
        final_model: Whether the `"last"` or the `"best"` checkpoint becomes the model. None follows
            the run's `train.final_model`.
        register: The name under which to register the model. None keeps the name that the run was
            given, if any.
        store: The store or stores of a stopped run, if they have moved since it last trained.
        wait: Whether to wait for a job that is training or queued. If False, the function returns
            as soon as the job has been asked, unless that job is already ending.

    Returns:
        The run's folder.

    Raises:
        UserError: If the folder holds no run, if the run has not trained yet, if its store is not
            found, or if the run has already ended or is ending in another way than is asked for.
        SrdbmError: If the job that was asked ends without finishing the run.

    Example:
        >>> finish_run("study/run", cooldown=200)
    """
    folder, request = check_finish(Path(run), cooldown, final_model, register)
    if ask_active_job(folder, request):
        if wait or has_chosen_its_model(folder):
            wait_for_finish(folder, request)
        return folder.path
    if folder.is_complete:
        confirm_finished(folder, request)
        return folder.path

    from srdbm_dist.training.train import train_model  # imports torch

    stores = _find_stores(folder, store)
    (stage,) = plan_finish(folder, request, stores, (), Placement()).stages
    stage.claim()
    return train_model(stores, folder.path, folder.config(), init=_parent_folder(folder))


def check_finish(
    folder: Path, cooldown: int | None, final_model: str | None, register: str | None
) -> tuple[RunFolder, FinishRequest]:
    """Check the arguments of `finish_run`, and return the run with the request to give it.

    A value that is None is taken from the run's earlier request, so a bare command continues that.
    """
    run = RunFolder.find(folder)
    if not run or not run.has_config:
        raise UserError(f"{folder} holds no run. Give the folder that `srdbm train` wrote.")
    if cooldown is not None and (not isinstance(cooldown, int) or not 0 <= cooldown < 2**63):
        raise UserError(f"--cooldown {cooldown} is not a number of steps. Give 0 or more.")
    if final_model not in (None, *get_args(FinalModel)):
        raise UserError(f"--final-model {final_model} is not understood. Choose last or best.")
    if register is not None:
        check_model_name(register)
    metadata = run.read_metadata()
    earlier = FinishRequest.read(run) or FinishRequest(run_id=metadata["id"])
    is_decided = run.is_complete or "early_end" in metadata
    if is_decided and cooldown not in (None, earlier.cooldown_steps):
        state = "has already ended" if run.is_complete else "is already finishing"
        raise UserError(
            f"{run.path} {state}, with a cooldown of {earlier.cooldown_steps} steps. Leave out "
            "--cooldown. To train a finished run further, use `srdbm train --extend`."
        )
    given = {"cooldown_steps": cooldown, "final_model": final_model, "model_name": register}
    changes = {key: value for key, value in given.items() if value is not None}
    request = earlier.model_copy(update=changes)
    if not run.is_complete:
        if find_read_only(run.path):
            raise UserError(f"You cannot write to {run.path}. Ask its owner to finish it.")
        history = ValidationHistory.read(run, run.config().train)
        if (request.final_model or history.config.final_model) == "best":
            check_best_checkpoint(run, history, "--final-model last")
        if final_model == "best" and not history.scores:
            raise UserError(
                f"{run.path} has no validation score yet, so it has no best checkpoint. Leave out "
                "--final-model."
            )
        if comparison := find_comparison(run):
            log.warning(
                "%s is compared with the other runs of %s, which may train for longer.",
                *(run.path, comparison),
            )
    return run, request


def has_chosen_its_model(run: RunFolder) -> bool:
    """Return whether a run's job is past its last look at the request, and is about to end.

    The caller must then wait for the job, and check its model and register it itself.
    """
    return "ending" in run.read_metadata() and (run.is_complete or is_locked(run.lock))


def is_on_slurm(run: RunFolder) -> bool:
    """Return whether a run's latest job was submitted to Slurm by srdbm."""
    return any(job.slurm_id for job in recorded_states(run.path))


def ask_active_job(run: RunFolder, request: FinishRequest) -> bool:
    """Give the request to a run's running or queued job, and return whether there is such a job.

    Raises:
        UserError: If the run has not trained yet, or if its job cannot read the request.
    """
    if run.is_complete or not has_active_job(run):
        return False
    if "stores" not in run.read_metadata():
        raise UserError(
            f"The job in {run.path} runs an earlier srdbm, which cannot finish early. Run `srdbm "
            f"cancel {run.path}`, which saves a checkpoint, and then run this command again."
        )
    if not (latest := run.latest_metrics()):
        raise UserError(
            f"{run.path} has not trained yet, so it has no model to finish. Wait for its first "
            "steps, or use `srdbm cancel`."
        )
    if not FinishRequest.read(run):
        request = request.model_copy(update={"not_before": latest["step"]})
    request.write(run)
    when = "within seconds" if is_locked(run.lock) else "as soon as it starts"
    log.info("The job in %s has been asked to finish, and will begin to do so %s.", run.path, when)
    return True


def wait_for_finish(run: RunFolder, request: FinishRequest) -> None:
    """Wait until a run's job has ended, and check that the job has finished the run.

    Raises:
        SrdbmError: If the job was killed, was cancelled or failed before the model was saved.
    """
    started = time.monotonic()
    with show_progress("Finishing") as show:
        while is_locked(run.lock) or any(
            job.is_active or job.is_transient for job in job_states(run.path)
        ):
            fraction, detail = training_progress(run.path)
            show(min(fraction, 0.999), detail)
            time.sleep(min(MAX_POLL_SECONDS, 1 + (time.monotonic() - started) / 60))
    if not run.is_complete:
        raise SrdbmError(
            f"The job in {run.path} ended before it had finished the run. See `srdbm status "
            f"{run.path}`, and then run this command again."
        )
    confirm_finished(run, request)


def confirm_finished(run: RunFolder, request: FinishRequest) -> None:
    """Check that a finished run has the model that was asked for, and bring MLflow up to date."""
    config, step = run.config(), final_model_step(run)
    if request.final_model:
        wanted = last_trained_step(run)
        if request.final_model == "best":
            wanted = ValidationHistory.read(run, config.train).best_step or wanted
        if wanted != step:
            raise UserError(
                f"{run.path} has already ended, with the model of step {step}. Use "
                f"{run.path}@{request.final_model} as MODEL instead."
            )
    send_all_models(run, config.tracking, request.model_name)
    log.info("%s is complete, with the model of step %s.", run.path, step)


def plan_finish(
    run: RunFolder,
    request: FinishRequest,
    stores: Sequence[Path],
    overrides: Sequence[str],
    placement: Placement,
) -> Workflow:
    """Plan the job that finishes a stopped run from its newest checkpoint.

    Args:
        run: The stopped run.
        request: How to finish it. The request is written when the workflow is launched.
        stores: The run's stores. If there are none, those that `run.json` lists are used.
        overrides: Settings as `key=value` that may change on resuming, such as `train.device`.
        placement: Where the job runs.

    Raises:
        UserError: If the run has no checkpoint, or cannot be continued.
    """
    if not list_checkpoints(run.checkpoints):
        raise UserError(
            f"{run.path} has no checkpoint, so it has no model to finish. Repeat its `srdbm train` "
            "command to train it."
        )
    config = load_config(run.config_file, overrides)
    with locate_parent(_parent_folder(run)) as parent:
        workflow = plan_train_command(
            _find_stores(run, stores), run.path, config, placement, request.model_name, parent
        )
    (stage,) = workflow.stages

    def claim() -> None:
        stage.claim()
        request.write(run)

    return replace(workflow, stages=[replace(stage, claim=claim)])


def _parent_folder(run: RunFolder) -> Path | None:
    """Return the run's own copy of the model that it fine-tunes, if it fine-tunes one."""
    return run.parent if run.parent.exists() else None


def _find_stores(run: RunFolder, given: str | Path | Sequence[str | Path] | None) -> list[Path]:
    """Return the stores that the user gave, or else those on which a run last trained."""
    if given:
        return [Path(given)] if isinstance(given, str | Path) else [Path(path) for path in given]
    recorded = [Path(path) for path in run.read_metadata().get("stores", ())]
    if recorded and all(path.exists() for path in recorded):
        return recorded
    if Store.is_finished(in_pipeline := run.path.parent / "store"):
        return [in_pipeline]  # training refuses it if it has other scans
    raise UserError(f"The store on which {run.path} was trained is not found. Give it to --store.")
