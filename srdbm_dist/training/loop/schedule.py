"""The progress of a training run, its length, and its learning-rate and moving-average schedules.

The module also has a clock that stands still while the job is suspended, so that `train.minutes`
counts only the time spent working.
"""

import math
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from srdbm_dist.config.sections import TrainConfig

TICK_SECONDS = 0.5
MAX_TICK_SECONDS = 5  # a longer gap between two ticks means that the process was suspended


@dataclass
class TrainingCounters:
    """The counters of a training run, which a checkpoint saves beside the tensors.

    Attributes:
        step: The number of optimiser steps taken, including skipped steps.
        seconds: The training time over all jobs of the run, without validation and suspensions.
        skipped: The number of steps whose loss or gradient was not finite.
        skipped_in_a_row: The number of such steps since the last good step.
        warmup_seconds: The training time at which the learning-rate warm-up ended.
        micro_batch: The micro-batch size in use, which a resumed run keeps if it still fits.
        held_row: A row of `metrics.jsonl` that is waiting for its validation scores.
        decay_step: The last step that was not affected by the run's length, once the learning rate
            has begun to decay. It is 0 if the rate had no constant phase, or if that is unknown.
    """

    step: int = 0
    seconds: float = 0
    skipped: int = 0
    skipped_in_a_row: int = 0
    warmup_seconds: float = 0
    micro_batch: int | None = None
    held_row: dict[str, Any] | None = None
    decay_step: int | None = None


class EarlyEnd(NamedTuple):
    """The end that `srdbm finish` has given a run, in place of the planned one.

    Attributes:
        from_step: The step at which the job accepted the request.
        cooldown_steps: The further steps, over which the learning rate falls linearly to zero.
        rate: The learning rate at the start of the cooldown.
    """

    from_step: int
    cooldown_steps: int
    rate: float

    @property
    def last_step(self) -> int:
        """The step after which the run ends."""
        return self.from_step + self.cooldown_steps


def _radam_rectification(step: int, beta2: float) -> float:
    """Return the factor on Adam's learning rate that turns Adam into RAdam at a step (from 1).

    RAdam's first few steps use plain momentum. Those steps are left out here: their factor is 0.
    """
    limit = 2 / (1 - beta2) - 1
    length = limit - 2 * step * beta2**step / (1 - beta2**step)
    if length <= 5:
        return 0
    return math.sqrt((length - 4) * (length - 2) * limit / ((limit - 4) * (limit - 2) * length))


