"""The training loop, which takes optimiser steps and logs, validates and saves at intervals."""

from collections.abc import Callable
from contextlib import closing
from functools import partial

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import Interrupted, OutOfMemory
from srdbm_dist.models.runtime.memory import call_if_memory_allows
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.training.engine import watchdog
from srdbm_dist.training.engine.distributed import Ranks
from srdbm_dist.training.engine.micro_batch import memory_advice
from srdbm_dist.training.engine.optimizer import State
from srdbm_dist.training.engine.trainer import Trainer
from srdbm_dist.training.loop.checkpoints import CheckpointWriter
from srdbm_dist.training.loop.metrics_logger import MetricsLogger
from srdbm_dist.training.loop.schedule import AwakeClock, TrainingCounters, TrainingSchedule
from srdbm_dist.training.loop.validation import validate
from srdbm_dist.utils import console


def run_training_loop(
    trainer: Trainer,
    store: Store,
    run: RunFolder,
    config: Config,
    ranks: Ranks,
    progress: TrainingCounters,
    should_stop: Callable[[], bool],
) -> None:
    """Take training steps to the end of the schedule, with logging, validation and checkpoints.

    Every rank must call this function.

    Args:
        trainer: The networks, the optimisers and the stream of batches.
        store: The prepared data set, for validation.
        run: The training folder, which receives metrics, preview images and checkpoints.
        config: The run's settings.
        ranks: The processes that train together.
        progress: The counters to continue from, which are updated in place.
        should_stop: A function that is called after each step, and returns true to stop early.

    Raises:
        Interrupted: If `should_stop` returned true on any rank. A checkpoint has been saved.
        OutOfMemory: If a step does not fit in memory.
        SrdbmError: If training diverges or a checkpoint cannot be written.
    """
    train = config.train
    schedule = TrainingSchedule(train, trainer.dataset)
    saved_at = progress.seconds
    is_last = schedule.fraction_done(progress) == 1
    watchdog.reset_for_first_step(train)
    saver = CheckpointWriter(run.checkpoints, train.keep_checkpoints, ranks)
    with (
        closing(saver),
        closing(AwakeClock()) as clock,
        console.show_progress("Training", visible=ranks.is_main) as show,
    ):
        metrics = MetricsLogger(run, train, trainer, schedule, progress, show)
        validate_at = partial(validate, trainer, store, config, ranks, run)
        if progress.held_row and ranks.run_on_main(lambda: _lacks_metrics_row(run, progress.step)):
            # The previous job ended during validation. Only the final validation is worth the risk
            # of failing again.
            metrics.write_held_row(validate_at(progress.step) if is_last else {})
        progress.held_row = None
        clock_origin = clock.now() - progress.seconds
        while not is_last:
            rate = schedule.learning_rate(progress)
            results = _take_step(trainer, train, rate, schedule.ema_decay(progress))
            watchdog.reset_watchdog(train.stall_seconds)

            # Signals and clocks differ between ranks, but all ranks must make the same decisions.
            must_stop, cannot_save, seconds = ranks.all_reduce_max(
                should_stop(), saver.has_failed, clock.now() - clock_origin
            )
            schedule.advance(progress, seconds)
            metrics.record_step(results, rate)

            is_last = schedule.fraction_done(progress) == 1
            must_validate = is_last or (progress.step % train.validate_every == 0 and not must_stop)
            must_save = (
                is_last
                or must_stop
                or progress.step % train.checkpoint_every == 0
                or seconds - saved_at >= 60 * train.checkpoint_minutes
            )
            if must_validate or must_save or metrics.is_due:
                metrics.write(holds_last=must_validate)
            if must_save:
                saver.save(trainer.state(), progress)
                saved_at = seconds
            if must_validate or must_stop or cannot_save:
                started = clock.now()
                saver.wait()
                if must_validate:
                    metrics.write_held_row(validate_at(progress.step))
                clock_origin += clock.now() - started  # saving and validating are not training time
            if must_stop and not is_last:
                raise Interrupted(
                    f"Stopped on request, and saved at step {progress.step}. "
                    "Run the command again to continue."
                )


def _lacks_metrics_row(run: RunFolder, step: int) -> bool:
    """Return whether `metrics.jsonl` does not yet end with the row for `step`."""
    return (run.latest_metrics() or {}).get("step") != step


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
