"""Reading slices and slabs into batches, on one thread."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
import webdataset

from benchmarks.bench import Bench
from benchmarks.timing import Result, in_turns
from srdbm_dist.data.store.contents import SHARDS, Store
from srdbm_dist.data.store.shards import ShardReader
from srdbm_dist.models.factory import build_method
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.training.datasets.loader import Examples, load_steps
from srdbm_dist.training.datasets.sample_order import BatchLayout
from srdbm_dist.training.datasets.slices import SliceExamples
from srdbm_dist.training.engine.trainer import examples_for
from srdbm_dist.utils.system import keep_freed_memory

BATCH, BATCHES, SLABS = 16, 100, 200


def _stock(store: Store, size: tuple[int, ...]) -> Iterator[Any]:
    def padded(sample: tuple[np.ndarray, ...]) -> list[np.ndarray]:
        """Batching needs one size, which a cohort of mixed sizes lacks."""
        return [
            image if image.shape[-2:] == want else np.resize(image, (*image.shape[:-2], *want))
            for image, want in zip(sample, (size[:2], size[2:]), strict=True)
        ]

    shards = sorted(map(str, (store.path / SHARDS).glob("*.tar")))
    pipeline = webdataset.WebDataset(shards, shardshuffle=len(shards)).repeat().shuffle(200)
    for batch in pipeline.decode().to_tuple("hr.npy", "lr.npy").map(padded).batched(BATCH):
        yield [torch.from_numpy(images).float() for images in batch]


def measure(bench: Bench) -> Iterator[Result]:
    # A method without draws, as the stock pipeline would make none.
    store, config = (
        Store.open(bench.store),
        bench.config("emamba-small", "train.crop=null", "train.foreground_crops=false"),
    )
    method = build_method(config)
    examples = SliceExamples(store, ShardReader(store), method, config)
    first = examples(0)
    loaders: dict[str, Iterator[Any]] = {
        "ours": load_steps(examples, BatchLayout(BATCH, BATCH, 1), 0, 0, 0, torch.device("cpu")),
        "stock": _stock(store, (*first["hr"].shape[1:], *first["lr"].shape[1:])),
    }

    def read(name: str) -> int:
        return sum(1 for _ in itertools.islice(loaders[name], BATCHES))

    times = in_turns({"ours": lambda: read("ours"), "stock": lambda: read("stock")}, bench.rounds)
    ours, stock = (BATCH * BATCHES / times[name] for name in ("ours", "stock"))
    yield Result(
        "Loader",
        "a stock WebDataset pipeline",
        f"{ours / stock:.2f}× as fast",
        f"{ours:,.0f} slices/s against {stock:,.0f}",
    )


def _read(examples: Examples) -> Iterator[Batch]:
    return (Batch.of([*map(examples, range(start, start + 4))]) for start in range(0, SLABS, 4))


def _exhaust(make: Callable[..., Iterable[object]], *arguments: object) -> None:
    deque(make(*arguments), 0)


def measure_slabs(bench: Bench) -> Iterator[Result]:
    """The host's part of a slab, which is all that a GPU's loader threads do, and the device's."""
    keep_freed_memory()
    store, to_cpu = Store.open(bench.store), partial(Batch.to, device=torch.device("cpu"))
    for preset in ("fast", "fast-large", "any-spacing"):
        config = bench.config(preset)
        examples = examples_for(build_method(config), store, ShardReader(store), config)
        read = partial(_exhaust, _read, examples)
        finish = partial(_exhaust, map, to_cpu, list(_read(examples)))
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        times = in_turns({"host": read, "device": finish}, bench.rounds)
        torch.set_num_threads(threads)
        host, rest = (1000 * times[name] / SLABS for name in ("host", "device"))
        yield Result(
            f"Loader, slabs of `{preset}`",
            "with the device's part done on the same thread",
            f"{(host + rest) / host:.2f}× as fast",
            f"{1000 / host:,.0f} slabs/s; {host:.2f} ms, and {rest:.2f} ms for the device's part",
        )
