"""`train.micro_batch=auto` measures memory only where there is a size to choose."""

from pathlib import Path

import pytest
import torch

from srdbm_dist import load_config, train_model
from srdbm_dist.errors import OutOfMemory
from srdbm_dist.training.engine import micro_batch
from srdbm_dist.training.engine.trainer import Trainer
from tests.forkserver import run_forked
from tests.support import MICRO, assert_identical, read_json

pytestmark = pytest.mark.integration

AUTO = ("train.micro_batch=auto", "train.steps=2")
ONE_SAMPLE = (*AUTO, "train.global_batch=1")


@pytest.fixture
def probes(monkeypatch):
    """A list that gains an entry each time that memory is measured."""
    calls, measure = [], micro_batch.measure_peak_memory
    monkeypatch.setattr(
        micro_batch, "measure_peak_memory", lambda *a: calls.append(a) or measure(*a)
    )
    return calls


def chosen_size(run_folder):
    return read_json(Path(run_folder) / "run.json")["tags"]["micro_batch"]


def test_a_share_of_one_sample_is_not_probed(store, probes):
    auto = train_model(store, "auto", load_config(MICRO, ONE_SAMPLE))
    assert not probes and chosen_size(auto) == 1
    fixed = load_config(MICRO, ["train.micro_batch=1", "train.steps=2", "train.global_batch=1"])
    assert_identical(auto, train_model(store, "fixed", fixed))


def test_a_share_of_two_samples_is_probed(store, probes):
    train_model(store, "run", load_config(MICRO, [*AUTO, "train.global_batch=2"]))
    assert len(probes) == 1


@pytest.mark.slow
@pytest.mark.parametrize("global_batch", [2, 3])
def test_two_ranks_agree_on_whether_to_probe(store, global_batch):
    """With a batch of 3, one rank's share is one sample and the other rank's is two."""
    settings = (*AUTO, f"train.global_batch={global_batch}")
    run_forked("train", store, "--out", "run", "-c", MICRO, *settings, "--ranks-per-node", 2)
    assert chosen_size("run") == global_batch


def test_a_single_sample_that_does_not_fit_names_the_cure(store, monkeypatch):
    monkeypatch.setattr(Trainer, "step", lambda *_: torch.empty(2**50))
    with pytest.raises(OutOfMemory, match=r"out of memory.*train\.activation_checkpointing=true"):
        train_model(store, "run", load_config(MICRO, ONE_SAMPLE))


def test_weights_that_exceed_the_memory_give_a_warning_without_a_probe(store, probes, caplog):
    train_model(store, "run", load_config(MICRO, [*ONE_SAMPLE, "train.memory_gb=1e-6"]))
    assert not probes and "The weights and the optimiser alone need" in caplog.text
