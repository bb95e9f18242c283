"""Training depends only on the seed, not on the engine, the ranks or interruptions."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from torch._dynamo.utils import counters

from srdbm_dist import load_config, train_model
from srdbm_dist.errors import Interrupted
from srdbm_dist.metrics.lpips import Lpips
from srdbm_dist.models.factory import build_method
from srdbm_dist.models.runtime.memory import measure_peak_memory
from srdbm_dist.training.engine.trainer import build_seeded_networks
from tests.forkserver import run_forked
from tests.messages import has_line
from tests.parts import batch_of, examples_of
from tests.support import (
    MICRO,
    SLAB,
    assert_identical,
    assert_same_to_rounding,
    metrics_of,
    read_json,
    rewind,
    run,
    weights_of,
)

pytestmark = pytest.mark.integration

# An odd batch gives ranks unequal shares, which they accumulate in several passes. The norm is
# clipped on some steps only.
SETTINGS = (
    *("train.global_batch=7", "train.micro_batch=2"),
    *("train.clip_norm=0.7", "train.checkpoint_every=6"),
)


@pytest.fixture(scope="module")
def reference(store, tmp_path_factory):
    """A run on one rank, without gradient accumulation, to compare with."""
    config = load_config(MICRO, [*SETTINGS, "train.micro_batch=7"])
    return train_model(store, tmp_path_factory.mktemp("reference"), config)


@pytest.mark.lpips
def test_the_loop_equals_textbook_adam_and_ema(store, tmp_path):
    settings = [
        *SETTINGS,
        "train.ema_warmup=false",
        "train.ema_decay=0.8",
        "method.lpips_weight=1",
        "train.steps=6",
    ]
    config, examples = load_config(MICRO, settings), examples_of(store, *settings)
    method = build_method(config)
    networks = build_seeded_networks(method, config) | {"lpips": Lpips()}
    network = networks["generator"]
    adam = torch.optim.Adam(network.parameters())
    average = {name: value.clone() for name, value in network.state_dict().items()}
    for step, share in enumerate([0.5, 1, 1, 0.853553, 0.5, 0.146447]):
        drawn = [examples(position) for position in range(7 * step, 7 * step + 7)]
        batch = {name: torch.tensor(np.stack([e[name] for e in drawn])) for name in drawn[0]}
        batch |= {name: batch[name].float() for name in ("hr", "lr")}
        adam.param_groups[0]["lr"] = 2e-3 * share
        adam.zero_grad()
        method.losses("generator", networks, batch_of(**batch))["loss"].backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 0.7)
        adam.step()
        average = {name: 0.8 * average[name] + 0.2 * v for name, v in network.state_dict().items()}
    result = train_model(store, tmp_path / "run", config)
    torch.testing.assert_close(
        load_file(result / "model/model.safetensors"), average, atol=1e-5, rtol=0
    )


@pytest.mark.parametrize(
    ("engine", "ranks"),
    [("ddp", 2), *(pytest.param(f"zero{n}", 2, marks=pytest.mark.slow) for n in (1, 2, 3))],
)
def test_every_engine_matches_one_rank_and_resumes_exactly(
    store, reference, tmp_path, engine, ranks
):
    command = (
        "train",
        store,
        "-c",
        MICRO,
        *SETTINGS,
        f"train.engine={engine}",
        "--ranks-per-node",
        ranks,
    )
    run_forked(*command, "--out", "whole")
    tags = read_json(tmp_path / "whole/run.json")["tags"]
    assert (tags["engine"], tags["ranks"]) == (engine, ranks)
    assert_same_to_rounding(tmp_path / "whole", reference)
    norms = [row["grad_norm"] for row in metrics_of(reference)]
    assert min(norms) < 0.7 < max(norms)
    rows = metrics_of(tmp_path / "whole")[-1], metrics_of(reference)[-1]
    ours, theirs = (row["flops_per_second"] / row["slices_per_second"] for row in rows)
    assert ours == pytest.approx(theirs)

    for name in ("resumed", "moved"):
        rewind(shutil.copytree(tmp_path / "whole", tmp_path / name))
    # New interpreters, unlike forks, share nothing with the ranks that wrote the checkpoint.
    resume = run if engine == "zero1" else run_forked
    assert has_line(resume(*command, "--out", "resumed"), "Resuming", "step 6")
    assert_identical(tmp_path / "resumed", tmp_path / "whole")
    train_model(store, "moved", load_config(MICRO, SETTINGS))  # to one rank of DDP
    assert_same_to_rounding(tmp_path / "moved", reference)


@pytest.mark.slow
def test_a_run_moves_from_one_rank_to_three_under_zero3(store, reference, tmp_path):
    rewind(shutil.copytree(reference, tmp_path / "run"))
    placement = ("train.engine=zero3", "train.micro_batch=1", "--ranks-per-node", 3)
    assert "Resuming" in run_forked(
        "train", store, "-c", MICRO, *SETTINGS, *placement, "--out", "run"
    )
    assert_same_to_rounding(tmp_path / "run", reference)


@pytest.mark.slow
def test_stopping_at_every_step_and_changing_workers_changes_nothing(store, trained, tmp_path):
    for step in range(1, 12):
        with pytest.raises(Interrupted, match=rf"step {step}\b"):
            train_model(
                store,
                "run",
                load_config(MICRO, [f"train.workers={step % 3}"]),
                should_stop=lambda: True,
            )
    assert_identical(train_model(store, "run", load_config(MICRO)), trained)


def test_another_seed_gives_other_weights(store, trained):
    other = train_model(store, "run", load_config(MICRO, ["seed=1"]))
    assert not np.allclose(weights_of(other)["stem.weight"], weights_of(trained)["stem.weight"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("precision", "engine"),
    [("bf16", "ddp"), ("fp16", "ddp"), ("bf16", "zero3"), ("fp16", "zero2")],
)
def test_mixed_precision_follows_float32_and_keeps_float32_weights(
    store, trained, precision, engine
):
    settings = [f"train.precision={precision}", f"train.engine={engine}", "train.micro_batch=3"]
    result = train_model(store, "run", load_config(MICRO, settings))
    for key, tolerance in (("loss", 0.03), ("grad_norm", 0.3)):
        ours, exact = ([row[key] for row in metrics_of(folder)] for folder in (result, trained))
        assert ours != exact
        np.testing.assert_allclose(ours, exact, rtol=tolerance)
    assert {weights.dtype.name for weights in weights_of(result).values()} == {"float32"}


STOP_AFTER_A_STEP = """
import sys, srdbm_dist as s
from torch._dynamo.utils import counters
try:
    config = s.load_config(sys.argv[2], sys.argv[3:])
    s.train_model(sys.argv[1], "run", config, should_stop=lambda: True)
