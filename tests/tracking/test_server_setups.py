"""MLflow servers as sites run them: version 2, behind a login, and with a host allow-list."""

import re
import socket
import subprocess
import sys
import urllib.request

import numpy as np
import pytest

from srdbm_dist import load_model
from tests.mlflow_server import PASSWORD
from tests.slurm import dev_cluster, using
from tests.support import MICRO, ROOT, mlflow_client, phantom, tracked_steps

pytestmark = pytest.mark.slow

OLD = ("mlflow-skinny==2.22.1", "sqlalchemy==2.0.43", "protobuf==5.29.5")


def log_in(monkeypatch):
    """Export the test server's credentials."""
    monkeypatch.setenv("MLFLOW_TRACKING_USERNAME", "admin")
    monkeypatch.setenv("MLFLOW_TRACKING_PASSWORD", PASSWORD)


@pytest.mark.lpips
def test_an_mlflow_2_server_stores_and_returns_runs_and_models(cli, mlflow_server, store):
    old = mlflow_server.folder / "old"
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-compile"]
    subprocess.run([*install, "--target", old, *OLD], check=True)
    mlflow_server.start(PYTHONPATH=str(old))
    assert urllib.request.urlopen(mlflow_server.uri + "/version").read() == b"2.22.1"
    cli("train", store, "--out", "run", "--register", "brain", "-c", MICRO, "tracking.enabled=true")
    cli("evaluate", "models:/brain/1", store, "--out", "eval", "--jobs", 1)
    cli("sync", "run")
    cli("models", "promote", "brain", 1, "champion")
    assert "2 subjects" in cli("models", "show", "brain@champion")
    (version,) = mlflow_client().search_model_versions()
    assert tracked_steps(mlflow_client(), version.run_id) == list(range(1, 13))
    lr = phantom(0, (7, 9, 3))
    ours, theirs = (load_model(name).upsample(lr) for name in ("run", "models:/brain/1"))
    np.testing.assert_array_equal(ours, theirs)


def test_a_job_logs_in_without_the_password_on_disk(
    cli, mlflow_server, empty_database, store, tmp_path, monkeypatch
):
    (hosts,) = re.findall(
        r"--allowed-hosts '?([^' \n]+)", (ROOT / "docs/how-to/mlflow.md").read_text()
    )
    mlflow_server.copy_database(empty_database)
    mlflow_server.start(
        "--allowed-hosts", hosts.replace("5000", str(mlflow_server.port)), needs_login=True
    )
    command = ("train", store, "--out", "run", "--register", "brain", "-c", MICRO, "--on", "slurm")
    command += ("tracking.enabled=true", "--wait")
    monkeypatch.setenv("SBATCH_EXPORT", "NONE")
    with dev_cluster() as conf, using(conf, monkeypatch):
        assert "MLFLOW_TRACKING_PASSWORD" in cli(*command, code=2)
        log_in(monkeypatch)
        cli(*command)
    assert "models:/brain/1" in cli("models", "list") and not (tmp_path / "mlflow.db").exists()
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert files and not [path for path in files if PASSWORD.encode() in path.read_bytes()]

    look_up = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda _, *rest: look_up("127.0.0.1", *rest))
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://mlhost:{mlflow_server.port}")
    assert "models:/brain/1" in cli("models", "list")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://unlisted:{mlflow_server.port}")
    assert "--allowed-hosts" in cli("models", "list", code=2)
