"""`srdbm train --extend`."""

import itertools
import shutil
import sys
from pathlib import Path

import pytest

from srdbm_dist import evaluate_model, finish_run, load_config, load_model, train_model
from srdbm_dist.errors import UserError
from srdbm_dist.tracking.background import BackgroundTracker
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.training import extension
from srdbm_dist.utils.files import file_lock
from tests.messages import has_line
from tests.support import (
    MICRO,
    assert_identical,
    checkpoints_of,
    last_step,
    metrics_of,
    script_validation,
    steps_kept,
    stop_at,
    tracked_runs,
    tracked_steps,
)

pytestmark = pytest.mark.integration

LATE_DECAY = ("train.decay=linear", "train.decay_start=0.4")


def settings(steps, *others):
    return load_config(MICRO, [f"train.steps={steps}", *others])


@pytest.mark.parametrize(
    ("schedule", "from_step"),
    [
        (("train.decay=constant",), 8),
        ((*LATE_DECAY, "train.optimiser=muon", "train.checkpoint_every=1"), 5),
        (("train.decay=constant", "train.halve_at=0.5", "train.checkpoint_every=1"), 5),
    ],
    ids=["constant", "late decay", "halving"],
)
def test_an_extended_run_equals_the_longer_planned_one(cli, store, schedule, from_step):
    earlier = load_model(train_model(store, "run", settings(8, *schedule))).card
    command = ("train", store, "--out", "run", "train.steps=13", "--extend")
    output = cli(*command)
    assert has_line(output, "13 steps", f"step {from_step}", "equal") and "Warning" not in output
    assert_identical(Path("run"), train_model(store, "planned", settings(13, *schedule)))
    assert load_model("run/earlier/1").card == earlier
    assert has_line(cli(*command[:3], "run/earlier/1", *command[4:], code=2), "earlier model")
    assert "complete" in cli(*command) and not Path("run/earlier/2").exists()


def test_an_extension_undoes_a_cooldown_and_keeps_the_earlier_best(store, monkeypatch):
    script_validation(monkeypatch, {2: 30, 4: 20, 6: 40, 8: 20, 10: 20, 11: 50})
    config = settings(12, "train.validate_every=2", "train.final_model=best")
    out = finish_run(stop_at(5, store, "run", config), cooldown=6)
    assert load_model(out).card.steps_trained == 11
    script_validation(monkeypatch, {2: 30})  # without the cooldown, the later scores are others
    train_model(store, out, extend=True)
    assert load_model(out).card.steps_trained == 2
    assert_identical(out, train_model(store, "planned", config))


def test_the_validation_at_the_earlier_end_does_not_count(store, monkeypatch):
    script_validation(monkeypatch, {2: 30, 5: 50})
    others = ("train.decay=constant", "train.validate_every=2", "train.final_model=best")
    train_model(store, "run", settings(5, *others, "train.checkpoint_every=1"))
    out = train_model(store, "run", settings(7, *others), extend=True)
    assert load_model(out).card.steps_trained == 2


def test_a_decayed_rate_warms_up_again_and_the_user_is_told(cli, store):
    train_model(store, "run", settings(6, "train.decay=linear", "train.checkpoint_every=1"))
    command = ("train", store, "--out", "run", "train.steps=12", "--extend")
    assert has_line(cli(*command, "--dry-run"), "Warning", "train.decay", "2 steps", "differ")
    assert not Path("run/earlier").exists() and "equal" not in cli(*command)
    rates = [row["lr"] / 2e-3 for row in metrics_of(Path("run"))]
    assert rates[5:] == pytest.approx([0.25, 0.6 / 2, 0.5, 0.4, 0.3, 0.2, 0.1])


def test_a_run_that_stopped_on_a_plateau_needs_more_patience(store, trained, monkeypatch):
    script_validation(monkeypatch, {2: 30})
    out = train_model(store, "run", settings(12, "train.validate_every=2", "train.patience=2"))
    assert last_step(out) == 6
    with pytest.raises(UserError, match=r"train\.patience=null"):
        longer = ("train.validate_every=2", "train.patience=2")
        train_model(store, out, settings(20, *longer), extend=True)
    train_model(store, out, settings(12, "train.validate_every=2"), extend=True)
    assert_identical(out, trained)


