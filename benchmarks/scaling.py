"""A benchmark of weak scaling: training on two ranks against one, with the same batch per rank.

Each rank is a process with one thread.
"""

import multiprocessing
import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import torch

from benchmarks.bench import Bench
from benchmarks.timing import BenchmarkRow, time_interleaved
from srdbm_dist import Config
from srdbm_dist.data.store.contents import Store
from srdbm_dist.jobs.rendezvous import interface_towards, reserved_port
from srdbm_dist.training.engine.distributed import init_process_group
from srdbm_dist.training.engine.trainer import Trainer, build_trainer
from srdbm_dist.utils.system import LOOPBACK, pin_to_cores

STEPS_PER_TURN, TURNS_PER_ROUND, BATCH = 4, 6, 4

_contexts, _trainers = ExitStack(), list[Trainer]()  # in each rank's own process


def _set_up_rank(store: Path, config: Config, index: int, count: int, slot: int, port: int) -> None:
    """Join this worker process to a process group, and build the trainer that it will step.

    Args:
        store: The folder of the prepared data set.
        config: The training settings.
        index: This process's rank.
        count: The number of ranks.
        slot: The local rank, which chooses the GPU.
        port: The port on which the ranks meet.
    """
    variables = {"RANK": index, "WORLD_SIZE": count, "LOCAL_RANK": slot, "MASTER_PORT": port}
    variables["LOCAL_WORLD_SIZE"] = count
    os.environ.update({name: str(value) for name, value in variables.items()})
    os.environ.update(MASTER_ADDR=LOOPBACK, GLOO_SOCKET_IFNAME=interface_towards(LOOPBACK))
    torch.set_num_threads(1)
    if not torch.cuda.is_available():
        pin_to_cores(index, count, 1)
    ranks = _contexts.enter_context(init_process_group(config.train))
    _trainers.append(_contexts.enter_context(build_trainer(Store.open(store), config, ranks)))


def _train_steps() -> None:
    """Take a few training steps in this worker process, and wait for the device to finish them."""
    (trainer,) = _trainers
    for _ in range(STEPS_PER_TURN):
        trainer.step(next(trainer.batches), 1e-4, 0.9)
        trainer.ranks.all_reduce_max(0)  # the training loop does this too, to agree on stopping
    trainer.ranks.wait_for_device()


def _close_rank() -> None:
    """Close this worker process's trainer and process group."""
    _contexts.close()


def measure(bench: Bench) -> Iterator[BenchmarkRow]:
    """Measure the weak-scaling efficiency of training on two ranks, against training on one."""
    if torch.cuda.device_count() == 1:
        yield BenchmarkRow("Two ranks", "one rank", "not measured", "it needs two GPUs")
        return
    spawn = multiprocessing.get_context("spawn")
    with reserved_port() as port, ExitStack() as stack:

        def start_rank(index: int, count: int, slot: int) -> ProcessPoolExecutor:
            config = bench.config("fast", f"train.global_batch={BATCH * count}")
            arguments = (bench.store, config, index, count, slot, port)
            pool = stack.enter_context(ProcessPoolExecutor(1, spawn, _set_up_rank, arguments))
            stack.callback(pool.submit, _close_rank)
            return pool

        def train_on(*pools: ProcessPoolExecutor) -> None:
            for future in [pool.submit(_train_steps) for pool in pools]:
                future.result()

        alone = start_rank(0, 1, 0)
        candidates = {
            "one": partial(train_on, alone),
            "two": partial(train_on, start_rank(0, 2, 0), start_rank(1, 2, 1)),
            # Two independent runs show the slowdown that comes from sharing the hardware.
            "apart": partial(train_on, alone, start_rank(0, 1, 1)),
        }
        time_interleaved(candidates, 1)
        times = time_interleaved(candidates, TURNS_PER_ROUND * bench.rounds)
    one, two, apart = (elapsed / STEPS_PER_TURN for elapsed in times.values())
    yield BenchmarkRow(
        "Two ranks of one thread, `fast`",
        "one rank, weak scaling",
        f"{one / two:.0%}",
        f"{two:.3g} s a step against {one:.3g}; two separate runs at once reach {one / apart:.0%}",
    )
