"""A short trial of training on this machine, which measures the time and memory of its ranks."""

import importlib
import tempfile
import time
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from statistics import fmean, median

import numpy as np
import psutil
import torch
from safetensors.torch import save

from srdbm_dist.config.schema import Config
from srdbm_dist.data.store.contents import Store
from srdbm_dist.data.store.volumes import read_array
from srdbm_dist.inference.consistency import consistency_error
from srdbm_dist.inference.trained_model import TrainedModel
from srdbm_dist.jobs.job import Job, Task
from srdbm_dist.jobs.local.runner import run_locally
from srdbm_dist.models.runtime.devices import describe_device
from srdbm_dist.planning.prediction_work import PredictionWork
from srdbm_dist.planning.scoring_cost import ScoringCost, measure_scoring
from srdbm_dist.training.engine import watchdog
from srdbm_dist.training.engine.distributed import Ranks, init_process_group
from srdbm_dist.training.engine.trainer import Trainer, build_trainer
from srdbm_dist.utils.files import read_json, write_json

WARMUP_STEPS, FEWEST_STEPS, MOST_STEPS = 2, 3, 40
TIMED_SECONDS = 8
MAX_PREDICTION_SECONDS = 20
MOST_PREDICTIONS = 3  # a few slices are timed repeatedly, as they stand for a thousand
_RESULT = "trial.json"


@dataclass(frozen=True)
class TrialMeasurements:
    """What a trial measured. Unless stated, a figure is that of the slowest or largest rank.

    Attributes:
        device: The name of a rank's GPU, or its number of CPU threads.
        steps: The number of steps taken, with those that warmed up.
        step_seconds: The median time of a step.
        micro_batch: The micro-batch size that training chose.
        step_bytes: The peak memory after the steps and a checkpoint: allocated on a GPU, or
            resident on a CPU.
        prediction_bytes: The peak memory after a prediction too, or None if none was made.
        prediction_flops_per_second: The mean speed of that prediction over the ranks.
        scoring: The cost of scoring a scan while every rank does so.
    """

    device: str
    steps: int
    step_seconds: float
    micro_batch: int
    step_bytes: float
    prediction_bytes: float | None
    prediction_flops_per_second: float | None
    scoring: ScoringCost


def run_trial(store: Store, config: Config, ranks: int, work: PredictionWork) -> TrialMeasurements:
    """Train for a few seconds on some local ranks, and then predict and score one scan.

    The ranks are started as `srdbm train` starts them, so a single rank runs in this process.
    """
    with tempfile.TemporaryDirectory(prefix="srdbm-plan-") as name:
        call = partial(_run_rank, store, config, work, Path(name) / _RESULT)
        job = Job("trial", "train", Path(name), call, ranks_per_node=ranks)
        job.folder.mkdir()
        run_locally(job, lambda: (0, ""))
        result = read_json(Path(name) / _RESULT)
    scoring = ScoringCost(**result.pop("scoring"))
    return TrialMeasurements(**result, scoring=scoring)


