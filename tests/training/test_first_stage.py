"""Adding a bridge's later steps to a trained regression."""

import shutil

import numpy as np
import pytest

from srdbm_dist import load_config, load_model, prepare_store, train_model
from tests.forkserver import run_forked
from tests.messages import has_line, mentions
from tests.support import (
    BRIDGE,
    SLAB,
    assert_identical,
    assert_same_to_rounding,
    checkpoints_of,
    make_cohort,
    phantom,
)

pytestmark = [pytest.mark.integration, pytest.mark.lpips]

LR = phantom(3, (6, 7, 5))


@pytest.fixture(scope="module")
def first(store, tmp_path_factory):
    """A trained regression that can serve as a first stage."""
    config = load_config(SLAB, ["method.terminal_share=1"])
    return train_model(store, tmp_path_factory.mktemp("first"), config)


def predicted(model, steps):
    """Return a model's prediction of LR in this many sampling steps."""
    config = load_config(None, [f"sample.steps={steps}", "sample.precision=fp32"])
    return load_model(model, config).upsample(LR)


def test_one_step_stays_the_given_model_and_more_steps_learn(first, store, tmp_path):
    config = load_config(BRIDGE, [f"train.first_stage={first}", "train.muon_decay=0.5", "seed=1"])
    bridge = train_model(store, tmp_path / "run", config)
    np.testing.assert_array_equal(predicted(bridge, 1), predicted(first, 1))
    assert np.abs(predicted(bridge, 10) - predicted(first, 1)).max() > 1
    assert load_model(bridge).card.steps_trained == 8 + 8

    resumed = shutil.copytree(bridge, tmp_path / "resumed")
    shutil.rmtree(resumed / "model")
    checkpoints_of(resumed)[-1].unlink()
    assert_identical(train_model(store, resumed, config), bridge)


def test_a_first_stage_that_does_not_fit_is_refused(cli, first, store, trained, tmp_path):
    def refusal(*words, store=store, model=first, preset=BRIDGE):
        words = ("-c", preset, f"train.first_stage={model}", *words, "--out", "run")
        return cli("train", store, *words, code=2)

    assert has_line(refusal("network.width=8"), "network.width", 6, 8)
    assert "method.endpoint" in refusal("method.endpoint=nearest")
    assert "-c bridge" in refusal(preset=SLAB)
    assert "-c fast" in refusal(model=trained)
    assert "nowhere" in refusal(model="nowhere")
    assert "method.name" in refusal(model="builtin")
    for name, scan, keys in (
        ("others", lambda seed: phantom(seed + 50), []),
        ("linear", phantom, ["data.kernel=linear"]),
    ):
        (tmp_path / name).mkdir()
        manifest = make_cohort(tmp_path / name, scan=scan)
        other = prepare_store(manifest, tmp_path / name / "store", load_config(BRIDGE, keys))
        assert mentions(refusal(store=other), "train.first_stage", other)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["zero2", "zero3"])
def test_zero_keeps_the_first_stage_too(first, store, tmp_path, engine):
    key = f"train.first_stage={first}"
    reference = train_model(store, tmp_path / "one", load_config(BRIDGE, [key]))
    run_forked(
        "train",
        store,
        "-c",
        BRIDGE,
        key,
        f"train.engine={engine}",
        "--ranks-per-node",
        2,
        "--out",
        "two",
    )
    assert_same_to_rounding(tmp_path / "two", reference)
    np.testing.assert_array_equal(predicted(tmp_path / "two", 1), predicted(first, 1))
