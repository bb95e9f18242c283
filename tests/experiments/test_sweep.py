"""Whole sweeps on this machine."""

import json
import os
import signal

import pytest

from srdbm_dist import evaluate_model, load_config, train_model
from tests.forkserver import run_forked, start_forked
from tests.messages import has_line
from tests.support import (
    MICRO,
    assert_identical,
    last_step,
    read_csv,
    read_json,
    tracked_runs,
    wait_until,
)

pytestmark = [pytest.mark.slow, pytest.mark.integration, pytest.mark.lpips]


def runs_of(out):
    """Wait for a sweep to start, and return the run folders of its trials."""
    wait_until((out / "sweep.json").exists)
    return [out / trial["run"] for trial in read_json(out / "sweep.json")["trials"]]


def test_failures_stop_no_other_trial_and_the_same_command_completes(
    cli, status, client, store, tmp_path, monkeypatch
):
    out = tmp_path / "sweep"
    command = ("sweep", store, "--out", out, "-c", MICRO, "--folds", 2, "--parallel", 2)
    grid = ("--grid", "train.lr=[2e-3,1e-6]")
    tracked = ("tracking.enabled=true", "--register", "brain")
    process = start_forked(*command, *grid, *tracked, log=tmp_path / "log")
    killed, _, _, broken = runs_of(out)
    wait_until((killed / "jobs/train.0.json").exists)
    os.kill(read_json(killed / "jobs/jobs.json")["pid"], signal.SIGKILL)
    (broken / "checkpoints").touch()
    assert process.wait(300) == 1, (tmp_path / "log").read_text()
    rows = read_csv(out / "trials.csv")
    assert [row["state"] for row in rows] == ["failed", "done", "done", "failed"]
    assert "SIGKILL" in rows[0]["cause"] and "checkpoints" in rows[3]["cause"]
    assert f"{float(rows[1]['psnr']):.2f}" in (out / "report.html").read_text()
    assert "2 of 4" in cli("status", out, "--check", code=1)

    (broken / "checkpoints").unlink()
    assert "2 of 4" in run_forked(*command, *grid, *tracked)
    rows = read_csv(out / "trials.csv")
    assert [(row["train.lr"], row["seed"], row["fold"]) for row in rows] == [
        (lr, "0", fold) for fold in "01" for lr in ("0.002", "1e-06")
    ]
    assert sorted(row["uri"] for row in rows) == [f"models:/brain/{n}" for n in (1, 2, 3, 4)]
    cli("status", out, "--check")
    assert not status(out).mlflow_gaps
    with monkeypatch.context() as patch:
        sent_again = []
        patch.setattr(
            "srdbm_dist.training.jobs.send_all_models", lambda run, *_: sent_again.append(run)
        )
        assert "0 of 4" in cli(*command, *grid, *tracked) and not sent_again
    alone = load_config(MICRO, ["fold=0", "folds=2", "eval.split=val"])
    assert_identical(killed, train_model(store, tmp_path / "alone", alone))
    scores = read_json(evaluate_model("alone", store, "eval", alone) / "summary.json")["metrics"]
    for metric in ("psnr", "ssim", "gmsd", "lpips"):
        assert float(rows[0][metric]) == pytest.approx(scores[metric]["mean"])

    cli("sync", out)
    above = {
        run.info.run_id: run.data.tags.get("mlflow.parentRunId") for run in tracked_runs(client)
    }
    (top,) = [run for run, parent in above.items() if parent is None]
    beneath = {run for run, parent in above.items() if parent == top}
    assert beneath == {version.run_id for version in client.search_model_versions()}
    assert client.get_run(top).info.status == "FINISHED"
    assert {each.path for each in client.list_artifacts(top)} == {"trials.csv", "report.html"}

    assert has_line(cli(*command, *grid, "train.steps=5", code=2), "train.steps", 12, 5)
    wider = ("--grid", "train.lr=[2e-3]", "--grid", "train.global_batch=[6,2]")
    assert "2 of 4" in run_forked(*command, *wider)
    assert read_csv(out / "trials.csv")[0]["psnr"] == rows[0]["psnr"]


def test_cancelling_saves_the_running_trial_and_starts_no_other(cli, store, tmp_path):
    out, words = tmp_path / "sweep", ("--seeds", 2, "-c", MICRO, "train.steps=1000000")
    process = start_forked("sweep", store, "--out", out, *words, log=tmp_path / "log")
    first, second = runs_of(out)
    wait_until(lambda: last_step(first))
    assert str(out) in cli("sweep", store, "--out", out, *words, code=2)
    assert "sweep" in cli("cancel", out)
    assert process.wait(60) == 1
    assert list(first.glob("checkpoints/step-*")) and not last_step(second)
    assert json.loads(cli("status", out, "--json"))["state"] == "cancelled"