class TrainingSchedule:
    """The length of a training run, and its learning rate and moving-average decay at each step.

    A run ends at the first of its limits: `train.steps`, `train.epochs` or `train.minutes`.

    Args:
        config: The training settings.
        samples: The number of training samples in an epoch.
        rewarms: The length of each further warm-up that an extension of the run has added, by the
            step at which it starts.

    Attributes:
        steps: The limit on optimiser steps, or None if only `train.minutes` limits the run.
        early_end: The end that replaces the limits, once the run has been asked to finish.
    """

    def __init__(
        self, config: TrainConfig, samples: int, rewarms: Mapping[int, int] | None = None
    ) -> None:
        self._config, self._rewarms = config, rewarms or {}
        self.early_end: EarlyEnd | None = None
        by_epochs = math.ceil((config.epochs or 0) * samples / config.global_batch)
        self.steps = min(filter(None, (config.steps, by_epochs)), default=None)

    def fraction_done(self, progress: TrainingCounters) -> float:
        """Return the fraction of the training run that is done (0 to 1), by steps or by time."""
        if end := self.early_end:
            return 1.0 if progress.step >= end.last_step else progress.step / end.last_step
        return min(1.0, self._fraction(progress, 0, 0))

    def learning_rate(self, progress: TrainingCounters) -> float:
        """Return the learning rate for the next step: a linear warm-up, followed by a decay."""
        config, warmup = self._config, self._config.warmup_steps
        if (end := self.early_end) and progress.step >= end.from_step:
            return end.rate * (end.last_step - progress.step) / end.cooldown_steps
        rate = config.lr
        for from_step, steps in self._rewarms.items():
            if from_step <= progress.step < from_step + steps:
                rate *= (progress.step - from_step + 1) / steps
        if config.optimiser == "radam":
            rate *= _radam_rectification(progress.step + 1, config.betas[1])
        if progress.step < warmup:
            return rate * (progress.step + 1) / warmup
        done = self._fraction(progress, warmup, progress.warmup_seconds)
        decayed = max(0, done - config.decay_start) / (1 - config.decay_start)
        shapes = {
            "cosine": (1 + math.cos(math.pi * decayed)) / 2,
            "linear": 1 - decayed,
            "constant": 1,
            "exponential": 0.99 ** (progress.step // 1000),
        }
        return rate * shapes[config.decay] / 2 ** sum(done >= point for point in config.halve_at)

    @property
    def has_constant_phase(self) -> bool:
        """Whether the settings delay every change of the rate that depends on the run's length."""
        config = self._config
        has_delay = config.decay not in ("cosine", "linear") or config.decay_start > 0
        return has_delay and 0 not in config.halve_at

    def is_decaying(self, progress: TrainingCounters) -> bool:
        """Return whether the planned rate of the next step would be different in a longer run."""
        config, warmup = self._config, self._config.warmup_steps
        has_limit_in_warmup = (self.steps or math.inf) <= warmup or (
            60 * (config.minutes or math.inf) <= progress.warmup_seconds
        )
        if progress.step < warmup or has_limit_in_warmup:
            return False
        done = self._fraction(progress, warmup, progress.warmup_seconds)
        is_falling = config.decay in ("cosine", "linear") and done > config.decay_start
        return is_falling or any(done >= point for point in config.halve_at)

    def resume(self, progress: TrainingCounters) -> None:
        """Update a checkpoint's `decay_step`, which an extension or an earlier release outdates."""
        progress.decay_step = (progress.decay_step or 0) if self.is_decaying(progress) else None

    def ema_decay(self, progress: TrainingCounters) -> float:
        """Return the decay of the weights' exponential moving average for the next step.

        With `train.ema_warmup`, the average spans about the last tenth of the run so far.
        """
        if self._config.ema_warmup:
            return min(self._config.ema_decay, progress.step / (progress.step + 10))
        return self._config.ema_decay

    def advance(self, progress: TrainingCounters, seconds: float) -> None:
        """Count one more step in `progress`, and set its total training time to `seconds`."""
        progress.step += 1
        progress.seconds = seconds
        if progress.step == self._config.warmup_steps:
            progress.warmup_seconds = seconds
        if progress.decay_step is None and self.is_decaying(progress):
            progress.decay_step = progress.step if self.has_constant_phase else 0

    def _fraction(self, progress: TrainingCounters, from_step: int, from_second: float) -> float:
        """Return the fraction done since a starting point, by steps or by time if larger."""
        fractions = []
        if self.steps:
            fractions.append((progress.step - from_step) / (self.steps - from_step))
        if self._config.minutes:
            budget = 60 * self._config.minutes
            fractions.append((progress.seconds - from_second) / (budget - from_second))
        return max(fractions)


class AwakeClock:
    """A stopwatch that leaves out the time during which the process is suspended.

    A background thread reads the time twice a second. A long gap between two readings means that
    the process was suspended, and is not counted.
    """

    def __init__(self) -> None:
        self._seconds, self._last = 0.0, time.monotonic()
        self._lock, self._closed = threading.Lock(), threading.Event()
        threading.Thread(target=self._tick, daemon=True).start()

    def now(self) -> float:
        """Return the seconds since the clock was created, not counting suspensions."""
        with self._lock:
            elapsed = time.monotonic() - self._last
            self._last += elapsed
            self._seconds += elapsed if elapsed < MAX_TICK_SECONDS else 0
            return self._seconds

    def close(self) -> None:
        """Stop the clock's background thread."""
        self._closed.set()

    def _tick(self) -> None:
        """Read the clock at short intervals, so that a long gap reveals a suspension."""
        while not self._closed.wait(TICK_SECONDS):
            self.now()
