"""A run's checkpoints as models, the best checkpoint, and early stopping."""

import errno
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from safetensors.numpy import load

from srdbm_dist import load_config, load_model, prepare_store, train_model
from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.errors import UserError
from srdbm_dist.inference import checkpoint_models
from srdbm_dist.inference.loading import locate_model
from srdbm_dist.tracking.validation_history import ValidationHistory
from srdbm_dist.training.loop import training_loop
from tests.messages import has_line
from tests.support import (
    BRIDGE,
    MICRO,
    SLAB,
    checkpoints_of,
    last_step,
    make_cohort,
    metrics_of,
    read_json,
    script_validation,
    steps_kept,
    stop_at,
    weights_of,
)

pytestmark = pytest.mark.integration

CONSTANT = ("train.decay=constant", "train.validate_every=2")
PEAK_AT_4 = {2: 20, 4: 25, 6: 24, 8: 25, 10: 23, 12: 26}


def weights_file(model):
    with locate_model(model) as (folder, _):
        return (folder / "model.safetensors").read_bytes()


@pytest.fixture(scope="module")
def four_steps(store, tmp_path_factory):
    """The weights file of a run that was planned for four steps at a constant rate."""
    config = load_config(MICRO, [*CONSTANT, "train.steps=4"])
    return weights_file(train_model(store, tmp_path_factory.mktemp("four"), config))


def test_an_unfinished_run_keeps_its_best_checkpoint_as_a_model(store, four_steps, monkeypatch):
    script_validation(monkeypatch, PEAK_AT_4)
    out = stop_at(11, store, "run", load_config(MICRO, CONSTANT))
    assert steps_kept(out) == [4, 10, 11]
    assert weights_file("run@best") == weights_file("run@4") == four_steps
    assert weights_file("run@last") == weights_file("run@11") != four_steps
    assert load_model("run@best").card.steps_trained == 4
    for name, advice in {"run@6": "4, 10, 11", "run@bets": "best, last", "run": "run@best"}.items():
        with pytest.raises(UserError, match=advice):
            load_model(name)
    damaged = checkpoints_of(out)[-1]
    damaged.write_bytes(damaged.read_bytes()[:-1] + b"x")
    with pytest.raises(UserError, match=f"{damaged.name} is damaged"):
        load_model("run@last")


@pytest.mark.lpips
@pytest.mark.slow
def test_every_command_takes_a_checkpoint_that_is_then_deleted(cli, manifest, store, monkeypatch):
    out = stop_at(3, store, "run", load_config(MICRO, CONSTANT))
    cli("predict", "run@best", manifest.with_name("s0.nii.gz"), "--out", "fine.nii")
    tune = ("train", store, "--out", "tuned", "--init", "run@best", "train.steps=1")
    cli(*tune, "tracking.enabled=false", "method.lpips_weight=0")
    assert read_json(Path("tuned/run.json"))["parent"]["label"].endswith("run@2")

    def read_and_delete(path, read=checkpoint_models.read_arrays):
        arrays = read(path)
        shutil.rmtree(out / "checkpoints")
        return arrays

    monkeypatch.setattr(checkpoint_models, "read_arrays", read_and_delete)
    cli("evaluate", "run@best", store, "--out", "eval", "-c", MICRO, "--jobs", 1)
    assert read_json(Path("eval/summary.json"))["label"].endswith("run@2")
    assert "complete" in cli(*tune, "tracking.enabled=false", "method.lpips_weight=0")


def test_the_last_checkpoint_is_chosen_again_if_it_vanishes_while_read(store, monkeypatch):
    config, read = load_config(MICRO, CONSTANT), checkpoint_models.read_arrays
    stop_at(3, store, "run", config)

    def overtaken(path):
        monkeypatch.setattr(checkpoint_models, "read_arrays", read)
        stop_at(4, store, "run", config)
        raise OSError(errno.ESTALE, "Stale file handle")

    monkeypatch.setattr(checkpoint_models, "read_arrays", overtaken)
    assert load_model("run@last").card.steps_trained == 7


def test_a_fine_tuning_does_not_resume_from_a_namesake_of_its_parent(store):
    config = load_config(MICRO, ["train.steps=2"])
    for seed, site in enumerate("ab"):
        stop_at(1, store, f"{site}/study/run", load_config(MICRO, [f"seed={seed}"]))
    stop_at(1, store, "tuned", config, init="a/study/run@last")
    with pytest.raises(UserError, match="tuned/parent-model"):
        train_model(store, "tuned", config, init="b/study/run@last")


