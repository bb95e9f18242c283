"""An experiment whose artefacts are in S3, which a mock server on loopback provides."""

import os
import shutil
import socket
import sys
import uuid
from pathlib import Path

import boto3
import pytest
from moto.server import ThreadedMotoServer

from srdbm_dist.tracking import background
from srdbm_dist.tracking.client import check_connection
from srdbm_dist.tracking.run_folder import RunFolder
from tests.messages import has_line
from tests.slurm import dev_cluster, queue, using
from tests.support import MICRO, tracked_runs, tracked_steps, wait_until

TRACKED = ("-c", MICRO, "tracking.enabled=true")


@pytest.fixture(scope="module")
def endpoint():
    """The address of the mock S3 server."""
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    yield "http://{}:{}".format(*server.get_host_and_port())
    server.stop()


@pytest.fixture
def bucket(endpoint, client, monkeypatch):
    """A new bucket, which holds the artefacts of the default experiment."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    variables = {
        "MLFLOW_S3_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": uuid.uuid4().hex,  # MLflow caches a client for each key
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_MAX_ATTEMPTS": "1",
        "no_proxy": "*",
    }
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    bucket = boto3.resource("s3", endpoint_url=endpoint).create_bucket(Bucket=uuid.uuid4().hex)
    client.create_experiment("srdbm", f"s3://{bucket.name}/runs")
    return bucket


def hide_boto3(monkeypatch):
    """Make boto3 look uninstalled, also to MLflow, which keeps a client for each endpoint."""
    monkeypatch.setitem(sys.modules, "boto3", None)
    monkeypatch.setenv("MLFLOW_S3_ENDPOINT_URL", os.environ["MLFLOW_S3_ENDPOINT_URL"] + "/unused")


def test_without_boto3_the_metrics_arrive_and_sync_sends_the_rest(
    cli, client, bucket, store, monkeypatch
):
    with monkeypatch.context() as patch:
        hide_boto3(patch)
        output = cli("train", store, "--out", "run", "--register", "brain", *TRACKED)
        (run,) = tracked_runs(client)
        assert tracked_steps(client, run.info.run_id) == list(range(1, 13))
        assert run.info.status == "FINISHED" and not client.search_model_versions()
        assert has_line(output, "Warning", "boto3", ".[s3]", "srdbm sync")
        assert "boto3" in cli("status", "run") and ".[s3]" in cli("sync", "run", code=2)
    cli("sync", "run")
    assert tracked_steps(client, run.info.run_id) == list(range(1, 13))
    assert any(file.key.endswith("samples/step-000000012.png") for file in bucket.objects.all())
    cli("models", "export", "brain/1", "--out", "out")
    weights = (Path(folder, "model.safetensors").read_bytes() for folder in ("out", "run/model"))
    assert len(set(weights)) == 1


@pytest.mark.lpips
@pytest.mark.slow
def test_without_boto3_a_version_still_gets_its_scores(
    cli, client, bucket, store, trained, monkeypatch
):
    shutil.copytree(trained, "run")
    cli("train", store, "--out", "run", "--register", "brain", *TRACKED)
    with monkeypatch.context() as patch:
        hide_boto3(patch)
        cli("evaluate", "run", store, "--out", "eval", "--jobs", 1)
    assert any(key.endswith(".psnr") for key in client.get_model_version("brain", "1").tags)
    assert [run.info.status for run in tracked_runs(client)] == ["FINISHED"] * 2
    cli("sync", "eval")
    assert any(file.key.endswith("report.html") for file in bucket.objects.all())


def test_metrics_do_not_wait_for_a_store_that_never_answers(client, bucket, trained, monkeypatch):
    run = RunFolder(shutil.copytree(trained, Path("run")))
    rows = run.read_metrics()[0]
    run.rewind_metrics(4)
    monkeypatch.setattr(background, "SECONDS_BETWEEN_UPDATES", 0.1)
    tracker = background.BackgroundTracker(run)

    def count_steps():
        return sum(len(tracked_steps(client, run.info.run_id)) for run in tracked_runs(client))

    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("MLFLOW_S3_ENDPOINT_URL", f"http://127.0.0.1:{silent.getsockname()[1]}")
        tracker.start()
        silent.settimeout(60)
        with silent.accept()[0]:
            run.append_metrics(row for row in rows if row["step"] > 4)
            wait_until(lambda: count_steps() == 12, 40)
    tracker.close("KILLED", 60)
    assert tracked_runs(client)[0].info.status == "KILLED"


def test_the_check_leaves_nothing_in_the_bucket(bucket):
    bucket.Versioning().enable()
    check_connection("srdbm")
    assert list(bucket.object_versions.all()) and not list(bucket.objects.all())


@pytest.mark.slow
def test_an_unusable_store_is_refused_before_queueing(cli, bucket, store, monkeypatch):
    command = ("train", store, "--out", "run", "--on", "slurm", *TRACKED)
    with dev_cluster() as conf, using(conf, monkeypatch):
        bucket.delete()
        assert has_line(cli(*command, code=2), f"s3://{bucket.name}/runs", "NoSuchBucket")
        hide_boto3(monkeypatch)
        assert has_line(cli(*command, code=2), "boto3", ".[s3]")
        assert has_line(cli("doctor", code=1), "MLflow", "boto3")
        assert not queue() and not Path("run").exists()
