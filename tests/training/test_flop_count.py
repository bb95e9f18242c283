"""Training logs its FLOP/s, and counting the operations leaves no trace in the run."""

import pytest
import torch
from torch import nn

from srdbm_dist import load_config, train_model
from srdbm_dist.config import method_specs
from srdbm_dist.config.method_specs.spec import MethodSpec
from srdbm_dist.models import factory
from srdbm_dist.models.methods.base import Method
from srdbm_dist.training.engine import trial_pass
from tests.support import assert_identical, metrics_of

pytestmark = pytest.mark.integration


class Stateful(Method):
    """Two convolutions, between layers that draw random numbers and update buffers."""

    description = MethodSpec("stateful", "Stateful", keys=())

    def build_generator(self, trained_on):
        between = nn.BatchNorm2d(4), nn.Dropout()
        return nn.Sequential(nn.Conv2d(1, 4, 5, padding=2), *between, nn.Conv2d(4, 1, 1))

    def losses(self, part, networks, batch):
        return {"loss": (networks[part](batch.enlarged()) - batch["hr"]).square().mean()}


def train(store, out):
    settings = "steps=2 global_batch=3 micro_batch=3 crop=16 precision=fp32 validation_slices=0"
    words = ["method.name=stateful", *(f"train.{word}" for word in settings.split())]
    torch.manual_seed(0)
    return train_model(store, out, load_config(None, [*words, "tracking.enabled=false"]))


@pytest.fixture(autouse=True)
def registered():
    factory.register(Stateful)
    yield
    method_specs.METHOD_SPECS.remove(Stateful.description)
    factory.METHODS.remove(Stateful)


def test_the_logged_rate_is_that_of_the_layers(store):
    row = metrics_of(train(store, "run"))[-1]
    # Each layer runs forward and finds its weights' gradient. Only the second passes one back.
    multiply_adds = 16 * 16 * (2 * 4 * 5 * 5 + 3 * 4)
    assert row["flops_per_second"] / row["slices_per_second"] == pytest.approx(2 * multiply_adds)


def test_a_count_that_fails_does_not_stop_training_and_one_that_works_changes_nothing(
    store, monkeypatch
):
    counted = train(store, "counted")
    monkeypatch.setattr(trial_pass, "run_trial_pass", lambda *_: torch.empty(2**50))
    uncounted = train(store, "uncounted")
    assert "flops_per_second" not in metrics_of(uncounted)[-1]
    assert_identical(counted, uncounted)
