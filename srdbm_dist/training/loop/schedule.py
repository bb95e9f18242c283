"""How far a run has come, and the rates that follow from that.

A clock that stands still while the job is suspended, so `train.minutes` counts only work.
"""

import math
import threading
import time
from dataclasses import dataclass
from typing import Any

from srdbm_dist.config.sections import TrainConfig


@dataclass
class Progress:
    """All of a run's state besides its tensors."""

    step: int = 0
    seconds: float = 0
    skipped: int = 0
    skipped_in_a_row: int = 0
    warmup_seconds: float = 0
    micro_batch: int | None = None
    held_row: dict[str, Any] | None = None  # of metrics.jsonl, waiting for its validation scores


def _rectification(step: int, beta2: float) -> float:
    """RAdam is Adam at this multiple of its rate. Its few plain-momentum steps are left out."""
    limit = 2 / (1 - beta2) - 1
    length = limit - 2 * step * beta2**step / (1 - beta2**step)
    if length <= 5:
        return 0
    return math.sqrt((length - 4) * (length - 2) * limit / ((limit - 4) * (limit - 2) * length))


class Schedule:
    """A run ends at the first of its limits: steps, epochs or minutes."""

    def __init__(self, config: TrainConfig, samples: int) -> None:
        self._config = config
        by_epochs = config.epochs and math.ceil(config.epochs * samples / config.global_batch)
        self.steps = min(filter(None, (config.steps, by_epochs)), default=None)

    def fraction_done(self, progress: Progress) -> float:
        return min(1.0, self._fraction(progress, 0, 0))

    def learning_rate(self, progress: Progress) -> float:
        """For the step about to be taken: a linear rise, then a decay."""
        config, warmup = self._config, self._config.warmup_steps
        rate = config.lr
        if config.optimiser == "radam":
            rate *= _rectification(progress.step + 1, config.betas[1])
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

    def ema_decay(self, progress: Progress) -> float:
        """With warm-up, the average spans about the last tenth of the run so far."""
        if self._config.ema_warmup:
            return min(self._config.ema_decay, progress.step / (progress.step + 10))
        return self._config.ema_decay

    def advance(self, progress: Progress, seconds: float) -> None:
        progress.step += 1
        progress.seconds = seconds
        if progress.step == self._config.warmup_steps:
            progress.warmup_seconds = seconds

    def _fraction(self, progress: Progress, from_step: int, from_second: float) -> float:
        fractions = []
        if self.steps:
            fractions.append((progress.step - from_step) / (self.steps - from_step))
        if self._config.minutes:
            budget = 60 * self._config.minutes
            fractions.append((progress.seconds - from_second) / (budget - from_second))
        return max(fractions)


TICK_SECONDS = 0.5
LONGEST_TICK_SECONDS = 5  # a thread that was away for longer was suspended


class AwakeClock:
    def __init__(self) -> None:
        self._seconds, self._last = 0.0, time.monotonic()
        self._lock, self._closed = threading.Lock(), threading.Event()
        threading.Thread(target=self._tick, daemon=True).start()

    def now(self) -> float:
        with self._lock:
            passed = time.monotonic() - self._last
            self._last += passed
            self._seconds += passed if passed < LONGEST_TICK_SECONDS else 0
            return self._seconds

    def close(self) -> None:
        self._closed.set()

    def _tick(self) -> None:
        while not self._closed.wait(TICK_SECONDS):
            self.now()