def _run_rank(store: Store, config: Config, work: PredictionWork, out: Path, task: Task) -> None:
    """Run one rank of a trial. Rank 0 writes the result to `out`."""
    with init_process_group(config.train) as ranks:
        if ranks.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(ranks.device)
        elif ranks.is_main and config.tracking.enabled:
            importlib.import_module("srdbm_dist.tracking.training_runs")  # for MLflow's memory
        with build_trainer(store, config, ranks) as trainer:
            times = _time_steps(trainer, config)
            step_seconds, state = median(times[WARMUP_STEPS:]), trainer.state()
            if ranks.is_main:
                save(state)
            del state
            (step_bytes,) = ranks.all_reduce_max(_peak_bytes(ranks))
            share = -(-config.train.global_batch // ranks.count)
            training_rate = ranks.gather(trainer.sample_flops or 0)[0] * share / step_seconds
            flop_limit = MAX_PREDICTION_SECONDS * training_rate
            rate = _time_prediction(trainer, store, config, work, flop_limit)
            (prediction_bytes,) = ranks.all_reduce_max(_peak_bytes(ranks))
        watchdog.reset_watchdog(config.train.stall_seconds)
        costs = ranks.gather(measure_scoring(store, work.scan, config, ranks.device))
        if ranks.is_main:
            result = TrialMeasurements(
                describe_device(ranks.device),
                len(times),
                step_seconds,
                trainer.micro_batch,
                step_bytes,
                prediction_bytes if rate else None,
                rate,
                max(costs, key=lambda cost: cost.seconds),
            )
            write_json(out, asdict(result))


def _time_steps(trainer: Trainer, config: Config) -> list[float]:
    """Take training steps for a few seconds, and return each one's time on the slowest rank."""
    times: list[float] = []
    while len(times) < WARMUP_STEPS + FEWEST_STEPS or (
        len(times) < WARMUP_STEPS + MOST_STEPS and sum(times[WARMUP_STEPS:]) < TIMED_SECONDS
    ):
        watchdog.reset_watchdog(config.train.stall_seconds)
        started = time.perf_counter()
        # With a rate of 0, the weights cannot diverge for want of a warm-up.
        trainer.step(next(trainer.batches), 0, config.train.ema_decay)
        trainer.ranks.wait_for_device()
        times += trainer.ranks.all_reduce_max(time.perf_counter() - started)
    return times


def _time_prediction(
    trainer: Trainer, store: Store, config: Config, work: PredictionWork, flop_limit: float
) -> float | None:
    """Predict a scan, or one batch of its slices, and return the operations per second.

    Nothing is predicted, and the result is None, if that takes more than `flop_limit` operations.
    """
    scan, sample, slices = work.scan, config.own_sampling(), None
    flops = work.volume_flops
    if work.slice_flops is not None:
        # These slices share no prediction. The tiles of one slice already fill a batch.
        central = scan.kept[len(scan.kept) // 2 :: config.data.factor[2]]
        slices = central[: 1 if sample.tile else sample.batch]
        flops = float(work.slice_flops[slices].sum())
    if not 0 < flops <= flop_limit:
        return None
    watchdog.reset_watchdog(config.train.stall_seconds)
    weights, device = trainer.generator_weights(), trainer.ranks.device
    model = TrainedModel.from_weights(trainer.method, weights, store.degradation, sample, device)
    model = replace(model, preprocessing=work.preprocessing, interval_factor=1.0)
    hr, lr = (read_array(store.path, scan, name) for name in ("hr", "lr"))
    geometry, started = store.geometry(scan), time.perf_counter()
    if slices:
        times: list[float] = []
        while len(times) < MOST_PREDICTIONS and sum(times) < MAX_PREDICTION_SECONDS * 2 / 3:
            model.upsample(lr, slices, geometry)
            times.append(time.perf_counter() - started - sum(times))
        seconds = median(times)
    else:
        restored = model.restore(lr, geometry)
        seconds = time.perf_counter() - started
        # Calibration goes on like this, which is when a rank holds the most volumes.
        consistency_error(restored.voxels, lr, geometry)
        np.abs(restored.cropped(hr.shape).voxels - hr)
    # Unlike the ranks of a step, an evaluation's tasks do not wait for the slowest at every slice.
    return flops / fmean(trainer.ranks.gather(seconds))


def _peak_bytes(ranks: Ranks) -> float:
    """Return this rank's peak memory so far: allocated on its GPU, or else resident in RAM.

    A rank keeps the memory that it frees, so its resident memory is also its peak. The system's
    own record of the peak would include whatever a calling program did earlier.
    """
    if ranks.device.type == "cuda":
        return torch.cuda.max_memory_allocated(ranks.device)
    return psutil.Process().memory_info().rss
