"""Writing `metrics.jsonl`. Losses wait on the device, and come to the host many steps at once."""

import math
import time
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist

from srdbm_dist.config.schema import TrainConfig
from srdbm_dist.console import log
from srdbm_dist.errors import SrdbmError
from srdbm_dist.store.run import Run
from srdbm_dist.training.engine.learner import State
from srdbm_dist.training.engine.ranks import Ranks
from srdbm_dist.training.loop.schedule import Progress, Schedule

MOST_SECONDS_UNWRITTEN = 15


class Journal:
    def __init__(
        self,
        run: Run,
        config: TrainConfig,
        ranks: Ranks,
        schedule: Schedule,
        progress: Progress,
        show: Callable[[float, str], None],
    ) -> None:
        self._run, self._config, self._ranks = run, config, ranks
        self._schedule, self._progress, self._show = schedule, progress, show
        self._waiting: list[tuple[dict[str, Any], State]] = []
        self._written_at = progress.seconds

    def note(self, results: State, learning_rate: float) -> None:
        row = {"step": self._progress.step, "time": round(time.time(), 3), "lr": learning_rate}
        self._waiting.append((row, results))

    @property
    def is_due(self) -> bool:
        is_old = self._progress.seconds - self._written_at >= MOST_SECONDS_UNWRITTEN
        return is_old or self._progress.step % self._config.log_every == 0

    def write(self, validation: dict[str, float]) -> None:
        """Every rank must call this. Raises if steps have been non-finite for too long."""
        progress, rows = self._progress, self._collect()
        for row in rows:
            is_bad = None in row.values()
            progress.skipped += is_bad
            progress.skipped_in_a_row = progress.skipped_in_a_row + 1 if is_bad else 0
            if is_bad:
                row["skipped_steps"] = progress.skipped
        speed = len(rows) * self._config.global_batch / (progress.seconds - self._written_at)
        self._written_at = progress.seconds
        rows[-1] |= {"slices_per_second": speed, "train_seconds": progress.seconds, **validation}
        if self._ranks.is_main:
            self._run.append_metrics(rows)
            self._report(rows, speed, validation)
        if progress.skipped_in_a_row >= self._config.max_bad_steps:
            raise SrdbmError(
                f"The loss or its gradient was not finite for {progress.skipped_in_a_row} steps in "
                f"a row, up to step {progress.step}. None of them changed the weights. Start a "
                "run with a lower train.lr, with train.clip_norm=1 or with train.precision=fp32."
            )

    def _collect(self) -> list[dict[str, Any]]:
        waiting, self._waiting = self._waiting, []
        names = list(waiting[0][1])
        table = torch.stack([results[name] for _, results in waiting for name in names])
        if self._ranks.count > 1:
            dist.all_reduce(table)
        return [
            row | {n: v if math.isfinite(v) else None for n, v in zip(names, values, strict=True)}
            for (row, _), values in zip(waiting, table.view(len(waiting), -1).tolist(), strict=True)
        ]

    def _report(self, rows: list[dict[str, Any]], speed: float, scores: dict[str, float]) -> None:
        step = self._progress.step
        losses = [row["loss"] for row in rows if row["loss"] is not None]
        loss = sum(losses) / len(losses) if losses else math.nan
        skipped = f", {self._progress.skipped} skipped" if self._progress.skipped else ""
        detail = f"step {step}, loss {loss:.4f}, {speed:.1f} slices/s{skipped}"
        self._show(self._schedule.fraction_done(self._progress), detail)
        if scores:
            log.info("Validation at step %d: %.2f dB, SSIM %.4f", step, *scores.values())
