"""Reading whole slices into float32 batches, on one thread."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import webdataset

from benchmarks.bench import Bench
from benchmarks.timing import Result, in_turns
from srdbm_dist.methods import build_method
from srdbm_dist.store.cohort import SHARDS, Store
from srdbm_dist.store.shards import ShardReader
from srdbm_dist.training.stream.loader import load_steps
from srdbm_dist.training.stream.order import BatchLayout
from srdbm_dist.training.stream.slices import SliceExamples

BATCH, BATCHES = 16, 100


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