finally:
    print(*(counters["inductor"][f"fxgraph_cache_{what}"] for what in ("miss", "hit")))
"""


@pytest.mark.slow
def test_identical_blocks_compile_once_and_later_jobs_reuse_that_on_any_ranks(
    store, tmp_path, monkeypatch
):
    monkeypatch.delenv("TORCHINDUCTOR_CACHE_DIR", raising=False)
    settings = ["train.steps=4", "train.micro_batch=1", "network.blocks=3", "network.fine_blocks=0"]
    tuning = ["train.compile=true", "train.activation_checkpointing=true"]
    command = [
        sys.executable,
        "-c",
        STOP_AFTER_A_STEP,
        store,
        SLAB,
        *settings,
        *tuning,
    ]
    first = subprocess.run(command, capture_output=True, text=True)
    assert first.stdout == "2 0\n", first.stderr  # one graph forward, and one backward
    assert list((tmp_path / "run/compile-cache").rglob("*.so"))
    assert subprocess.run(command, capture_output=True, text=True).stdout == "0 2\n"
    run_forked(
        "train", store, "-c", SLAB, *settings, *tuning, "--ranks-per-node", 2, "--out", "run"
    )
    assert not (tmp_path / "run/compile-cache").exists()
    plain = train_model(store, tmp_path / "plain", load_config(SLAB, settings))
    assert_same_to_rounding(tmp_path / "run", plain)


@pytest.mark.slow
def test_it_learns(store, tmp_path):
    late_losses = []
    for rate in (1e-2, 1e-12):  # both runs see the same samples
        settings = ["train.steps=100", f"train.lr={rate}"]
        rows = metrics_of(train_model(store, tmp_path / str(rate), load_config(MICRO, settings)))
        late_losses.append(np.mean([row["loss"] for row in rows[-20:]]))
    assert late_losses[0] < 0.9 * late_losses[1]


@pytest.mark.slow
def test_the_micro_batch_is_measured_on_the_compiled_network(store, monkeypatch):
    def noting_graphs(*work):
        size = measure_peak_memory(*work)
        graphs.append(counters["stats"]["unique_graphs"])
        return size

    torch.compiler.reset()
    graphs = [counters["stats"]["unique_graphs"]]
    monkeypatch.setattr("srdbm_dist.training.engine.micro_batch.measure_peak_memory", noting_graphs)
    settings = ["train.steps=2", "network.fine_blocks=0"]
    compiled = train_model(store, "compiled", load_config(SLAB, [*settings, "train.compile=true"]))
    assert graphs[1] == graphs[0] + 1
    assert_same_to_rounding(compiled, train_model(store, "plain", load_config(SLAB, settings)))
    rows = metrics_of(compiled)[-1], metrics_of(compiled.with_name("plain"))[-1]
    ours, theirs = (row["flops_per_second"] / row["slices_per_second"] for row in rows)
    assert ours == pytest.approx(theirs)
