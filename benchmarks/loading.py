"""Benchmarks of how fast one thread loads training batches of slices and of slabs (3D patches)."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
import webdataset

from benchmarks.bench import Bench
from benchmarks.timing import BenchmarkRow, time_interleaved
from srdbm_dist.data.store.contents import SHARDS, Store
from srdbm_dist.data.store.shards import ShardReader
from srdbm_dist.models.factory import build_method
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.training.datasets.loader import TrainingDataset, load_steps
from srdbm_dist.training.datasets.sample_order import BatchLayout
from srdbm_dist.training.datasets.slices import SliceDataset
from srdbm_dist.training.engine.trainer import build_dataset
from srdbm_dist.utils.system import keep_freed_memory

BATCH, BATCHES, SLABS = 16, 100, 200


def _webdataset_batches(store: Store, sizes: tuple[int, ...]) -> Iterator[Any]:
    """Yield batches of HR and LR slices without end, from a standard WebDataset pipeline.

    Args:
        store: The store whose shards are read.
        sizes: The HR slices' height and width, followed by the LR slices'.
    """

    def resize(sample: tuple[np.ndarray, ...]) -> list[np.ndarray]:
        """Force a sample's images to the common size, as a cohort may have mixed sizes."""
        return [
            image if image.shape[-2:] == shape else np.resize(image, (*image.shape[:-2], *shape))
            for image, shape in zip(sample, (sizes[:2], sizes[2:]), strict=True)
        ]

    shards = sorted(map(str, (store.path / SHARDS).glob("*.tar")))
    pipeline = webdataset.WebDataset(shards, shardshuffle=len(shards)).repeat().shuffle(200)
    for batch in pipeline.decode().to_tuple("hr.npy", "lr.npy").map(resize).batched(BATCH):
        yield [torch.from_numpy(images).float() for images in batch]


def measure(bench: Bench) -> Iterator[BenchmarkRow]:
    """Time srdbm's slice loader against a standard WebDataset pipeline on the same shards."""
    # This method samples no random times or noise, and neither does the WebDataset pipeline.
    store = Store.open(bench.store)
    config = bench.config("emamba-small", "train.crop=null", "train.foreground_crops=false")
    method = build_method(config)
    examples = SliceDataset(store, ShardReader(store), method, config)
    first = examples(0)
    loaders: dict[str, Iterator[Any]] = {
        "ours": load_steps(examples, BatchLayout(BATCH, BATCH, 1), 0, 0, 0, torch.device("cpu")),
        "stock": _webdataset_batches(store, (*first["hr"].shape[1:], *first["lr"].shape[1:])),
    }

    def read(name: str) -> int:
        return sum(1 for _ in itertools.islice(loaders[name], BATCHES))

    times = time_interleaved(
        {"ours": lambda: read("ours"), "stock": lambda: read("stock")}, bench.rounds
    )
    srdbm_rate, stock_rate = (BATCH * BATCHES / times[name] for name in ("ours", "stock"))
    yield BenchmarkRow(
        "Loader",
        "a stock WebDataset pipeline",
        f"{srdbm_rate / stock_rate:.2f}× as fast",
        f"{srdbm_rate:,.0f} slices/s against {stock_rate:,.0f}",
    )


def _read_slab_batches(examples: TrainingDataset) -> Iterator[Batch]:
    """Return a lazy sequence of the first `SLABS` training examples, in batches of four."""
    return (Batch.of([*map(examples, range(start, start + 4))]) for start in range(0, SLABS, 4))


def _exhaust(make: Callable[..., Iterable[object]], *arguments: object) -> None:
    """Call a function that returns an iterable, and consume the iterable, keeping no items."""
    deque(make(*arguments), 0)


def measure_slabs(bench: Bench) -> Iterator[BenchmarkRow]:
    """Time the two stages of loading a slab: reading on the host, and finishing on the device.

    When training on a GPU, the loader's threads do only the host's stage. Here both stages run on
    one CPU thread.
    """
    keep_freed_memory()
    store, to_cpu = Store.open(bench.store), partial(Batch.to, device=torch.device("cpu"))
    for preset in ("fast", "any-spacing"):
        config = bench.config(preset)
        examples = build_dataset(build_method(config), store, ShardReader(store), config)
        read = partial(_exhaust, _read_slab_batches, examples)
        finish = partial(_exhaust, map, to_cpu, list(_read_slab_batches(examples)))
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        times = time_interleaved({"host": read, "device": finish}, bench.rounds)
        torch.set_num_threads(threads)
        host_ms, device_ms = (1000 * times[name] / SLABS for name in ("host", "device"))
        yield BenchmarkRow(
            f"Loader, slabs of `{preset}`",
            "with the device's part done on the same thread",
            f"{(host_ms + device_ms) / host_ms:.2f}× as fast",
            f"{1000 / host_ms:,.0f} slabs/s; {host_ms:.2f} ms, "
            f"and {device_ms:.2f} ms for the device's part",
        )


def measure_any_spacing(bench: Bench) -> Iterator[BenchmarkRow]:
    """Time the host's loading of any-spacing samples against the simulation of srdbm 0.1."""
    keep_freed_memory()
    store, loaders = Store.open(bench.store), {}
    released = ("on_device=false", "max_spacing=7.5", "usual_spacing=null")
    for name, settings in (("ours", ()), ("released", released)):
        config = bench.config("any-spacing", *(f"acquisition.{each}" for each in settings))
        examples = build_dataset(build_method(config), store, ShardReader(store), config)
        loaders[name] = partial(_exhaust, _read_slab_batches, examples)
    time_interleaved(loaders, 1)  # fills the caches of slices
    times = time_interleaved(loaders, bench.rounds)
    yield BenchmarkRow(
        "Loader, slabs of `any-spacing`, without the device's part",
        "the loader of srdbm 0.1",
        f"{times['released'] / times['ours']:.2f}× as fast",
        f"{SLABS / times['ours']:,.0f} slabs/s against {SLABS / times['released']:,.0f}",
    )
