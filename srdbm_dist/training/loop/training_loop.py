"""The training loop, which takes optimiser steps and logs, validates and saves at intervals."""

from collections.abc import Callable
from contextlib import closing

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import Interrupted, OutOfMemory
from srdbm_dist.models.runtime.memory import call_if_memory_allows
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.training.engine import watchdog
from srdbm_dist.training.engine.micro_batch import memory_advice
from srdbm_dist.training.engine.optimizer import State
from srdbm_dist.training.engine.trainer import Trainer
from srdbm_dist.training.loop.checkpoints import CheckpointWriter
from srdbm_dist.training.loop.ending import RunEnding
from srdbm_dist.training.loop.metrics_logger import MetricsLogger
from srdbm_dist.training.loop.schedule import AwakeClock, TrainingCounters
from srdbm_dist.training.loop.validation import can_validate, validate
from srdbm_dist.utils import console
from srdbm_dist.utils.console import log

# How many further jobs may fail in one validation before a run that does not need it skips it.
VALIDATION_RETRIES = 2


def complete_resumed_step(
    trainer: Trainer,
    store: Store,
    run: RunFolder,
    config: Config,
    progress: TrainingCounters,
    ending: RunEnding,
) -> None:
    """Do what is still due at the step from which a job resumes, before it takes another step.

    A request to finish may have arrived while no job ran, and the previous job may have ended
    before or during the step's validation. Every rank must call this function.
    """
    ranks, step, train = trainer.ranks, progress.step, config.train
    if any(ranks.gather(ending.sees_request())):
        ending.accept_request()
    logged = ranks.run_on_main(run.latest_metrics) or {}
    row = logged if logged.get("step") == step else progress.held_row
    progress.held_row = None
    if not row:
        return
    is_due = (
        can_validate(store, train)
        and (ending.is_reached or step % train.validate_every == 0)
        and "val_psnr" not in row
    )
    is_needed = ending.is_reached or train.patience or train.final_model == "best"
    if is_due and (is_needed or ranks.run_on_main(lambda: _may_retry_validation(run, step))):
        row = row | validate(trainer, store, config, ranks, run, step)
        ending.history.add(step, row)
    if row != logged:
        ranks.run_on_main(lambda: run.rewind_metrics(step, row))


def _may_retry_validation(run: RunFolder, step: int) -> bool:
    """Count another try at a step's validation, and give up if it keeps ending the run's jobs."""
    tries = run.read_metadata().get("validation_retries", {}).get(str(step), 0)
    if tries >= VALIDATION_RETRIES:
        log.warning("Training goes on without validation at step %d, which ended every job.", step)
        return False
    run.update_metadata(validation_retries={step: tries + 1})
    return True


def run_training_loop(
    trainer: Trainer,
    store: Store,
    run: RunFolder,
    config: Config,
    progress: TrainingCounters,
    ending: RunEnding,
    should_stop: Callable[[], bool],
) -> None:
    """Take training steps until the run ends, with logging, validation and checkpoints.

    Every rank must call this function, after `complete_resumed_step`.

    Args:
        trainer: The networks, the optimisers, the stream of batches and the ranks.
        store: The prepared data set, for validation.
        run: The training folder, which receives metrics, preview images and checkpoints.
        config: The run's settings.
        progress: The counters to continue from, which are updated in place.
        ending: The run's schedule, and the decisions about its end.
        should_stop: A function that is called after each step, and returns true to stop early.

    Raises:
        Interrupted: If `should_stop` returned true on any rank. A checkpoint has been saved.
        OutOfMemory: If a step does not fit in memory.
        SrdbmError: If training diverges or a checkpoint cannot be written.
    """
    train, ranks, schedule = config.train, trainer.ranks, ending.schedule
    saved_at, validates = progress.seconds, can_validate(store, train)
    watchdog.reset_for_first_step(train)
    saver = CheckpointWriter(run.checkpoints, train.keep_checkpoints, ranks)
    with (
        closing(saver),
        closing(AwakeClock()) as clock,
        console.show_progress("Training", visible=ranks.is_main) as show,
    ):
        metrics = MetricsLogger(run, train, trainer, schedule, progress, show)
        clock_origin = clock.now() - progress.seconds
        is_last = ending.is_reached
        while not is_last:
            rate = schedule.learning_rate(progress)
            results = _take_step(trainer, train, rate, schedule.ema_decay(progress))
            watchdog.reset_watchdog(train.stall_seconds)

            # Signals and clocks differ between ranks, but all ranks must make the same decisions.
            must_stop, must_finish, cannot_save, seconds = ranks.all_reduce_max(
                should_stop(), ending.sees_request(), saver.has_failed, clock.now() - clock_origin
            )
            schedule.advance(progress, seconds)
            metrics.record_step(results, rate)
            if must_finish:
                ending.accept_request()

            is_last = ending.is_reached
            is_validation_step = validates and progress.step % train.validate_every == 0
            must_validate = is_last or (is_validation_step and not must_stop)
            must_save = (
                must_validate  # any validation may turn out to be the best, or the last
                or must_stop
                or progress.step % train.checkpoint_every == 0
                or progress.step in ending.return_steps()
                or seconds - saved_at >= 60 * train.checkpoint_minutes
            )
            if must_save or metrics.is_due:
                metrics.write(holds_last=must_validate)
            if must_save:
                saver.save(trainer.state(), progress, ending.protected_steps())
                saved_at = seconds
            if must_validate or must_stop or cannot_save:
                started = clock.now()
                saver.wait()
                if must_validate:
                    scores = validate(trainer, store, config, ranks, run, progress.step)
                    metrics.write_held_row(scores)
                    ending.history.add(progress.step, scores)
                    is_last = ending.is_reached
                clock_origin += clock.now() - started  # saving and validating are not training time
            if must_stop and not is_last:
                raise Interrupted(
                    f"Stopped on request, and saved at step {progress.step}. "
                    "Run the command again to continue."
                )


def _take_step(trainer: Trainer, train: TrainConfig, rate: float, ema_decay: float) -> State:
    """Take one optimiser step on the next batch, and explain the cure if memory runs out.

    The step cannot be retried with a smaller micro-batch, because the other ranks are already
    waiting inside a collective call.
    """
    results = call_if_memory_allows(lambda: trainer.step(next(trainer.batches), rate, ema_decay))
    if results is None:
        share = min(trainer.micro_batch, -(-train.global_batch // trainer.ranks.count))
        raise OutOfMemory(f"A training step ran out of memory. {memory_advice(train, share)}")
    return results
