"""The training loop."""

import time
from collections.abc import Callable

from srdbm_dist import console
from srdbm_dist.config.schema import Config
from srdbm_dist.errors import Interrupted, SrdbmError
from srdbm_dist.store.cohort import Store
from srdbm_dist.store.run import Run
from srdbm_dist.training import watchdog
from srdbm_dist.training.checkpoints import checksum, write_checkpoint
from srdbm_dist.training.journal import Journal
from srdbm_dist.training.ranks import Ranks
from srdbm_dist.training.schedule import Progress, Schedule
from srdbm_dist.training.trainer import Trainer
from srdbm_dist.training.validation import validate

COMPILE_ALLOWANCE = 4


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
    watchdog.feed(train.stall_seconds * (COMPILE_ALLOWANCE if train.compile else 1))
    with console.progress("Training", visible=ranks.is_main) as show:
        journal = Journal(run, train, ranks, schedule, progress, show)
        origin = time.monotonic() - progress.seconds
        while not is_last:
            rate = schedule.learning_rate(progress)
            results = trainer.step(next(trainer.batches), rate, schedule.ema_decay(progress))
            watchdog.feed(train.stall_seconds)

            # Signals and clocks differ between ranks, which must all decide alike.
            must_stop, seconds = ranks.largest(should_stop(), time.monotonic() - origin)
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
            if validates:
                started = time.monotonic()
                journal.write(validate(trainer, store, config, ranks, run, progress.step))
                origin += time.monotonic() - started  # validation is not training time
            elif saves or journal.is_due:
                journal.write({})
            if saves:
                _save(trainer, run, config, ranks, progress)
                saved_at = seconds
            if must_stop and not is_last:
                raise Interrupted(
                    f"Stopped on request, and saved at step {progress.step}. "
                    "Run the command again to continue."
                )


def _save(trainer: Trainer, run: Run, config: Config, ranks: Ranks, progress: Progress) -> None:
    state = trainer.state()
    if ranks.count > 1:
        weights = {k: v for k, v in state.items() if "/weights/" in k and v.is_floating_point()}
        if len(set(ranks.gather(checksum(weights)))) > 1:
            raise SrdbmError(
                f"The ranks hold different weights at step {progress.step}, which points to faulty "
                "hardware. They were not saved: run the command again, on other nodes."
            )
    keep = config.train.keep_checkpoints
    ranks.on_main(lambda: write_checkpoint(run.checkpoints, state, progress, keep))
