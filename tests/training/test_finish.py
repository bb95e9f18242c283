"""`srdbm finish`, and the end of a run whose jobs are killed."""

import random
import shutil
import signal
import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest

from srdbm_dist import finish_run, list_models, load_config, load_model, train_model
from srdbm_dist.errors import Interrupted, UserError
from srdbm_dist.operations import finish
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.training.loop import ending
from srdbm_dist.utils.files import file_lock, write_json
from tests.forkserver import run_forked, start_forked
from tests.messages import has_line
from tests.support import (
    MICRO,
    SLAB,
    assert_identical,
    last_step,
    metrics_of,
    read_json,
    script_validation,
    steps_kept,
    stop_at,
    wait_until,
)

pytestmark = pytest.mark.integration

CONSTANT = ("train.decay=constant", "train.warmup_steps=0")


def validations(run_folder):
    return {row["step"]: row["val_psnr"] for row in metrics_of(run_folder) if "val_psnr" in row}


def test_a_stopped_run_becomes_a_calibrated_and_registered_model(cli, store, client):
    settings = (*CONSTANT, "method.uncertainty=scale")
    planned = train_model(store, "planned", load_config(SLAB, [*settings, "train.steps=3"]))
    config = load_config(SLAB, [*settings, "train.steps=50", "tracking.enabled=true"])
    out = stop_at(3, store, "run", config, register="brain")
    assert "models:/brain/1" in cli("finish", out)
    assert_identical(out, planned)
    assert validations(out) == validations(planned)
    assert load_model("models:/brain/1").interval_factor == load_model(planned).interval_factor > 0
    (tracked,) = client.search_runs([client.get_experiment_by_name("srdbm").experiment_id])
    assert tracked.data.metrics["val_psnr"] == validations(planned)[3]

    assert "complete" in cli("finish", out) and len(list_models("brain")) == 1
    assert has_line(cli("finish", out, "--cooldown", 5, code=2), "--cooldown", "--extend")
    assert last_step(train_model(store, out, config)) == 3


def test_a_cooldown_equals_a_planned_linear_decay(store):
    linear = (
        "train.steps=8",
        "train.warmup_steps=0",
        "train.decay=linear",
        "train.decay_start=0.5",
    )
    planned = train_model(store, "planned", load_config(MICRO, linear))
    out = finish_run(stop_at(4, store, "run", load_config(MICRO, CONSTANT)), cooldown=4)
    assert [row["lr"] for row in metrics_of(out)][3:] == [2e-3, 2e-3, 1.5e-3, 1e-3, 0.5e-3]
    assert_identical(out, planned)


def test_a_cooldown_never_makes_a_run_longer(cli, store):
    out = stop_at(9, store, "run", load_config(MICRO, CONSTANT))
    assert has_line(cli("finish", out, "--cooldown", 100), "Warning", "--cooldown", "3 steps")
    assert last_step(out) == 12


def test_a_live_run_ends_at_the_same_step_wherever_it_is_killed(store, monkeypatch):
    monkeypatch.setattr(ending, "POLL_SECONDS", 0)
    config = load_config(MICRO, ["train.validate_every=2"])

    def train(out, killed_at=None):
        def after_step():
            step = last_step(out) + 1
            if step == 3:  # on NFS, a job can see the request some time after it was made
                finish_run(out, cooldown=3, wait=False)
                (out / "finish.json").rename("unseen")
            if step == 6:
                Path("unseen").rename(out / "finish.json")
            if step == killed_at:
                raise SystemExit
            return False

        return train_model(store, out, config, should_stop=after_step)

    undisturbed = train(Path("undisturbed"))
    assert list(validations(undisturbed)) == [2, 4, 6, 8, 9]
    with pytest.raises(SystemExit):
        train(Path("run"), killed_at=7)
    for path in Path("run/checkpoints").glob("*[56].safetensors"):  # as if it was not yet written
        path.unlink()
    assert_identical(finish_run("run"), undisturbed)
    assert validations(Path("run")) == validations(undisturbed)


