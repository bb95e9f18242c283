"""The order in which training sees its samples, and the learning-rate schedule."""

from collections import Counter
from contextlib import closing
from itertools import islice

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from srdbm_dist import load_config, prepare_store
from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.training.datasets.loader import load_steps
from srdbm_dist.training.datasets.sample_order import BatchLayout, sample_at
from srdbm_dist.training.loop.schedule import TrainingCounters, TrainingSchedule
from tests.parts import examples_of
from tests.support import MICRO, make_cohort, stock_samples


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    """Stores by their number of shards."""
    folder = tmp_path_factory.mktemp("shards")
    return {
        count: prepare_store(
            make_cohort(folder / str(count), ["test"] + ["train"] * count),
            folder / f"store{count}",
            load_config(MICRO),
        )
        for count in (1, 2, 5)
    }


@pytest.mark.integration
@given(
    st.sampled_from([1, 2, 5]),
    st.integers(1, 7),
    st.integers(0, 3),
    st.integers(1, 4),
    st.integers(0, 2),
)
def test_each_epoch_sees_each_sample_once(stores, shards, ranks, workers, micro_batch, epoch):
    examples = examples_of(stores[shards], "train.crop=null")
    layout = BatchLayout(9, micro_batch, ranks)
    steps = len(examples) // 9  # each scan has 18 slices
    seen, total_weight = Counter(), 0
    for rank in range(ranks):
        with closing(
            load_steps(examples, layout, rank, epoch * steps, workers, torch.device("cpu"))
        ) as loader:
            for batches in islice(loader, steps):
                assert len(batches) == layout.accumulation
                for batch, weight in batches:
                    assert len(batch["hr"]) <= micro_batch
                    seen.update(image.numpy().tobytes() for image in batch["hr"] if weight)
                    total_weight += weight
    assert seen == Counter(
        s["hr.npy"].astype(np.float32).tobytes() for s in stock_samples(stores[shards])
    )
    assert total_weight == pytest.approx(steps)


@given(st.integers(0, 2**62), st.integers(20, 200))
def test_epochs_are_shuffled_anew(seed, samples):
    first, second = (
        [sample_at(seed, e * samples + p, samples) for p in range(samples)] for e in (0, 1)
    )
    assert sorted(first) == sorted(second) == list(range(samples)) and first != second


@given(st.integers(0, 10**6))
def test_a_crop_lines_up_with_its_lr_slice(tmp_path_factory, position):
    folder = tmp_path_factory.getbasetemp() / "in-plane"
    if not folder.exists():
        manifest = make_cohort(folder, ["train", "test"], (41, 35, 9))
        prepare_store(manifest, folder / "store", load_config(MICRO, ["data.factor=[3,2,1]"]))
    example = examples_of(folder / "store")(position)
    blocks = example["hr"].reshape(6, 3, 8, 2).mean((1, 3))
    np.testing.assert_allclose(blocks, example["lr"][3], atol=2e-3)


def test_the_learning_rate_warms_up_then_follows_a_cosine():
    schedule = TrainingSchedule(TrainConfig(epochs=100, lr=2e-4, warmup_steps=1000), samples=480)
    rates = [
        schedule.learning_rate(TrainingCounters(step)) for step in (0, 499, 999, 1000, 2000, 2999)
    ]
    assert schedule.steps == 3000
    assert rates == pytest.approx([2e-7, 1e-4, 2e-4, 2e-4, 1e-4, 0], abs=1e-9)


def test_a_time_budget_sets_the_decay_and_the_end():
    schedule = TrainingSchedule(TrainConfig(minutes=2, lr=1, warmup_steps=10), samples=100)
    assert schedule.learning_rate(
        TrainingCounters(500, seconds=70, warmup_seconds=20)
    ) == pytest.approx(0.5)
    assert [schedule.fraction_done(TrainingCounters(500, seconds)) for seconds in (60, 121)] == [
        0.5,
        1,
    ]
