"""The plugins in examples/ do what they say. tests/jobs has the MONAI example's test."""

from pathlib import Path

import numpy as np
import pytest
import torch

from srdbm_dist import load_config, load_model, train_model
from tests.figures import skip_figures
from tests.messages import warnings_in
from tests.plugins.files import SMALL
from tests.support import (
    ROOT,
    SLAB,
    assert_identical,
    metrics_of,
    phantom,
    read_json,
    stop_at,
)

EXAMPLES = ROOT / "examples"


def test_the_edge_loss_and_metric_have_known_values():
    registry = load_config(None, [f"plugins=[{EXAMPLES / 'edge_loss.py'}]"]).plugins.load()
    ramps = torch.arange(4.0).expand(2, 1, 4, 4) * torch.tensor([1, 3]).view(2, 1, 1, 1)
    assert registry.losses["edges"](ramps, torch.ones(2, 1, 4, 4)).tolist() == [0.5, 1.5]
    match, image = registry.metrics["edge_match"].function, phantom(0)[:, :, 10]
    assert match(1 - image / 2, image) == pytest.approx(1) and match(0 * image, image) is None


@pytest.mark.slow
@pytest.mark.lpips
@skip_figures()
def test_the_edge_loss_trains_a_built_in_network_and_scores_it(cli, store):
    plugin = f"plugins=[{EXAMPLES / 'edge_loss.py'}]"
    output = cli("train", store, "--out", "run", "-c", SLAB, plugin, "method.losses.edges=0.5")
    assert not warnings_in(output) and all(r["loss_edges"] > 0 for r in metrics_of(Path("run")))
    scoring = ("-c", SLAB, plugin, "eval.extra_metrics=[edge_match]", "--jobs", 1)
    cli("evaluate", "run", store, "--out", "eval", *scoring)
    assert 0.3 < read_json(Path("eval/summary.json"))["metrics"]["edge_match"]["mean"] < 1


@pytest.mark.integration
def test_the_flow_method_learns_resumes_and_samples(cli, store):
    settings = [f"plugins=[{EXAMPLES / 'flow_method.py'}]", "method.name=flow", *SMALL]
    settings += ["network.options.width=6", "train.steps=60", "train.lr=1e-2", "method.losses.l2=1"]
    assert not warnings_in(cli("train", store, "--out", "whole", "-c", "tiny", *settings))
    losses = [row["loss"] for row in metrics_of(Path("whole"))]
    assert np.mean(losses[-10:]) < np.mean(losses[:3])
    stop_at(30, store, "parts", load_config("tiny", settings))
    assert_identical(train_model(store, "parts", load_config("tiny", settings)), Path("whole"))
    lr = phantom(5, (9, 7, 5))
    one, four = (
        load_model("whole", load_config(None, [f"sample.steps={steps}"]), trust_code=True)
        for steps in (1, 4)
    )
    assert one.generator.network[0].out_channels == 6
    assert one.upsample(lr).shape == (36, 28, 20) and (one.upsample(lr) != four.upsample(lr)).any()