def test_finish_can_take_the_best_checkpoint(cli, store, monkeypatch):
    script_validation(monkeypatch, {2: 20, 4: 30, 6: 25, 7: 22})
    out = stop_at(7, store, "run", load_config(MICRO, ["train.validate_every=2"]))
    cli("finish", out, "--final-model", "best")
    assert load_model(out).card.steps_trained == 4
    assert has_line(cli("finish", out, "--final-model", "last", code=2), "run@last")


def test_finish_refuses_what_it_cannot_do_and_leaves_no_request(cli, store):
    config, moved = load_config(MICRO), Path(shutil.copytree(store, "store"))
    assert has_line(cli("finish", store, code=2), store, "no run")
    RunFolder(Path("new")).claim(config)
    assert has_line(cli("finish", "new", code=2), "no checkpoint")
    out = stop_at(2, moved, "run", config)
    assert has_line(cli("finish", out, "--final-model", "best", code=2), "no validation")
    assert has_line(cli("finish", out, "train.lr=1", code=2), "train.lr")
    moved.rename("elsewhere")
    with pytest.raises(UserError, match="--store"):
        finish_run(out)
    metadata = read_json(out / "run.json")
    write_json(out / "run.json", {k: v for k, v in metadata.items() if k != "stores"})
    with file_lock(out / ".train.lock", ""):
        assert has_line(cli("finish", out, code=2), "earlier srdbm", "srdbm cancel")
    assert not list(Path().glob("*/finish.json"))
    cli("finish", out, "--store", "elsewhere")
    assert load_model(out).card.steps_trained == 2


def test_a_stop_at_a_validation_step_does_not_lose_the_validation(store):
    config = load_config(MICRO, ["train.validate_every=2", "train.steps=5"])
    with pytest.raises(Interrupted):
        train_model(store, "run", config, should_stop=lambda: last_step(Path("run")) == 1)
    out, undisturbed = (train_model(store, name, config) for name in ("run", "undisturbed"))
    assert_identical(out, undisturbed)
    assert validations(out) == validations(undisturbed) and list(validations(out)) == [2, 4, 5]


@pytest.mark.slow
@pytest.mark.parametrize("how", ["patience", "finish"])
def test_kills_at_random_points_change_neither_the_end_nor_the_best_model(store, tmp_path, how):
    # At this rate the score rises and falls, so that the best checkpoint is not the last.
    settings = (
        *("-c", MICRO, *CONSTANT, "train.steps=400", "train.lr=0.05", "train.ema_decay=0"),
        *("train.validate_every=3", "train.final_model=best"),
        *(["train.patience=12"] if how == "patience" else []),
    )
    out, undisturbed, log = tmp_path / "run", tmp_path / "undisturbed", tmp_path / "log"
    command, chance, kills = ("train", store, "--out", out, *settings), random.Random(0), 0
    while not (out / "model").exists():
        before, process = last_step(out), start_forked(*command, log=log)
        target = before + chance.randint(2, 9)
        while last_step(out) < target and process.process.is_alive():
            time.sleep(0.005)
        if how == "finish" and kills == 2:
            finish_run(out, cooldown=40, wait=False)
        time.sleep(chance.uniform(0, 0.03))
        process.kill()
        assert process.wait() in (0, -signal.SIGKILL), log.read_text()
        kills += 1
    assert kills >= 5

    if how == "patience":
        run_forked(*command[:3], undisturbed, *settings)
    else:
        asked_at = read_json(out / "run.json")["early_end"]["from_step"]
        stop_at(asked_at, store, undisturbed, load_config(MICRO, settings[2:]))
        finish_run(undisturbed, cooldown=40)
    assert_identical(out, undisturbed)
    scores = validations(out)
    assert scores == validations(undisturbed) and max(scores) < 400
    assert load_model(out).card.steps_trained == max(scores, key=scores.get) in steps_kept(out)
    if how == "patience":
        assert max(scores) == max(scores, key=scores.get) + 12 * 3


