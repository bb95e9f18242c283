"""Training that starts from the weights of another model, with `--init`."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import srdbm_dist as srdbm
from srdbm_dist.models.card import BUILTIN_FOLDER
from tests.messages import has_line, mentions
from tests.support import MICRO, QUICK, assert_identical, make_cohort, read_json, rewind, weights_of

STILL = ("train.steps=1", "train.lr=1e-12", "train.validation_slices=0", "tracking.enabled=false")


def assert_same_weights(ours, theirs):
    """Assert that two sets of weights agree to within 1e-7."""
    assert ours.keys() == theirs.keys()
    for name in ours:
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-7, err_msg=name)


@pytest.mark.integration
def test_it_starts_from_the_models_weights_and_takes_its_network(cli, store, trained, tmp_path):
    cli("train", store, "--out", "tuned", "--init", trained, *STILL, "train.global_batch=2")
    assert_same_weights(weights_of(tmp_path / "tuned"), weights_of(trained))
    ours, theirs = (read_json(run / "model/config.json") for run in (tmp_path / "tuned", trained))
    assert all(ours[key] == theirs[key] for key in ("network", "method"))
    assert ours["parent"]["weights_sha256"] == theirs["weights_sha256"]


def test_builtin_is_tuned_by_the_recipe_for_its_kind(store):
    config = srdbm.tuning_config("builtin", None, ["train.minutes=2"])
    card = read_json(BUILTIN_FOLDER / "config.json")
    assert card["network"].items() <= config.model_dump(mode="json")["network"].items()
    assert (config.method.name, config.sample.steps) == ("any-spacing-bridge", 1)
    assert (config.train.muon_decay, config.train.crop, config.train.steps) == (0.3, 40, None)


def test_the_network_comes_from_the_model_and_the_recipe_from_the_preset(cli, store, trained):
    config = srdbm.tuning_config(trained, "tiny")
    assert config.network == srdbm.load_config(MICRO).network
    assert config.train == srdbm.load_config("tiny").train
    output = cli("train", store, "--out", "run", "--init", "builtin", "-c", "fast", "--dry-run")
    assert has_line(output, "Warning", "fast", "builtin") and "name: any-spacing" in output
    assert "steps: 3500" in output and output.count("Warning") == 1


@pytest.mark.integration
def test_a_gan_starts_from_its_generator(store):
    settings = [*QUICK, "train.steps=2", "network.blocks=1"]
    first = srdbm.train_model(store, "first", srdbm.load_config("cyclegan-small", settings))
    config = srdbm.tuning_config(first, None, [*STILL, "train.crop=24", "seed=1"])
    tuned = srdbm.train_model(store, "tuned", config, init=first)
    assert_same_weights(weights_of(tuned), weights_of(first))


@pytest.mark.parametrize(
    ("words", "terms"),
    [
        ("--init RUN network.width=8", ["network.width", 4, 8]),
        ("--init RUN method.name=swinir", ["SR-DBM", "SwinIR"]),
        ("--init builtin network.step_width=0", ["--init", "Any-spacing regression"]),
        ("--init builtin train.first_stage=builtin", ["--init", "train.first_stage"]),
        ("--init tricubic", ["tricubic", "weights"]),
        ("--init nowhere", ["nowhere", "model"]),
    ],
)
def test_a_mismatch_is_explained(cli, store, trained, tmp_path, words, terms):
    words = [trained if word == "RUN" else word for word in words.split()]
    assert mentions(cli("train", store, "--out", "run", *words, code=2), *terms)
    assert not list(tmp_path.iterdir())


@pytest.mark.integration
def test_a_store_of_another_factor_is_refused(cli, manifest, trained):
    other = srdbm.prepare_store(manifest, "other", srdbm.load_config(MICRO, ["data.factor=2"]))
    assert "[4, 4, 4]" in cli("train", other, "--out", "run", "--init", trained, code=2)


@pytest.mark.slow
@pytest.mark.lpips
@pytest.mark.integration
def test_test_scans_that_an_ancestor_saw_get_a_warning(cli, store, trained, tmp_path):
    output = cli("train", store, "--out", "run", "--init", trained, "--dry-run")
    assert not has_line(output, "Warning", "--init")
    manifest = make_cohort(tmp_path / "scans", ["test", "val", "train", "train", "train", "test"])
    turned = srdbm.prepare_store(manifest, "turned", srdbm.load_config(MICRO))
    for parent, child in ((trained, "child"), ("child", "grandchild")):
        output = cli("train", turned, "--out", child, "--init", parent, "-c", MICRO, *STILL)
        (line,) = [line for line in output.splitlines() if mentions(line, "--init", "test")]
        assert "Warning" in line and re.findall(r"\bs\d\b", line) == ["s0"]
    scored = srdbm.evaluate_model("grandchild", turned, "eval", srdbm.load_config(MICRO))
    assert read_json(scored / "summary.json")["seen_scans"] == ["s0"]


@pytest.mark.slow
@pytest.mark.integration
def test_it_resumes_only_from_the_same_parent(cli, store, trained, tmp_path):
    command = ("train", store, "-c", MICRO, "train.checkpoint_every=6", "--out")
    cli(*command, "whole", "--init", trained)
    rewind(shutil.copytree(tmp_path / "whole", tmp_path / "resumed"))
    for words in ((), ("--init", "whole")):
        assert "with --init" in cli(*command, "resumed", *words, code=2)
    assert has_line(cli(*command, "resumed", "--init", trained), "Resuming", "step 6")
    assert_identical(tmp_path / "resumed", tmp_path / "whole")
    assert "without --init" in cli(*command, trained, "--init", "whole", code=2)


@pytest.mark.slow
@pytest.mark.integration
def test_it_resumes_after_an_upgrade_has_replaced_builtin(cli, store, trained, monkeypatch):
    command = ("train", store, "-c", MICRO, "train.checkpoint_every=6", "--init", "builtin")
    with monkeypatch.context() as earlier:
        for module in ("models.card", "inference.loading"):
            earlier.setattr(f"srdbm_dist.{module}.BUILTIN_FOLDER", trained / "model")
        cli(*command, "--out", "whole")
    rewind(shutil.copytree("whole", Path("resumed")))
    assert has_line(cli(*command, "--out", "resumed"), "Resuming", "step 6")
    assert_identical(Path("resumed"), Path("whole"))


@pytest.mark.slow
@pytest.mark.integration
@pytest.mark.lpips
def test_a_sweep_continues_after_an_upgrade_has_replaced_builtin(cli, store, trained, monkeypatch):
    command = ("sweep", store, "--out", "sweep", "-c", MICRO, "--init", "builtin", "--grid")
    with monkeypatch.context() as earlier:
        for module in ("models.card", "inference.loading"):
            earlier.setattr(f"srdbm_dist.{module}.BUILTIN_FOLDER", trained / "model")
        cli(*command, "seed=1")
    assert "1 of 2 trials" in cli(*command, "seed=1,2")
    parents = [
        srdbm.load_model(Path("sweep", trial["run"])).card.parent
        for trial in read_json(Path("sweep/sweep.json"))["trials"]
    ]
    earlier_weights = srdbm.load_model(trained).card.weights_sha256
    assert [(p.label, p.weights_sha256) for p in parents] == [("builtin", earlier_weights)] * 2
