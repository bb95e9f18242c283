"""Logging of each training step's losses and speed to `metrics.jsonl` and the progress bar.

Losses stay on the device and are copied to the host for many steps at once, so that logging does
not make every step wait for the GPU.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist

from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.errors import SrdbmError
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.training.engine.optimizer import State
from srdbm_dist.training.engine.trainer import Trainer
from srdbm_dist.training.loop.schedule import TrainingCounters, TrainingSchedule
from srdbm_dist.utils.console import log

MAX_SECONDS_UNWRITTEN = 15
# Slow data loading is warned of above this fraction of the time, after this much training.
HIGH_WAIT_SHARE, SECONDS_TO_JUDGE = 0.2, 60


class MetricsLogger:
    """A logger that buffers the losses of training steps and appends them to `metrics.jsonl`.

    The logger also updates the progress bar, warns when data loading is slow, and ends a run whose
    loss or gradient stays non-finite.

    Args:
        run: The training folder, which holds `metrics.jsonl`.
        config: The training settings.
        trainer: The source of the ranks, the time spent waiting for data, and a sample's FLOP.
        schedule: The run's schedule, which gives the fraction done.
        progress: The run's counters. The logger updates the skipped steps and the held row.
        show: A function that displays the fraction done and a line of detail.
    """

    def __init__(
        self,
        run: RunFolder,
        config: TrainConfig,
        trainer: Trainer,
        schedule: TrainingSchedule,
        progress: TrainingCounters,
        show: Callable[[float, str], None],
    ) -> None:
        self._run, self._config, self._ranks = run, config, trainer.ranks
        self._schedule, self._progress, self._show = schedule, progress, show
        self._buffer: list[tuple[dict[str, Any], State]] = []
        self._written_at = self._began_at = progress.seconds
        self._data_wait, self._wait_at_last_write, self._has_warned = trainer.data_wait, 0.0, False
        self._sample_flops = trainer.sample_flops

    def record_step(self, results: State, learning_rate: float) -> None:
        """Buffer the losses and the learning rate of the step just taken, without a device sync."""
        row = {"step": self._progress.step, "time": round(time.time(), 3), "lr": learning_rate}
        self._buffer.append((row, results))

    @property
    def is_due(self) -> bool:
        """Whether enough steps or seconds have passed for the buffered metrics to be written."""
        is_old = self._progress.seconds - self._written_at >= MAX_SECONDS_UNWRITTEN
        return is_old or self._progress.step % self._config.log_every == 0

    def write(self, *, holds_last: bool = False) -> None:
        """Sum the buffered metrics over ranks, append them to `metrics.jsonl` and show progress.

        Every rank must call this method.

        Args:
            holds_last: Whether to hold the last row back until `write_held_row` adds validation
                scores. The held row is part of the progress, so a checkpoint saves it meanwhile.

        Raises:
            SrdbmError: If `train.max_bad_steps` steps in a row were not finite.
        """
        progress, rows = self._progress, self._drain_buffer()
        for row in rows:
            is_bad = None in row.values()
            progress.skipped += is_bad
            progress.skipped_in_a_row = progress.skipped_in_a_row + 1 if is_bad else 0
            if is_bad:
                row["skipped_steps"] = progress.skipped
        speed = len(rows) * self._config.global_batch / (progress.seconds - self._written_at)
        rows[-1] |= {"slices_per_second": speed, "train_seconds": progress.seconds}
        rows[-1]["data_wait_share"] = self._measure_data_wait()
        if self._sample_flops:
            rows[-1]["flops_per_second"] = speed * self._sample_flops
        self._written_at = progress.seconds
        has_diverged = progress.skipped_in_a_row >= self._config.max_bad_steps
        progress.held_row = rows[-1] if holds_last and not has_diverged else None
        if self._ranks.is_main:
            self._run.append_metrics(rows[:-1] if progress.held_row else rows)
            self._show_progress(rows, speed)
        if has_diverged:
            raise SrdbmError(
                f"The loss or its gradient was not finite for {progress.skipped_in_a_row} steps in "
                f"a row, up to step {progress.step}. None of them changed the weights. Start a "
                "run with a lower train.lr, with train.clip_norm=1 or with train.precision=fp32."
            )

    def write_held_row(self, scores: dict[str, float]) -> None:
        """Append the metrics row that was held back for validation, with the validation scores.

        Args:
            scores: The scores by key, such as `val_psnr`, or nothing if validation was skipped.
        """
        row, self._progress.held_row = self._progress.held_row, None
        if row and self._ranks.is_main:
            self._run.append_metrics([row | scores])

    def _measure_data_wait(self) -> float:
        """Return the fraction of the time since the last write that was spent waiting for data.

        The fraction is that of the rank that waited longest. A warning is logged, once, if the
        fraction over this whole job is high.
        """
        total = self._data_wait.seconds
        recent_wait, total_wait = self._ranks.all_reduce_max(
            total - self._wait_at_last_write, total
        )
        self._wait_at_last_write, training_seconds = total, self._progress.seconds - self._began_at
        is_high = (
            training_seconds >= SECONDS_TO_JUDGE and total_wait > HIGH_WAIT_SHARE * training_seconds
        )
        if is_high and self._ranks.is_main and not self._has_warned:
            self._has_warned = True
            log.warning(
                "Training waits for data %.0f%% of the time. Give each rank more CPUs and "
                "train.workers, or set train.stage_dir to a disk on the node.",
                100 * total_wait / training_seconds,
            )
        return min(1, recent_wait / (self._progress.seconds - self._written_at))

    def _drain_buffer(self) -> list[dict[str, Any]]:
        """Empty the buffer into one row per step, summed over ranks, with None if not finite."""
        buffered, self._buffer = self._buffer, []
        names = list(buffered[0][1])
        table = torch.stack([results[name] for _, results in buffered for name in names])
        if self._ranks.count > 1:
            dist.all_reduce(table)
        return [
            row
            | {
                n: value if math.isfinite(value) else None
                for n, value in zip(names, values, strict=True)
            }
            for (row, _), values in zip(
                buffered, table.view(len(buffered), -1).tolist(), strict=True
            )
        ]

    def _show_progress(self, rows: list[dict[str, Any]], speed: float) -> None:
        """Show the step, the mean loss and the speed on the progress bar."""
        step = self._progress.step
        losses = [row["loss"] for row in rows if row["loss"] is not None]
        loss = sum(losses) / len(losses) if losses else math.nan
        skipped = f", {self._progress.skipped} skipped" if self._progress.skipped else ""
        label = "last step's loss" if len(rows) == 1 else f"{len(rows)}-step mean loss"
        detail = f"step {step}, {label} {loss:.4f}, {speed:.1f} slices/s{skipped}"
        self._show(self._schedule.fraction_done(self._progress), detail)
