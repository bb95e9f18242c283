"""Two ranks against one, each with one thread and the same share of work."""

import multiprocessing
import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import torch

from benchmarks.bench import Bench
from benchmarks.timing import Result, in_turns
from srdbm_dist import Config
from srdbm_dist.data.store.contents import Store
from srdbm_dist.jobs.rendezvous import interface_towards, reserved_port
from srdbm_dist.training.engine.distributed import joined
from srdbm_dist.training.engine.trainer import Trainer, assembled
from srdbm_dist.utils.system import LOOPBACK, keep_to_own_cores

STEPS_A_TURN, TURNS_A_ROUND, BATCH = 4, 6, 4

_open, _trainers = ExitStack(), list[Trainer]()  # in each rank's own process


def _set_up(store: Path, config: Config, index: int, count: int, slot: int, port: int) -> None:
    variables = {"RANK": index, "WORLD_SIZE": count, "LOCAL_RANK": slot, "MASTER_PORT": port}
    variables["LOCAL_WORLD_SIZE"] = count
    os.environ.update({name: str(value) for name, value in variables.items()})
    os.environ.update(MASTER_ADDR=LOOPBACK, GLOO_SOCKET_IFNAME=interface_towards(LOOPBACK))
    torch.set_num_threads(1)
    if not torch.cuda.is_available():
        keep_to_own_cores(index, count, 1)
    ranks = _open.enter_context(joined(config.train))
    _trainers.append(_open.enter_context(assembled(Store.open(store), config, ranks)))


def _take_turn() -> None:
    (trainer,) = _trainers
    for _ in range(STEPS_A_TURN):
        trainer.step(next(trainer.batches), 1e-4, 0.9)
        trainer.ranks.largest(0)  # as the loop does, to agree on stopping
    trainer.ranks.wait_for_device()


def _close() -> None:
    _open.close()


def measure(bench: Bench) -> Iterator[Result]:
    if torch.cuda.device_count() == 1:
        yield Result("Two ranks", "one rank", "not measured", "it needs two GPUs")
        return
    spawn = multiprocessing.get_context("spawn")
    with reserved_port() as port, ExitStack() as stack:

        def rank(index: int, count: int, slot: int) -> ProcessPoolExecutor:
            config = bench.config("fast", f"train.global_batch={BATCH * count}")
            place = (bench.store, config, index, count, slot, port)
            pool = stack.enter_context(ProcessPoolExecutor(1, spawn, _set_up, place))
            stack.callback(pool.submit, _close)
            return pool

        def turn(*pools: ProcessPoolExecutor) -> None:
            for future in [pool.submit(_take_turn) for pool in pools]:
                future.result()

        alone = rank(0, 1, 0)
        rivals = {
            "one": partial(turn, alone),
            "two": partial(turn, rank(0, 2, 0), rank(1, 2, 1)),
            # Two runs that never talk show what the hardware alone takes away.
            "apart": partial(turn, alone, rank(0, 1, 1)),
        }
        in_turns(rivals, 1)
        times = in_turns(rivals, TURNS_A_ROUND * bench.rounds)
    one, two, apart = (seconds / STEPS_A_TURN for seconds in times.values())
    yield Result(
        "Two ranks of one thread, `fast`",
        "one rank, weak scaling",
        f"{one / two:.0%}",
        f"{two:.3g} s a step against {one:.3g}; two separate runs at once reach {one / apart:.0%}",
    )
