"""Timing of real training steps on a given number of nodes and ranks, for a scaling study.

A step's time is divided into waiting for data, computing and communicating between ranks.
"""

import resource
import time
from collections.abc import Callable
from statistics import median, median_low

import torch

from srdbm_dist.config.schema import Config
from srdbm_dist.data.store.contents import Store
from srdbm_dist.experiments.scaling.study import Row, ScalingPoint, ScalingStudy
from srdbm_dist.models.runtime.devices import describe_device
from srdbm_dist.training.datasets.loader import MicroBatches
from srdbm_dist.training.engine import watchdog
from srdbm_dist.training.engine.distributed import Ranks, init_process_group
from srdbm_dist.training.engine.trainer import Trainer, build_trainer, build_training_networks
from srdbm_dist.utils.files import write_json

WARMUP_STEPS = 3


def measure_point(study: ScalingStudy, point: ScalingPoint) -> None:
    """Time training at one placement of a scaling study, and save the timings as JSON.

    Every rank of the timing job must call this function. Each repeat builds the networks and the
    engine anew. The saved timings are those of the repeat with the median step time, together with
    the step time of every repeat.
    """
    store, config = Store.open(study.store), study.config_for(point)
    with init_process_group(config.train) as ranks:
        repeats = [_time_steps(store, config, ranks, study.steps) for _ in range(study.repeats)]
        watchdog.stop_watchdog()
        timings = [repeat["step_seconds"] for repeat in repeats]
        result = repeats[timings.index(median_low(timings))] | {
            "peak_memory_mb": repeats[0]["peak_memory_mb"],  # later peaks include a private copy
            "repeated_step_seconds": timings,
        }
        if ranks.is_main:
            write_json(study.timings_path(point), result)


def _time_steps(store: Store, config: Config, ranks: Ranks, count: int) -> Row:
    """Time `count` training steps, and divide the step time into data, compute and communication.

    Compute is timed on a private copy of the networks, without any engine, and communication is the
    rest of the step. So communication counts only the part that computing does not hide, and
    includes the engine's overhead. Times are medians over the steps, on the slowest rank.
    """
    watchdog.reset_watchdog(config.train.stall_seconds)
    with build_trainer(store, config, ranks) as trainer:
        data_times, step_times, compute_times = [], [], []
        watchdog.reset_for_first_step(config.train)
        for _ in range(WARMUP_STEPS + count):
            started = time.perf_counter()
            batches = next(trainer.batches)
            data_times.append(time.perf_counter() - started)
            trainer.step(batches, config.train.lr, config.train.ema_decay)
            ranks.wait_for_all()
            step_times.append(time.perf_counter() - started)
            watchdog.reset_watchdog(config.train.stall_seconds)
        peak_memory = _peak_memory(ranks)  # before the private copy raises the peak

        private_step, gradient_bytes = _build_private_step(trainer, config, ranks)
        watchdog.reset_for_first_step(config.train)
        for _ in range(WARMUP_STEPS + count):
            ranks.wait_for_all()
            started = time.perf_counter()
            private_step(batches)
            ranks.wait_for_device()
            compute_times.append(time.perf_counter() - started)
            watchdog.reset_watchdog(config.train.stall_seconds)

        medians = (
            median(times[WARMUP_STEPS:]) for times in (step_times, data_times, compute_times)
        )
        step, data, compute, peak_memory = ranks.all_reduce_max(*medians, peak_memory)
        compute = min(compute, step - data) if ranks.count > 1 else step - data
        return {
            "step_seconds": step,
            "data_seconds": data,
            "compute_seconds": compute,
            "communication_seconds": step - data - compute,
            "peak_memory_mb": peak_memory / 2**20,
            "micro_batch": trainer.micro_batch,
            "gradient_bytes": gradient_bytes,
            "sample_flops": trainer.sample_flops,
            "device": describe_device(ranks.device),
        }


def _build_private_step(
    trainer: Trainer, config: Config, ranks: Ranks
) -> tuple[Callable[[MicroBatches], None], int]:
    """Build a training step on a private copy of the networks, which involves no communication.

    Returns:
        A function that takes the step on a list of micro-batches, and the gradients' size in bytes.
    """
    copies = build_training_networks(trainer.method, config, ranks.device, trainer.dtype)
    optimisers = {
        part: torch.optim.Adam(copy.parameters(), fused=True) for part, copy in copies.items()
    }

    def step(batches: MicroBatches) -> None:
        for part, optimiser in optimisers.items():
            for name, copy in copies.items():
                copy.requires_grad_(name == part)
            for batch, _ in batches:
                networks = {**trainer.pretrained, **copies}
                trainer.method.losses(part, networks, batch)["loss"].backward()
            optimiser.step()
            optimiser.zero_grad()

    return step, sum(weights.nbytes for copy in copies.values() for weights in copy.parameters())


def _peak_memory(ranks: Ranks) -> float:
    """Return this rank's peak memory in bytes: allocated on its GPU, or else resident in RAM."""
    if ranks.device.type == "cuda":
        return torch.cuda.max_memory_allocated(ranks.device)
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
