"""The training loop."""

from collections.abc import Callable
from contextlib import closing
from functools import partial

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import Interrupted, OutOfMemory
from srdbm_dist.models.runtime.memory import if_it_fits
from srdbm_dist.tracking.run_folder import Run
from srdbm_dist.training.engine import watchdog
from srdbm_dist.training.engine.distributed import Ranks
from srdbm_dist.training.engine.micro_batch import less_memory
from srdbm_dist.training.engine.optimizer import State
from srdbm_dist.training.engine.trainer import Trainer
from srdbm_dist.training.loop.checkpoints import Saver
from srdbm_dist.training.loop.metrics_logger import Journal
from srdbm_dist.training.loop.schedule import AwakeClock, Progress, Schedule
from srdbm_dist.training.loop.validation import validate
from srdbm_dist.utils import console


def run_loop(
    trainer: Trainer,
    store: Store,
    run: Run,
    config: Config,
    ranks: Ranks,
    progress: Progress,
    should_stop: Callable[[], bool],
) -> None:
    """Trains to the end of the schedule, or saves and raises Interrupted when asked to stop."""
    train = config.train
    schedule = Schedule(train, trainer.samples)
    saved_at = progress.seconds
    is_last = schedule.fraction_done(progress) == 1
    watchdog.feed(train.stall_seconds * (watchdog.COMPILE_ALLOWANCE if train.compile else 1))
    saver = Saver(run.checkpoints, train.keep_checkpoints, ranks)
    with (
        closing(saver),
        closing(AwakeClock()) as clock,
        console.progress("Training", visible=ranks.is_main) as show,
    ):
        journal = Journal(run, train, trainer, schedule, progress, show)
        scores = partial(validate, trainer, store, config, ranks, run)
        if progress.held_row and ranks.on_main(lambda: _lacks_row(run, progress.step)):
            # That validation failed. Only the last is worth the risk of failing again.
            journal.release(scores(progress.step) if is_last else {})
        progress.held_row = None
        origin = clock.now() - progress.seconds
        while not is_last:
            rate = schedule.learning_rate(progress)
            results = _step(trainer, train, rate, schedule.ema_decay(progress))
            watchdog.feed(train.stall_seconds)

            # Signals and clocks differ between ranks, which must all decide alike.
            must_stop, cannot_save, seconds = ranks.largest(
                should_stop(), saver.has_failed, clock.now() - origin
            )
            schedule.advance(progress, seconds)
            journal.note(results, rate)

            is_last = schedule.fraction_done(progress) == 1
            validates = is_last or (progress.step % train.validate_every == 0 and not must_stop)
            saves = (
                is_last
                or must_stop
                or progress.step % train.checkpoint_every == 0
                or seconds - saved_at >= 60 * train.checkpoint_minutes
            )
            if validates or saves or journal.is_due:
                journal.write(holds_last=validates)
            if saves:
                saver.save(trainer.state(), progress)
                saved_at = seconds
            if validates or must_stop or cannot_save:
                started = clock.now()
                saver.wait()
                if validates:
                    journal.release(scores(progress.step))
                origin += clock.now() - started  # neither is training time
            if must_stop and not is_last:
                raise Interrupted(
                    f"Stopped on request, and saved at step {progress.step}. "
                    "Run the command again to continue."
                )


def _lacks_row(run: Run, step: int) -> bool:
    return (run.latest_metrics() or {}).get("step") != step


def _step(trainer: Trainer, train: TrainConfig, rate: float, ema_decay: float) -> State:
    """The other ranks are inside a collective by then, so this one cannot try again with less."""
    results = if_it_fits(lambda: trainer.step(next(trainer.batches), rate, ema_decay))
    if results is None:
        share = min(trainer.micro_batch, -(-train.global_batch // trainer.ranks.count))
        raise OutOfMemory(f"A training step ran out of memory. {less_memory(train, share)}")
    return results
