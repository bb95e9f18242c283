"""Checking an extension of a run, and choosing its checkpoint and its learning rate."""

from dataclasses import dataclass, replace
from pathlib import Path

from srdbm_dist.config.resume_keys import describe_differences
from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import EXTENDABLE_KEYS, TrainConfig
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import UserError, brief
from srdbm_dist.inference.checkpoint_models import last_trained_step
from srdbm_dist.jobs.states import job_states
from srdbm_dist.models.description import count_of
from srdbm_dist.tracking.checkpoint_files import (
    DAMAGE_ERRORS,
    checkpoint_path,
    list_checkpoints,
    read_arrays,
    read_counters,
)
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.tracking.validation_history import ValidationHistory
from srdbm_dist.training.checks import check_run_folder
from srdbm_dist.training.fine_tuning import ParentModel
from srdbm_dist.training.loop.schedule import TrainingCounters, TrainingSchedule
from srdbm_dist.training.run_state import check_best_checkpoint, find_comparison, has_active_job


@dataclass(frozen=True)
class Extension:
    """How a run will be extended.

    Attributes:
        from_step: The step of the checkpoint from which training continues.
        rewarm_steps: The length of a second warm-up of the learning rate, or 0 if the run can
            continue as if it had been planned this way.
        note: What will happen, in words.
        warnings: What will happen to a learning rate that has already decayed.
    """

    from_step: int
    rewarm_steps: int
    note: str
    warnings: list[str]


def plan_extension(
    run: RunFolder, config: Config, store: Store | None, parent: ParentModel | None
) -> Extension | None:
    """Check an extension of a run to new settings, and choose its checkpoint. Write nothing.

    Args:
        run: The run to extend.
        config: The new settings, which may differ from the run's in `EXTENDABLE_KEYS`.
        store: The scans that the run trains on, or None if the store is still being prepared.
        parent: The model that the run fine-tunes, if any.

    Returns:
        The extension, or None if the run already has these settings and only needs to continue.

    Raises:
        UserError: If there is no such run, if other settings differ, if the new settings leave
            nothing to train, or if the checkpoint to continue from is missing or damaged.
    """
    before = require_run(run).config().train
    check_run_folder(run, with_recorded_ending(run, config), store, parent)
    if not store:
        raise UserError(f"The store of {run.path} is being prepared. Extend the run afterwards.")
    samples = store.count_slices("train")
    old, new = (TrainingSchedule(train, samples) for train in (before, config.train))
    early_end = run.read_metadata().get("early_end")
    is_changed = describe_differences(_ending_settings(before), _ending_settings(config.train))
    # An extension that was killed may have removed the model, but not yet the early end.
    if not is_changed and not (early_end and (run.is_complete or find_interrupted_extension(run))):
        return None
    _refuse_if_compared(run)

    saved = _read_checkpoint_counters(run)
    trained = last_trained_step(run)
    reached = saved.get(trained, TrainingCounters(trained))
    is_shorter = (new.steps and old.steps and new.steps < old.steps) or (
        config.train.minutes and before.minutes and config.train.minutes < before.minutes
    )
    if new.fraction_done(reached) == 1 or (is_shorter and not run.is_complete):
        raise UserError(
            f"--extend needs a larger train.steps, train.epochs or train.minutes. {run.path} was "
            f"planned for {_describe_length(old, before)}, and has trained {trained} steps. These "
            f"settings give {_describe_length(new, config.train)}."
            + ("" if run.is_complete else " To end the run sooner, use `srdbm finish`.")
        )

    cooled_from = early_end["from_step"] if early_end and early_end["cooldown_steps"] else None
    is_same_length = (old.steps, before.minutes) == (new.steps, config.train.minutes)
    # Without a constant phase, going back would mean repeating nearly the whole run.
    may_go_back = old.has_constant_phase or is_same_length
    unaffected = [
        step
        for step, counters in saved.items()
        if step <= (cooled_from or trained)
        and (may_go_back or step == (cooled_from or trained))
        and (is_same_length or _precedes_decay(counters, old, new))
    ]
    extension = _describe_extension(run, config.train, new, trained, max(unaffected, default=None))
    _check_checkpoint(run, extension.from_step)
    _check_validations(run, config.train, extension.from_step)
    return extension


def find_interrupted_extension(run: RunFolder) -> RunFolder | None:
    """Return the copy in `RUN/earlier` that an extension made before it was killed, if any."""
    own_id = run.read_metadata()["id"]
    return next((e for e in run.earlier_runs()[-1:] if e.read_metadata()["id"] == own_id), None)


def check_run_is_idle(run: RunFolder) -> None:
    """Refuse to extend a run whose job is active, or whose model a pipeline is still evaluating."""
    if has_active_job(run):
        raise UserError(
            f"A job is active in {run.path}, and keeps its settings. Run `srdbm cancel "
            f"{run.path}`, which saves a checkpoint, and then extend the run."
        )
    evaluation = run.path.parent / "eval"
    if run.path.name == "run" and any(job.is_active for job in job_states(evaluation)):
        raise UserError(f"The jobs in {evaluation} still need the run's model. Wait for them.")


