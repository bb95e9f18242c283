"""MLflow is brought up to date with the run folders after moves, losses and outages."""

import shutil

import numpy as np
import pytest

from srdbm_dist import load_config, load_model, train_model
from srdbm_dist.cli import main
from srdbm_dist.errors import Interrupted
from srdbm_dist.tracking import uris
from tests.messages import has_line
from tests.support import MICRO, mlflow_client, phantom, read_json, tracked_runs

TRACKED = ("-c", MICRO, "tracking.enabled=true")


@pytest.fixture
def register(cli, store, trained):
    """Registers a copy of the trained run under the given name."""
    shutil.copytree(trained, "run")
    return lambda name: cli("train", store, "--out", "run", "--register", name, *TRACKED)


def assert_is_the_model(reference, trained):
    """Assert that the model at `reference` predicts exactly as the trained run does."""
    lr = phantom(0, (7, 9, 3))
    np.testing.assert_array_equal(*(load_model(m).upsample(lr) for m in (reference, trained)))


@pytest.mark.integration
@pytest.mark.parametrize("carry", [shutil.move, shutil.copytree], ids=["moved", "copied"])
def test_a_database_works_wherever_it_is_taken(
    register, empty_database, trained, tmp_path, monkeypatch, carry
):
    (tmp_path / "cluster").mkdir()
    shutil.copy(empty_database, "cluster")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///cluster/mlflow.db")
    register("brain")
    carry("cluster", "my laptop")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///my laptop/mlflow.db")
    assert_is_the_model("models:/brain/1", trained)
    (version,) = mlflow_client().search_model_versions()
    here = (tmp_path / "my laptop/mlartifacts").as_uri()
    assert mlflow_client().get_model_version_download_uri("brain", "1").startswith(here)
    assert version.source.startswith(here)


@pytest.mark.integration
def test_sync_sends_files_that_were_lost(cli, client, register, store, trained):
    register("brain")
    shutil.rmtree("mlartifacts")
    assert "srdbm sync" in cli("evaluate", "models:/brain/1", store, "--out", "eval", code=2)
    cli("sync", "run")
    assert_is_the_model("models:/brain/1", trained)


@pytest.mark.slow
@pytest.mark.lpips
@pytest.mark.integration
def test_every_name_has_the_scores(cli, client, register, store, tmp_path):
    cli("evaluate", "run", store, "--out", "eval", "--jobs", 1)
    psnr = read_json(tmp_path / "eval/summary.json")["metrics"]["psnr"]["mean"]
    for name in ("first", "second"):
        register(name)
        assert has_line(cli("models", "show", name), "2 subjects", f"{psnr:.2f}")


@pytest.mark.lpips
@pytest.mark.slow
def test_scores_are_found_beyond_the_first_thousand_experiments(cli, client, register, store):
    cli("evaluate", "run", store, "--out", "eval", "--jobs", 1)
    for number in range(1000):  # MLflow lists the newest first, in pages of 1,000
        client.create_experiment(f"later-{number}")
    register("brain")
    assert any(key.endswith(".psnr") for key in client.get_model_version("brain", "1").tags)


@pytest.mark.integration
def test_a_deleted_run_is_restored_and_makes_no_second_version(cli, client, register):
    register("brain")
    client.delete_run(client.get_model_version("brain", "1").run_id)
    cli("sync", "run")
    assert len(client.search_model_versions()) == 1 == len(tracked_runs(client))


@pytest.mark.integration
def test_another_mlflow_gets_the_model_too(
    cli, status, client, register, empty_database, trained, monkeypatch
):
    register("brain")
    shutil.copy(empty_database, "new.db")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///new.db")
    (gap,) = status("run").mlflow_gaps
    assert "mlflow.db" in gap and gap in cli("status", "run")
    assert "models:/brain/1" in register("brain")
    assert not status("run").mlflow_gaps and "brain/1" in cli("models", "list")


@pytest.mark.integration
def test_the_registry_may_be_a_separate_database(
    client, register, empty_database, trained, monkeypatch
):
    shutil.copy(empty_database, "registry.db")
    monkeypatch.setenv("MLFLOW_REGISTRY_URI", "sqlite:///registry.db")
    register("apart")
    assert_is_the_model("models:/apart/1", trained)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///registry.db")
    monkeypatch.delenv("MLFLOW_REGISTRY_URI")
    assert [v.name for v in mlflow_client().search_model_versions()] == ["apart"]


@pytest.mark.slow
@pytest.mark.lpips
@pytest.mark.integration
def test_status_says_when_mlflow_lacks_a_result(cli, status, client, store, trained, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", "nothing://here")
        cli("train", store, "--out", "run", *TRACKED)
        cli("evaluate", trained, store, "--out", "eval", "--jobs", 1)
    for folder in ("run", "eval"):
        assert status(folder).mlflow_gaps and "srdbm sync" in cli("status", folder)
        cli("sync", folder)
        assert not status(folder).mlflow_gaps


@pytest.mark.integration
def test_a_stopped_run_is_killed_and_a_crashed_one_failed(cli, client, store, tmp_path):
    config = load_config(MICRO, ["tracking.enabled=true"])
    with pytest.raises(Interrupted):
        train_model(store, "run", config, should_stop=lambda: True)
    cli("sync", "run")
    assert tracked_runs(client)[0].info.status == "KILLED"

    broken = shutil.copytree(store, tmp_path / "broken")
    for shard in broken.glob("shards/*.tar"):
        shard.write_bytes(b"\xff" * shard.stat().st_size)
    with pytest.raises(SystemExit):
        main(["train", str(broken), "--out", "run", *TRACKED])
    cli("sync", "run")
    assert tracked_runs(client)[0].info.status == "FAILED"


@pytest.mark.parametrize(
    "uri",
    [
        "postgresql://lab:s3/cr@t@host/runs",
        "https://s3cr@host",
        "mysql://host/runs?user=lab&password=s3cr",
    ],
)
def test_credentials_are_removed_from_every_form_of_uri(uri):
    for text in (
        uris.strip_credentials(uri),
        uris.mask_passwords(f"cannot reach {uri} now"),
    ):
        assert "s3" not in text and "cr" not in text and "host" in text