def test_a_refused_extension_changes_nothing(cli, store, trained):
    out = Path(shutil.copytree(trained, "run"))
    command = ("train", store, "--out", out, "-c", MICRO)
    assert has_line(cli(*command, "train.steps=20", code=2), "--extend")
    assert "--extend" not in cli(*command, "train.lr=1", code=2)
    command += ("--extend",)
    assert has_line(cli(*command, "train.steps=10", code=2), "larger", "12 steps", "10 steps")
    assert has_line(cli(*command, "train.steps=20", "train.lr=1", code=2), "train.lr")
    assert has_line(cli("train", store, "--out", "nothing", "--extend", code=2), "no run")
    assert has_line(cli("train", store, "--out", ".", "--extend", code=2), "--out run")
    with file_lock(out / ".train.lock", ""):
        assert has_line(cli(*command, "train.steps=20", code=2), "srdbm cancel")
    (last,) = checkpoints_of(out)
    last.write_bytes(last.read_bytes()[:-1] + b"x")
    assert has_line(cli(*command, "train.steps=20", code=2), last, "damaged")
    last.unlink()
    assert has_line(cli(*command, "train.steps=20", code=2), last, "--init")
    assert (out / "run.json").read_bytes() == (trained / "run.json").read_bytes()
    assert not (out / "earlier").exists() and load_model(out).card == load_model(trained).card


@pytest.mark.slow
def test_an_extension_that_is_killed_at_any_write_can_be_repeated(store, monkeypatch):
    short = train_model(store, "short", settings(6, *LATE_DECAY))
    planned = train_model(store, "planned", longer := settings(7, *LATE_DECAY))
    for writes in itertools.count():
        out, left = Path(shutil.copytree(short, f"run{writes}")), iter(range(writes))

        def dying(function, left=left):
            def call(*arguments):
                if next(left, None) is None:
                    raise SystemExit
                return function(*arguments)

            return call

        with monkeypatch.context() as patch:
            for name in ("remove", "_rewind", "_record_extension"):
                patch.setattr(extension, name, dying(getattr(extension, name)))
            patch.setattr(extension.RunFolder, "claim", dying(extension.RunFolder.claim))
            with pytest.raises(SystemExit):
                train_model(store, out, longer, extend=True)
        if load_config(out / "config.yaml").train.steps == 7:
            break
        assert_identical(train_model(store, out, longer, extend=True), planned)
        assert load_model(out / "earlier/1").card == load_model(short).card
        assert steps_kept(out / "earlier/1") == [6]
    assert writes == 6


@pytest.mark.lpips
@pytest.mark.slow
def test_each_version_keeps_its_own_weights_scores_and_curves(store, client):
    others = (*LATE_DECAY, "tracking.enabled=true", "train.validate_every=2")
    out = train_model(store, "run", short := settings(6, *others), register="brain")
    evaluate_model(out, store, "eval1", short)
    first = client.get_model_version("brain", 1).tags
    evaluate_model("run@4", store, "eval-checkpoint", short)
    train_model(store, out, settings(9, *others), extend=True)
    evaluate_model(out, store, "eval2", short)
    assert client.get_model_version("brain", 1).tags == first
    assert any(key.endswith(".psnr") for key in first)
    assert [load_model(f"models:/brain/{n}").card.steps_trained for n in (1, 2)] == [6, 9]
    for number, steps in ((1, 6), (2, 9)):
        run_id = client.get_model_version("brain", number).run_id
        assert tracked_steps(client, run_id) == list(range(1, steps + 1))
        assert client.get_run(run_id).data.params["train.steps"] == str(steps)


def test_the_versions_stay_in_order_after_an_outage_of_mlflow(store, client, monkeypatch):
    others = ("train.decay=constant", "tracking.enabled=true")
    with monkeypatch.context() as outage:
        outage.setattr("srdbm_dist.tracking.training_runs.connect", None)
        train_model(store, "run", settings(2, *others), register="brain")
        stop_at(1, store, "run", settings(4, *others), extend=True)
    train_model(store, "run", settings(4, *others), extend=True)
    assert [load_model(f"models:/brain/{n}").card.steps_trained for n in (1, 2)] == [2, 4]


def test_a_killed_extension_of_a_run_that_was_finished_early_can_be_repeated(
    store, trained, monkeypatch
):
    out = finish_run(stop_at(5, store, "run", load_config(MICRO)), cooldown=2)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(extension, "_record_extension", lambda *_: sys.exit())
        train_model(store, out, extend=True)
    assert_identical(train_model(store, out, extend=True), trained)


def test_a_killed_run_that_is_extended_does_not_stay_running_in_mlflow(store, client):
    others = ("train.decay=constant", "tracking.enabled=true")
    out = stop_at(1, store, "run", settings(2, *others))
    BackgroundTracker(RunFolder(out)).send("RUNNING")
    train_model(store, out, settings(3, *others), extend=True)
    assert sorted(run.info.status for run in tracked_runs(client)) == ["FINISHED", "KILLED"]
