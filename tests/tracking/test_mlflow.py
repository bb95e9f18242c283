"""Tracking from training to the registry, with SQLite and with a server that fails."""

import os
import re
import socket
import subprocess
import sys

import numpy as np
import pytest

from srdbm_dist import load_config, load_model
from tests.figures import skip_figures
from tests.forkserver import run_forked, start_forked
from tests.messages import has_line, mentions
from tests.support import (
    MICRO,
    assert_identical,
    last_step,
    mlflow_client,
    phantom,
    read_json,
    run,
    tracked_runs,
    tracked_steps,
    wait_until,
)

pytestmark = pytest.mark.integration

TRACKED = ("-c", MICRO, "tracking.enabled=true")

PYFUNC_USER = """
import mlflow, numpy as np
model = mlflow.pyfunc.load_model("models:/brain@champion")
assert model.metadata.signature is not None
np.save("hr.npy", model.predict(np.load("lr.npy")))
"""


@pytest.mark.lpips
@skip_figures()
def test_from_training_to_the_registry_and_back(cli, client, store, tmp_path):
    for seed in (1, 2):
        cli("train", store, "--out", f"run{seed}", "--register", "brain", *TRACKED, f"seed={seed}")
    assert "models:/brain/1" in cli("models", "promote", "brain", 1, "champion")
    cli("evaluate", "models:/brain@champion", store, "--out", "eval", "--jobs", 1)
    psnr = read_json(tmp_path / "eval/summary.json")["metrics"]["psnr"]["mean"]
    first, second = cli("models", "list").splitlines()[1:3]
    assert (
        "champion" in first
        and mentions(first, f"{psnr:.2f}", "test")
        and "prepared" in first
        and second.endswith("12")
    )
    assert has_line(cli("models", "show", "brain@champion"), "2 subjects", f"{psnr:.2f}")

    tracked = client.get_run(client.get_model_version("brain", "1").run_id)
    assert (tracked.data.params["seed"], tracked.data.params["data.kernel"]) == ("1", "box")
    assert tracked.data.tags["store_fingerprint"] == read_json(store / "store.json")["fingerprint"]
    assert {"loss", "lr", "slices_per_second", "val_psnr"} <= tracked.data.metrics.keys()
    assert [a.path for a in client.list_artifacts(tracked.info.run_id, "samples")] == [
        "samples/step-000000012.png"
    ]
    assert not list((tmp_path / "mlartifacts").rglob("*.pkl"))

    lr = phantom(0, (7, 9, 3))
    np.save("lr.npy", lr)
    environment = os.environ | {"MLFLOW_TRACKING_URI": "sqlite:///mlflow.db"}
    subprocess.run([sys.executable, "-c", PYFUNC_USER], check=True, env=environment)
    np.testing.assert_array_equal(np.load("hr.npy"), load_model("run1").upsample(lr))
    np.testing.assert_array_equal(
        load_model("models:/brain/2").upsample(lr), load_model("run2").upsample(lr)
    )

    for reference, said in (
        ("models:/brian/1", "brain"),
        ("models:/brain@best", "1@champion, 2"),
    ):
        assert said in cli("evaluate", reference, store, "--out", "other", code=2)
    cli("sync", "run1")
    cli("train", store, "--out", "run1", "--register", "brain", *TRACKED, "seed=1")
    assert len(client.search_model_versions()) == 2 and len(tracked_runs(client)) == 3


@pytest.mark.slow
def test_four_runs_share_one_new_sqlite_file(store, tmp_path):
    processes = [
        start_forked(
            "train",
            store,
            "--out",
            f"run{n}",
            "--register",
            "shared",
            *TRACKED,
            f"seed={n}",
            log=tmp_path / "log",
        )
        for n in range(4)
    ]
    assert [process.wait(300) for process in processes] == [0] * 4
    client = mlflow_client()
    versions = client.search_model_versions()
    assert sorted(int(version.version) for version in versions) == [1, 2, 3, 4], (
        tmp_path / "log"
    ).read_text()
    assert [tracked_steps(client, v.run_id) for v in versions] == [list(range(1, 13))] * 4


@pytest.mark.slow
def test_a_server_outage_neither_stops_training_nor_loses_a_step(
    mlflow_server, empty_database, store, tmp_path
):
    out, log = tmp_path / "run", tmp_path / "log"
    mlflow_server.copy_database(empty_database)
    mlflow_server.start()
    client = mlflow_client()
    process = start_forked("train", store, "--out", out, *TRACKED, "train.steps=1000000", log=log)

    def steps_on_server():
        runs = tracked_runs(client) if client.get_experiment_by_name("srdbm") else []
        return tracked_steps(client, runs[0].info.run_id) if runs else []

    try:
        wait_until(steps_on_server, interval=0.5)
        mlflow_server.stop()
        wait_until(lambda: has_line(log.read_text(), "Warning", "MLflow"))
        during = last_step(out)
        wait_until(lambda: last_step(out) > during + 10)
        mlflow_server.start()
        wait_until(lambda: len(steps_on_server()) > during + 10, interval=0.5)
        # The message follows the steps, once a whole update has gone through.
        wait_until(lambda: re.search(r"MLflow.*\b(back|again)\b", log.read_text()))
    finally:
        process.terminate()
        process.wait(60)
    assert len(steps_on_server()) > during + 10
    run_forked("sync", out)
    assert (
        steps_on_server() == list(range(1, last_step(out) + 1)) and len(tracked_runs(client)) == 1
    )


@pytest.mark.lpips
@pytest.mark.slow
def test_sync_replays_a_pipeline_that_never_reached_the_server(
    cli, status, mlflow_server, empty_database, manifest, trained, tmp_path
):
    output = cli("pipeline", manifest, "--out", "study", "--jobs", 1, *TRACKED)
    assert "srdbm sync" in output and status("study").mlflow_gaps
    assert_identical(tmp_path / "study/run", trained)
    assert mlflow_server.uri in cli("sync", "study", code=1)
    mlflow_server.copy_database(empty_database)
    mlflow_server.start()
    for _ in range(2):
        cli("sync", "study")
    client = mlflow_client()
    (version,) = client.search_model_versions()
    assert tracked_steps(client, version.run_id) == list(range(1, 13))
    assert any(key.endswith(".psnr") for key in version.tags)
    lr, config = phantom(0, (7, 9, 3)), load_config(MICRO)
    np.testing.assert_array_equal(
        load_model("models:/srdbm/1", config).upsample(lr), load_model(trained, config).upsample(lr)
    )


@pytest.mark.slow
def test_a_server_that_never_answers_does_not_stall_training(store, trained, tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{silent.getsockname()[1]}")
        monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "3600")
        assert " 8 s" in run(
            "train", store, "--out", "run", *TRACKED, "tracking.patience_seconds=8"
        )
    assert_identical(tmp_path / "run", trained)
