"""An SQLite database that is read-only, or whose tables are not the expected ones."""

import shutil
import sqlite3
import sys
from contextlib import closing
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from types import ModuleType

import pytest

from srdbm_dist.errors import UserError
from srdbm_dist.tracking.artifacts import repair_artifact_paths
from tests.messages import has_line
from tests.restricted import run_unprivileged
from tests.support import MICRO, assert_identical, mlflow_client

pytestmark = pytest.mark.integration

TRACKED = ("-c", MICRO, "tracking.enabled=true")


@pytest.fixture
def lab(cli, empty_database, store, trained, tmp_path, monkeypatch):
    """A folder with the selected database, in which `run` is registered as `brain`."""
    Path("lab").mkdir()
    shutil.copy(empty_database, "lab")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///lab/mlflow.db")
    shutil.copytree(trained, "run")
    cli("train", store, "--out", "run", "--register", "brain", *TRACKED)
    return tmp_path / "lab"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lab/mlflow.db", "lab"])
def test_a_read_only_database_is_read_and_named_when_it_must_be_written(
    lab, store, trained, tmp_path, name
):
    (tmp_path / name).chmod(0o555)
    cause = f"{tmp_path / name} is read-only"
    assert "models:/brain/1" in run_unprivileged("models", "show", "brain")
    run_unprivileged("models", "export", "brain", "--out", "exported")

    refusal = run_unprivileged("models", "promote", "brain/1", code=2)
    assert has_line(refusal, cause) and "letters" not in refusal
    assert has_line(run_unprivileged("doctor", code=1), "MLflow", cause)
    assert has_line(run_unprivileged("train", store, "--out", "new", *TRACKED), "Warning", cause)
    assert_identical(tmp_path / "new", trained)
    assert has_line(run_unprivileged("sync", "new", code=2), cause)


@pytest.mark.slow
def test_a_moved_read_only_database_still_gives_its_models(lab, trained, monkeypatch):
    archive = lab.rename("archive")
    (archive / "mlflow.db").chmod(0o444)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///archive/mlflow.db")
    run_unprivileged("models", "export", "brain", "--out", "exported")
    weights = (Path(folder, "model.safetensors") for folder in ("exported", trained / "model"))
    assert len({path.read_bytes() for path in weights}) == 1


@pytest.mark.slow
def test_the_doctor_finds_a_read_only_folder_of_artefacts(lab):
    (lab / "mlartifacts").chmod(0o555)
    assert has_line(run_unprivileged("doctor", code=1), "MLflow", f"{lab}/mlartifacts is read-only")


@pytest.mark.slow
def test_a_read_only_registry_does_not_stop_tracking(lab, client, store, monkeypatch):
    (lab / "mlflow.db").chmod(0o444)
    monkeypatch.setenv("MLFLOW_REGISTRY_URI", "sqlite:///lab/mlflow.db")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///mlflow.db")
    output = run_unprivileged("train", store, "--out", "new", "--register", "brain", *TRACKED)
    assert has_line(output, "Warning", f"{lab}/mlflow.db is read-only")
    client = mlflow_client()
    (run,) = client.search_runs([client.get_experiment_by_name("srdbm").experiment_id])
    assert len(client.get_metric_history(run.info.run_id, "loss")) == 12


@pytest.mark.slow
def test_a_database_cannot_be_created_in_a_read_only_folder(trained, tmp_path, monkeypatch):
    Path("lab").mkdir(0o555)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///lab/new/mlflow.db")
    shutil.copytree(trained, "run")
    for command, code in ((("sync", "run"), 2), (("doctor",), 1)):
        output = run_unprivileged(*command, code=code)
        assert has_line(output, f"{tmp_path}/lab is read-only", "MLFLOW_TRACKING_URI")


@pytest.mark.slow
def test_a_database_is_created_without_mlflows_private_functions(monkeypatch):
    for store in ("tracking", "model_registry"):
        import_module(f"mlflow.store.{store}.sqlalchemy_store")
    # MLflow's own stores keep the module that they have imported, as they would after a renaming.
    monkeypatch.setitem(sys.modules, "mlflow.store.db.utils", ModuleType("utils"))
    assert mlflow_client().search_registered_models() == []


def test_an_mlflow_without_its_artefact_repositories_is_named(cli, lab, monkeypatch):
    monkeypatch.setitem(sys.modules, "mlflow.store.artifact.artifact_repository_registry", None)
    refusal = cli("models", "export", "brain", "--out", "exported", code=2)
    assert has_line(refusal, "MLflow", version("mlflow"), "constraints.txt")


@pytest.mark.parametrize(
    "change",
    [
        "ALTER TABLE model_versions RENAME COLUMN storage_location TO place",
        "ALTER TABLE model_versions RENAME TO versions",
        "ALTER TABLE experiments RENAME TO studies",
    ],
)
def test_a_moved_database_with_other_tables_is_refused_unchanged(lab, change):
    database = lab.rename("moved").absolute() / "mlflow.db"
    with closing(sqlite3.connect(database)) as connection:
        connection.execute(change)
    before = database.read_bytes()
    with pytest.raises(UserError, match=r"moved/mlflow.db.*MLflow \d.*[Uu]pgrade srdbm"):
        repair_artifact_paths(database)
    assert database.read_bytes() == before
