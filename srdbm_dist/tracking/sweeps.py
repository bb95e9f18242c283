"""Recording a hyperparameter sweep in MLflow as a parent run, with its trials as nested runs."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Run as MlflowRun

from srdbm_dist.tracking.artifacts import artifact_repository
from srdbm_dist.tracking.client import connect, find_or_create_run, find_run
from srdbm_dist.tracking.receipts import RESULT_RECEIPT, sending_lock, write_receipt
from srdbm_dist.tracking.tags import FOLDER_TAG
from srdbm_dist.utils.files import folder_label

PARENT_TAG = "mlflow.parentRunId"


def nest_run(client: MlflowClient, run: MlflowRun, parent: MlflowRun | None) -> None:
    """Nest an MLflow run under a parent run, unless it is already there or the parent is None."""
    if parent and run.data.tags.get(PARENT_TAG) != parent.info.run_id:
        client.set_tag(run.info.run_id, PARENT_TAG, parent.info.run_id)


def has_sweep(experiment: str, identity: str) -> bool:
    """Return whether MLflow has the parent run of the sweep with this id."""
    return find_run(connect(), experiment, identity) is not None


def open_sweep(out: Path, experiment: str, identity: str) -> None:
    """Find or create the parent MLflow run of a sweep, and mark that run as running.

    Args:
        out: The sweep's folder.
        experiment: The name of the MLflow experiment.
        identity: The sweep's id, by which its MLflow run is found.
    """
    client = connect()
    with sending_lock(out):
        run = find_or_create_run(client, experiment, identity, folder_label(out))
    client.update_run(run.info.run_id, "RUNNING")


def close_sweep(
    out: Path,
    experiment: str,
    identity: str,
    status: str,
    *,
    trials: Iterable[Iterable[str]],
    tags: Mapping[str, str],
    metrics: Mapping[str, float],
    files: Iterable[Path],
) -> None:
    """Log a sweep's results to its parent MLflow run, and nest the trials' runs under that run.

    Args:
        out: The sweep's folder, in which a receipt is written.
        experiment: The name of the MLflow experiment.
        identity: The sweep's id, by which its MLflow run is found.
        status: The status to end the run with. `RUNNING` leaves the status as it is.
        trials: For each trial, the srdbm identifiers of its runs. The first run is nested under the
            sweep, and each later run under the one before. Runs that MLflow lacks are skipped.
        tags: The tags to set on the sweep's run.
        metrics: The metrics to log to the sweep's run.
        files: The files to upload to the sweep's run.
    """
    client = connect()
    with sending_lock(out):
        sweep = find_or_create_run(client, experiment, identity, folder_label(out))
        for identities in trials:
            parent = sweep
            for run in filter(
                None, (find_run(client, experiment, run_identity) for run_identity in identities)
            ):
                nest_run(client, run, parent)
                parent = run
        for key, text in {**tags, FOLDER_TAG: str(out.absolute())}.items():
            client.set_tag(sweep.info.run_id, key, text)
        for key, value in metrics.items():
            if sweep.data.metrics.get(key) != value:
                client.log_metric(sweep.info.run_id, key, value)
        if status != "RUNNING":
            client.set_terminated(sweep.info.run_id, status)
        for file in files:
            artifact_repository(client, sweep).log_artifact(str(file))
        write_receipt(out / RESULT_RECEIPT)
