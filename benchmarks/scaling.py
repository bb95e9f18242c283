"""Two ranks against one, each with one thread and the same share of work."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from statistics import median

from benchmarks.bench import SRDBM, Bench, run
from benchmarks.timing import Result
from srdbm_dist.machine import visible_gpus
from srdbm_dist.store.run import Run

STEPS, WARM_UP, BATCH = 30, 5, 4


def measure(bench: Bench) -> Iterator[Result]:
    gpus, numbers, store = visible_gpus(), count(), bench.store
    if len(gpus) == 1:
        yield Result("Two ranks", "one rank", "not measured", "it needs two GPUs")
        return

    def step_seconds(ranks: int, first_gpu: int = 0) -> float:
        out = Run(bench.folder / f"scaling-{next(numbers)}")
        settings = [f"train.steps={STEPS}", f"train.global_batch={BATCH * ranks}"]
        settings += ["tracking.enabled=false", f"train.compile={bench.compile}"]
        variables = {"OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ",".join(gpus[first_gpu:])}
        command = (*SRDBM, "train", store, "--out", out.path, "--ranks-per-node", ranks)
        run(*command, *settings, environment=os.environ | variables)
        ends = [row["time"] for row in out.read_metrics()[0]][WARM_UP:]
        return (ends[-1] - ends[0]) / (len(ends) - 1)

    rounds = []
    with ThreadPoolExecutor(2) as pool:
        for _ in range(bench.rounds):
            # Two runs that never talk show what the hardware alone takes away.
            apart = max(pool.map(step_seconds, (1, 1), (0, 1)))
            rounds.append((step_seconds(1), step_seconds(2), apart))
    one, two, apart = map(median, zip(*rounds, strict=True))
    yield Result(
        "Two ranks of one thread, `fast`",
        "one rank, weak scaling",
        f"{one / two:.0%}",
        f"{two:.3g} s a step against {one:.3g}; two separate runs at once reach {one / apart:.0%}",
    )