@pytest.mark.lpips
def test_a_bridge_keeps_the_checkpoint_that_is_its_first_stage(store):
    stop_at(2, store, "first", load_config(SLAB, ["method.terminal_share=1"]))
    first = load(weights_file("first@last"))
    config = load_config(BRIDGE, ["train.first_stage=first@last", "train.steps=2"])
    stop_at(1, store, "run", config)
    shutil.rmtree("first")
    out = train_model(store, "run", config)
    assert load_model(out).card.steps_trained == 4
    for name, weights in first.items():
        np.testing.assert_array_equal(weights_of(out)[name], weights)


def test_patience_ends_a_run_with_its_best_model(cli, store, four_steps, status, monkeypatch):
    script_validation(monkeypatch, PEAK_AT_4)
    settings = (*CONSTANT, "train.patience=3", "train.final_model=best")
    output = cli("train", store, "--out", "run", "-c", MICRO, *settings)
    assert has_line(output, "train.patience=3", "step 10", "25.00 dB at step 4")
    assert last_step(Path("run")) == 10 and weights_file("run") == four_steps
    assert weights_file("run@last") != four_steps and load_model("run").card.steps_trained == 4
    assert "step 4" in status("run").stages[0]["detail"]


def test_the_best_model_is_calibrated_with_its_own_weights(store, monkeypatch):
    script_validation(monkeypatch, {2: 25, 4: 20})
    settings = (*CONSTANT, "method.uncertainty=scale", "train.final_model=best")
    short, long = (
        train_model(store, f"run{steps}", load_config(SLAB, [*settings, f"train.steps={steps}"]))
        for steps in (2, 4)
    )
    assert load_model(long).interval_factor == load_model(short).interval_factor > 0
    assert load_model(f"{long}@best").interval_factor == load_model(short).interval_factor
    assert load_model(f"{long}@last").interval_factor is None


@pytest.mark.lpips
def test_the_best_checkpoint_can_be_the_one_with_the_lowest_lpips(store):
    settings = [*CONSTANT, "train.steps=6", "train.best_metric=lpips"]
    rows = metrics_of(train_model(store, "run", load_config(MICRO, settings)))
    scores = {row["step"]: row["val_lpips"] for row in rows if "val_psnr" in row}
    assert len(set(scores.values())) == 3
    assert load_model("run@best").card.steps_trained == min(scores, key=scores.get)


def test_a_validation_that_keeps_ending_jobs_is_skipped_only_if_nothing_needs_it(
    store, monkeypatch
):
    def fail_at_2(*arguments, validate=training_loop.validate):
        if arguments[-1] == 2:
            raise MemoryError
        return validate(*arguments)

    monkeypatch.setattr(training_loop, "validate", fail_at_2)
    for name, settings, failures in (("free", [], 3), ("patient", ["train.patience=9"], 5)):
        config = load_config(MICRO, [*CONSTANT, "train.steps=3", *settings])
        for _ in range(failures):
            with pytest.raises(MemoryError):
                train_model(store, name, config)
    assert weights_of(train_model(store, "free", load_config("free/config.yaml")))


def test_a_run_without_validation_subjects_is_warned_or_refused_before_it_starts(cli, tmp_path):
    manifest = make_cohort(tmp_path / "scans", ["train", "train", "test"])
    pipeline = ("pipeline", manifest, "--out", "study", "-c", MICRO, "--dry-run")
    train = ("train", prepare_store(manifest, "store", load_config(MICRO)), *pipeline[2:])
    for command in (pipeline, train):
        assert has_line(cli(*command), "Warning", "no validation subjects", "data.split")
        assert "no validation" not in cli(*command, "fold=0", "folds=2")
        for key in ("train.patience=2", "train.final_model=best"):
            assert has_line(cli(*command, key, code=2), key.partition("=")[0], "data.split")
    assert has_line(cli(*train, "train.best_metric=mse", code=2), "train.best_metric", "ssim")


@given(st.lists(st.integers(0, 6), min_size=1, max_size=12), st.integers(1, 4), st.booleans())
def test_a_plateau_is_as_many_validations_without_a_record_as_the_patience(scores, patience, low):
    train = TrainConfig(patience=patience, best_metric="gmsd" if low else "psnr")
    history = ValidationHistory(train, dict(enumerate(scores, 1)))
    first_best = scores.index(min(scores) if low else max(scores)) + 1
    assert history.best_step == first_best
    assert history.has_plateaued == (len(scores) - first_best >= patience)


def test_small_gains_add_up_to_an_improvement():
    train, scores = (
        TrainConfig(patience=3, min_delta=0.25),
        [30, 30.1, 30.2, 30.3, 30.4, 30.5, 30.5],
    )
    history = ValidationHistory(train, dict(enumerate(scores, 1)))
    assert [step for step in history.scores if history.until(step).has_plateaued] == [7]