def require_run(run: RunFolder) -> RunFolder:
    """Return the run that `--extend` is given, and refuse a folder that holds none."""
    if not run.exists and (inner := RunFolder.find(run.path)):
        raise UserError(f"{run.path} is a pipeline. To extend its run, give --out {inner.path}.")
    owner = RunFolder(run.path.resolve().parent.parent)
    if owner.earlier == run.path.resolve().parent and owner.exists:
        raise UserError(f"{run.path} is a record of an earlier model. Give --out {owner.path}.")
    if not run.has_config:
        raise UserError(
            f"{run.path} holds no run to extend. Give the run's folder to --out, or leave out "
            "--extend to start a run."
        )
    return run


def _ending_settings(train: TrainConfig) -> dict[str, object]:
    """Return the settings that an extension may change, by their keys within `train`."""
    return train.model_dump(include=set(EXTENDABLE_KEYS))


def with_recorded_ending(run: RunFolder, config: Config) -> Config:
    """Return new settings with the run's present values for the keys that may change."""
    return config.changed("train", **_ending_settings(run.config().train))


def _refuse_if_compared(run: RunFolder) -> None:
    """Refuse to extend a run of a sweep or campaign, whose report would then be wrong."""
    if comparison := find_comparison(run):
        raise UserError(
            f"{run.path} is compared with the other runs of {comparison}. Copy the run's folder "
            "elsewhere, and extend the copy."
        )


def _read_checkpoint_counters(run: RunFolder) -> dict[int, TrainingCounters]:
    """Read the counters of each of a run's checkpoints, by step."""
    saved = {}
    for step, path in list_checkpoints(run.checkpoints).items():
        try:
            saved[step] = TrainingCounters(**read_counters(path))
        except FileNotFoundError:  # a live job deleted it, and the run's lock will refuse us
            continue
        except DAMAGE_ERRORS as error:
            raise _damaged_checkpoint_error(path, error) from None
    return saved


def _damaged_checkpoint_error(path: Path, error: Exception) -> UserError:
    """Return the error for a checkpoint that cannot be read."""
    return UserError(f"{path} is damaged ({brief(error)}). Restore or delete it, and try again.")


def _precedes_decay(saved: TrainingCounters, old: TrainingSchedule, new: TrainingSchedule) -> bool:
    """Return whether both schedules give the same learning rate to every step of a checkpoint."""
    if new.is_decaying(replace(saved, step=saved.step - 1)):
        return False
    if saved.decay_step is None:  # earlier releases did not record the step
        return not old.is_decaying(saved)
    return saved.step == saved.decay_step


def _describe_length(schedule: TrainingSchedule, train: TrainConfig) -> str:
    """Return a run's limits in words, such as "2000 steps or 30 minutes"."""
    limits = {"steps": schedule.steps, "minutes": train.minutes}
    return " or ".join(f"{limit:.10g} {unit}" for unit, limit in limits.items() if limit)


def _describe_extension(
    run: RunFolder,
    train: TrainConfig,
    schedule: TrainingSchedule,
    trained: int,
    unaffected: int | None,
) -> Extension:
    """Build an extension, given the newest checkpoint that the old length has not affected."""
    from_step = trained if unaffected is None else unaffected
    note = f"Extending {run.path} to {_describe_length(schedule, train)}, from step {from_step}."
    if unaffected is None and trained:
        steps_left = schedule.steps - trained if schedule.steps else train.warmup_steps * 2
        rewarm = max(1, min(train.warmup_steps, steps_left // 2))
        warning = (
            f"The learning rate of {run.path} has already decayed, and no checkpoint from before "
            f"that can be used. The rate warms up again over {count_of(rewarm, 'step')}, and then "
            f"follows train.decay={train.decay} as the longer run would. The weights will differ "
            "from those of a run that was planned that long."
        )
        return Extension(from_step, rewarm, note, [warning])
    if from_step < trained:
        note += (
            f" That goes back {count_of(trained - from_step, 'step')}, to the last checkpoint "
            "whose learning rate did not depend on where the run ended."
        )
    was_rewarmed = any(each["rewarm_steps"] for each in run.read_metadata().get("extensions", ()))
    if not (was_rewarmed or train.minutes):
        note += " The weights will equal those of a run that was planned that long."
    return Extension(from_step, 0, note, [])


def _check_checkpoint(run: RunFolder, step: int) -> None:
    """Refuse to continue from a checkpoint that is missing or damaged."""
    path = checkpoint_path(run.checkpoints, step)
    try:
        if step or run.is_complete:
            read_arrays(path)
    except FileNotFoundError:
        raise UserError(
            f"{path} is missing, so the optimiser's state is lost. Restore it, or fine-tune the "
            f"model in a new run with --init {run.path}."
        ) from None
    except DAMAGE_ERRORS as error:
        raise _damaged_checkpoint_error(path, error) from None


def _check_validations(run: RunFolder, train: TrainConfig, step: int) -> None:
    """Refuse an extension that a plateau would end at once, or that lacks its best checkpoint."""
    history = ValidationHistory.read(run, train).until(step)
    regular = {at: score for at, score in history.scores.items() if at % train.validate_every == 0}
    history = replace(history, scores=regular)
    if train.final_model == "best":
        check_best_checkpoint(run, history, "train.final_model=last")
    if run.is_complete and history.has_plateaued:
        raise UserError(
            f"train.patience={train.patience} would end {run.path} again at step {step}. Raise "
            "it, or add train.patience=null."
        )
