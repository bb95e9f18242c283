"""The MONAI example goes from a file to a comparison, on real Slurm daemons."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from srdbm_dist import list_models, load_config, train_model
from tests.figures import skip_figures
from tests.forkserver import run_forked
from tests.plugins.files import SMALL
from tests.slurm import await_requeue, drain, jobs, profile, slurm
from tests.support import (
    MICRO,
    ROOT,
    SLAB,
    assert_identical,
    last_step,
    read_csv,
    read_json,
    run,
    wait_until,
)

EXAMPLES = ROOT / "examples"


@pytest.mark.slow
@pytest.mark.lpips
@pytest.mark.usefixtures("plain_site", "client")
@skip_figures()
def test_the_monai_network_trains_on_two_nodes_while_its_file_is_edited(cli, status, store):
    plugin, out = Path(shutil.copy(EXAMPLES / "monai_network.py", ".")), Path("run")
    original, on = plugin.read_text(), ("--on", profile(defaults={"cpus": 1}))
    settings = ("-c", "custom", f"plugins=[{plugin}]", "network.name=segresnet", *SMALL)
    settings += ("network.options.width=4", "train.crop_depth=16", "train.steps=60")
    settings += ("train.engine=zero2", "train.micro_batch=2")
    tracked = "tracking.enabled=true"
    run("train", store, "--out", out, *settings, tracked, *on, "--nodes", 2, "--register", "monai")
    job = jobs()["train"]
    wait_until(lambda: last_step(out) > 2)
    slurm("scancel", "--signal=USR2", job)
    plugin.write_text(original.replace("nn.init.zeros_(parameter)", "raise SystemExit"))
    await_requeue(job, 1)
    assert last_step(out) < 60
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
        [float(row["mae"]) for row in read_csv(Path(each, "patients.csv"))]
        for each in ("own", "built-in")
    ]
    assert np.shape(errors) == (2, 2) and 0 < np.min(errors) < np.max(errors) < 0.2
