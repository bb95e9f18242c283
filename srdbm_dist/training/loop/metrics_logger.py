"""Writing `metrics.jsonl`. Losses wait on the device, and come to the host many steps at once."""

import math
import time
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist

from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.errors import SrdbmError
from srdbm_dist.tracking.run_folder import Run
from srdbm_dist.training.engine.optimizer import State
from srdbm_dist.training.engine.trainer import Trainer
from srdbm_dist.training.loop.schedule import Progress, Schedule
from srdbm_dist.utils.console import log

MOST_SECONDS_UNWRITTEN = 15
HIGH_WAIT_SHARE, SECONDS_TO_JUDGE = 0.2, 60


class Journal:
    def __init__(
        self,
        run: Run,
        config: TrainConfig,
        trainer: Trainer,
        schedule: Schedule,
        progress: Progress,
        show: Callable[[float, str], None],
    ) -> None:
        self._run, self._config, self._ranks = run, config, trainer.ranks
        self._schedule, self._progress, self._show = schedule, progress, show
        self._waiting: list[tuple[dict[str, Any], State]] = []
        self._written_at = self._began_at = progress.seconds
        self._for_data, self._waited, self._has_warned = trainer.waiting, 0.0, False

    def note(self, results: State, learning_rate: float) -> None:
        row = {"step": self._progress.step, "time": round(time.time(), 3), "lr": learning_rate}
        self._waiting.append((row, results))

    @property
    def is_due(self) -> bool:
        is_old = self._progress.seconds - self._written_at >= MOST_SECONDS_UNWRITTEN
        return is_old or self._progress.step % self._config.log_every == 0

    def write(self, *, holds_last: bool = False) -> None:
        """Every rank must call this. Raises if steps have been non-finite for too long.

        A row that is held for its validation scores goes into any checkpoint meanwhile.
        """
        progress, rows = self._progress, self._collect()
        for row in rows:
            is_bad = None in row.values()
            progress.skipped += is_bad
            progress.skipped_in_a_row = progress.skipped_in_a_row + 1 if is_bad else 0
            if is_bad:
                row["skipped_steps"] = progress.skipped
        speed = len(rows) * self._config.global_batch / (progress.seconds - self._written_at)
        rows[-1] |= {"slices_per_second": speed, "train_seconds": progress.seconds}
        rows[-1]["data_wait_share"] = self._wait_share()
        self._written_at = progress.seconds
        has_diverged = progress.skipped_in_a_row >= self._config.max_bad_steps
        progress.held_row = rows[-1] if holds_last and not has_diverged else None
        if self._ranks.is_main:
            self._run.append_metrics(rows[:-1] if progress.held_row else rows)
            self._report(rows, speed)
        if has_diverged:
            raise SrdbmError(
                f"The loss or its gradient was not finite for {progress.skipped_in_a_row} steps in "
                f"a row, up to step {progress.step}. None of them changed the weights. Start a "
                "run with a lower train.lr, with train.clip_norm=1 or with train.precision=fp32."
            )

    def release(self, scores: dict[str, float]) -> None:
        row, self._progress.held_row = self._progress.held_row, None
        if row and self._ranks.is_main:
            self._run.append_metrics([row | scores])
            if scores:
                log.info("Validation at step %d: %.2f dB, SSIM %.4f", row["step"], *scores.values())

    def _wait_share(self) -> float:
        """Since the last row, of the rank that waited longest."""
        total = self._for_data.seconds
        lately, in_all = self._ranks.largest(total - self._waited, total)
        self._waited, trained = total, self._progress.seconds - self._began_at
        is_high = trained >= SECONDS_TO_JUDGE and in_all > HIGH_WAIT_SHARE * trained
        if is_high and self._ranks.is_main and not self._has_warned:
            self._has_warned = True
            log.warning(
                "Training waits for data %.0f%% of the time. Give each rank more CPUs and "
                "train.workers, or set train.stage_dir to a disk on the node.",
                100 * in_all / trained,
            )
        return min(1, lately / (self._progress.seconds - self._written_at))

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

    def _report(self, rows: list[dict[str, Any]], speed: float) -> None:
        step = self._progress.step
        losses = [row["loss"] for row in rows if row["loss"] is not None]
        loss = sum(losses) / len(losses) if losses else math.nan
        skipped = f", {self._progress.skipped} skipped" if self._progress.skipped else ""
        detail = f"step {step}, loss {loss:.4f}, {speed:.1f} slices/s{skipped}"
        self._show(self._schedule.fraction_done(self._progress), detail)
