"""MLflow with its database in PostgreSQL, behind a server and reached directly."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from srdbm_dist.jobs.rendezvous import reserved_port
from tests.messages import has_line
from tests.mlflow_server import PASSWORD
from tests.slurm import require
from tests.support import MICRO, mlflow_client, read_json, tracked_steps

pytestmark = pytest.mark.integration


@pytest.fixture(scope="module")
def postgres():
    """The URI of an empty database, in a PostgreSQL server on loopback that needs a password."""
    installed = Path("/usr/lib/postgresql").glob("*/bin/pg_ctl")  # Debian keeps it off the PATH
    pg_ctl = str(max(installed, default="pg_ctl"))
    require(pg_ctl)
    with tempfile.TemporaryDirectory(prefix="postgres-") as folder, reserved_port() as port:

        def control(*arguments):
            command = [pg_ctl, "--pgdata", "data", "--silent", *arguments]
            subprocess.run(command, cwd=folder, user="nobody", check=True)  # it refuses root

        shutil.chown(folder, "nobody")
        Path(folder, "password").write_text(PASSWORD)
        control("init", "-o", "-U lab --pwfile password -A scram-sha-256 -E UTF8 --no-sync")
        control("start", "--log", "log", "-o", f"-h 127.0.0.1 -p {port} -k '' -F")
        try:
            yield f"postgresql://lab:{PASSWORD}@127.0.0.1:{port}/postgres"
        finally:
            control("stop", "--mode", "immediate")


@pytest.mark.lpips
@pytest.mark.slow
@pytest.mark.parametrize("name", ["direct", "served"])
def test_from_training_to_the_registry_and_back(
    cli, postgres, mlflow_server, store, monkeypatch, name
):
    if name == "served":
        mlflow_server.backend = postgres
        mlflow_server.start()
    else:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", postgres)
    settings = ("-c", MICRO, "tracking.enabled=true", f"tracking.experiment={name}")
    printed = cli("doctor", *settings)
    printed += cli("train", store, "--out", "run", "--register", name, *settings)
    printed += cli("models", "promote", name, 1, "champion")
    printed += cli("evaluate", f"models:/{name}@champion", store, "--out", "eval", "--jobs", 1)
    printed += cli("sync", "run") + cli("models", "export", f"{name}/1", "--out", "out")
    assert "MLflow is not up to date" not in printed and PASSWORD not in printed

    psnr = read_json(Path("eval/summary.json"))["metrics"]["psnr"]["mean"]
    assert has_line(cli("models", "list"), f"models:/{name}/1", "champion", f"{psnr:.2f}")
    (version,) = mlflow_client().search_model_versions(f"name = '{name}'")
    assert tracked_steps(mlflow_client(), version.run_id) == list(range(1, 13))
    weights = (Path(folder, "model.safetensors").read_bytes() for folder in ("out", "run/model"))
    assert len(set(weights)) == 1
    files = [path for path in Path().rglob("*") if path.is_file()]
    assert not [path for path in files if PASSWORD.encode() in path.read_bytes()]


def test_a_missing_driver_names_the_extra(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "psycopg", None)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "postgresql://lab@127.0.0.1/none")
    assert has_line(cli("models", "list", code=2), "psycopg", ".[postgres]")
