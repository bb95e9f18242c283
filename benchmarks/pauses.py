"""A benchmark of the time that training loses while it waits for data and saves checkpoints."""

import time
from collections.abc import Iterator
from contextlib import closing
from statistics import median

from benchmarks.bench import Bench
from benchmarks.timing import BenchmarkRow, time_call
from srdbm_dist.data.store.contents import Store
from srdbm_dist.training.engine.distributed import init_process_group
from srdbm_dist.training.engine.trainer import build_trainer
from srdbm_dist.training.loop.checkpoints import CheckpointWriter
from srdbm_dist.training.loop.schedule import TrainingCounters

# Each case has the number of steps to time, and a preset with overrides. Smaller batches than the
# paper's bring checkpoints closer together, so the cost of the pauses is overestimated.
_CASES = {
    "`fast`": (30, ["fast"]),
    "the paper's U-Net": (3, ["srdbm", "train.crop=128", "train.global_batch=2"]),
}


def measure(bench: Bench) -> Iterator[BenchmarkRow]:
    """Measure the fractions of training time spent waiting for data and pausing for checkpoints."""
    for name, (steps, settings) in _CASES.items():
        config, store = bench.config(*settings), Store.open(bench.store)
        train, waits, step_times, pauses = config.train, [], [], []
        with init_process_group(train) as ranks, build_trainer(store, config, ranks) as trainer:
            for _ in range(1 + steps):
                started = time.perf_counter()
                batches = next(trainer.batches)
                waits.append(time.perf_counter() - started)
                trainer.step(batches, 0, train.ema_decay)
                ranks.wait_for_device()
                step_times.append(time.perf_counter() - started)
            with closing(CheckpointWriter(bench.folder / "checkpoints", 2, ranks)) as saver:
                for _ in range(bench.rounds):
                    pauses.append(
                        time_call(lambda: saver.save(trainer.state(), TrainingCounters()))
                    )
                    writing = time_call(saver.wait)
        step, pause = median(step_times[1:]), median(pauses)
        interval = min(train.checkpoint_every * step, 60 * train.checkpoint_minutes)
        yield BenchmarkRow(
            f"Waiting for data, {name}",
            "the step",
            f"{sum(waits[1:]) / sum(step_times[1:]):.2%}",
            f"a step takes {step:.3g} s",
        )
        yield BenchmarkRow(
            f"Pause for a checkpoint, {name}",
            "training time",
            f"{pause / interval:.3%}",
            f"{1000 * pause:.0f} ms in {interval:.0f} s; writing then takes {writing:.2g} s",
        )
