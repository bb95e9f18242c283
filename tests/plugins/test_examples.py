"""The plugins in examples/ do what they say. The MONAI example runs on real Slurm daemons."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from srdbm_dist import list_models, load_config, load_model, train_model
from tests.figures import skip_figures
from tests.forkserver import run_forked
from tests.messages import warnings_in
from tests.plugins.files import SMALL
from tests.slurm import await_requeue, drain, jobs, profile, slurm
from tests.support import (
    MICRO,
    ROOT,
    SLAB,
    assert_identical,
    last_step,
    metrics_of,
    phantom,
    read_csv,
    read_json,
    run,
    stop_at,
    wait_until,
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


@pytest.mark.slow
@pytest.mark.lpips
@pytest.mark.usefixtures("plain_site", "client")
@skip_figures()
def test_the_monai_network_trains_on_two_nodes_while_its_file_is_edited(cli, status, store):
    plugin, out = Path(shutil.copy(EXAMPLES / "monai_network.py", ".")), Path("run")
    original, on = plugin.read_text(), ("--on", profile(defaults={"cpus": 1}))
    settings = ("-c", "custom", f"plugins=[{plugin}]", "network.name=segresnet", *SMALL)
    settings += ("network.options.width=4", "train.crop_depth=16", "train.steps=120")
    settings += ("train.engine=zero2", "train.micro_batch=2")
    tracked = "tracking.enabled=true"
    run("train", store, "--out", out, *settings, tracked, *on, "--nodes", 2, "--register", "monai")
    job = jobs()["train"]
    wait_until(lambda: last_step(out) > 2)
    slurm("scancel", "--signal=USR2", job)
    plugin.write_text(original.replace("nn.init.zeros_(parameter)", "raise SystemExit"))
    await_requeue(job, 1)
    assert last_step(out) < 120
    drain()
    assert status(out).states == ["done"]
    tags = read_json(out / "run.json")["tags"]
    assert (tags["engine"], tags["ranks"]) == ("zero2", 2)

    (version,) = list_models("monai")
    scoring = ("-c", MICRO, "eval.extra_metrics=[mae]", "--jobs", 1)
    refusal = cli("evaluate", version.uri, store, "--out", "own", *scoring, *on, code=2)
    assert "monai_network.py" in refusal and not jobs()
    cli("evaluate", version.uri, store, "--out", "own", *scoring, *on, "--trust-code")
    cli("models", "export", version.uri, "--out", "exported")
    assert Path("exported/plugins/monai_network.py").read_text() == original

    plugin.write_text(original)
    run_forked("train", store, "--out", "undisturbed", *settings, "--ranks-per-node", 2)
    assert_identical(out, Path("undisturbed"))
    fast = train_model(store, "fast", load_config(SLAB))
    cli("evaluate", fast, store, "--out", "built-in", *scoring, f"plugins=[{plugin}]")
    drain()
    cli("compare", "own", "built-in", "--out", "comparison")
    assert "Mean absolute error" in Path("comparison/report.html").read_text()
    errors = [
        [float(row["mae"]) for row in read_csv(Path(each, "subjects.csv"))]
        for each in ("own", "built-in")
    ]
    assert np.shape(errors) == (2, 2) and 0 < np.min(errors) < np.max(errors) < 0.2