@pytest.mark.slow
def test_finish_waits_for_a_live_run_under_zero_and_an_extension_follows(store, tmp_path):
    settings = ("-c", MICRO, *CONSTANT, "train.engine=zero3", "--ranks-per-node", 2)
    settings += ("train.validate_every=2", "train.final_model=best")
    out, log = tmp_path / "run", tmp_path / "log"
    process = start_forked("train", store, "--out", out, *settings, "train.steps=9999", log=log)
    wait_until(lambda: last_step(out) > 2)
    assert load_model(f"{out}@best").card.steps_trained >= 2
    assert f"Model: {out}" in run_forked("finish", out, "--cooldown", 2)
    assert process.wait(60) == 0
    longer = f"train.steps={last_step(out) + 3}"
    run_forked("train", store, "--out", out, *settings, longer, "--extend")
    run_forked("train", store, "--out", "planned", *settings, longer)
    assert_identical(out, Path("planned"))


def test_a_finished_copy_and_its_original_are_registered_with_their_own_weights(store, client):
    config = load_config(MICRO, ["train.steps=4", "tracking.enabled=true"])
    first = stop_at(2, store, "first", config, register="brain")
    run_id, out = read_json(first / "run.json")["id"], first.rename("moved")
    stop_at(1, store, out, config)
    finish_run(shutil.copytree(out, "copy"))
    assert load_model(train_model(store, out, config)).card.run_id == run_id
    assert [load_model(f"models:/brain/{n}").card.steps_trained for n in (1, 2)] == [3, 4]


def test_a_missing_best_checkpoint_is_reported_before_any_training(cli, store, monkeypatch):
    script_validation(monkeypatch, {1: 30})
    out = stop_at(3, store, "run", load_config(MICRO, [*CONSTANT, "train.validate_every=1"]))
    (best := out / "checkpoints/step-000000001.safetensors").unlink()
    assert has_line(cli("finish", out, "--final-model", "best", code=2), best, "last")
    extend = ("train", store, "--out", out, "--extend", "train.final_model=best")
    assert has_line(cli(*extend, code=2), best, "train.final_model=last")
    assert not (out / "finish.json").exists() and not (out / "earlier").exists()


def test_a_request_that_comes_too_late_is_not_dropped_in_silence(store, monkeypatch):
    script_validation(monkeypatch, {1: 30})
    config = load_config(MICRO, ["train.steps=2", "train.validate_every=1"])
    out = train_model(store, "run", config)
    (out / "model").rename("exported")
    with ExitStack() as job:  # a job that is calibrating, and ends while the caller waits
        job.enter_context(file_lock(out / ".train.lock", ""))

        def end_job(_):
            Path("exported").rename(out / "model")
            job.close()

        monkeypatch.setattr(finish, "time", SimpleNamespace(monotonic=lambda: 0, sleep=end_job))
        with pytest.raises(UserError, match="run@best"):
            finish_run(out, final_model="best", wait=False)


def test_a_trial_of_a_sweep_is_finished_with_a_warning_and_is_not_extended(cli, store):
    out = stop_at(1, store, "sweep/trials/a/run", load_config(MICRO))
    write_json(Path("sweep/sweep.json"), {})
    assert has_line(cli("finish", out), "Warning", out, "compared")
    assert has_line(cli("train", store, "--out", out, "--extend", code=2), "compared", "copy")


def test_a_copy_from_another_machine_is_registered_with_its_own_weights(store, client, monkeypatch):
    config = load_config(MICRO, ["train.steps=4", "tracking.enabled=true"])
    copy = shutil.copytree(stop_at(2, store, "run", config, register="brain"), "copy")
    monkeypatch.setattr(RunFolder, "find_original", lambda _: None)
    train_model(store, "run", config)
    finish_run(copy)
    assert [load_model(f"models:/brain/{n}").card.steps_trained for n in (1, 2)] == [4, 2]
    assert read_json(Path("copy/tracking.json"))["model_uri"] == "models:/brain/2"
