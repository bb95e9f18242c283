"""A sweep in MLflow: one run, with its trials' runs beneath it."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Run as MlflowRun
from mlflow.utils.mlflow_tags import MLFLOW_PARENT_RUN_ID

from srdbm_dist.tracking.artifacts import files_of
from srdbm_dist.tracking.client import connect, find_or_create_run, find_run
from srdbm_dist.tracking.receipts import RESULT_RECEIPT, sending, write_receipt
from srdbm_dist.tracking.tags import FOLDER_TAG
from srdbm_dist.utils.files import folder_label


def put_beneath(client: MlflowClient, run: MlflowRun, parent: MlflowRun | None) -> None:
    if parent and run.data.tags.get(MLFLOW_PARENT_RUN_ID) != parent.info.run_id:
        client.set_tag(run.info.run_id, MLFLOW_PARENT_RUN_ID, parent.info.run_id)


def has_sweep(experiment: str, identity: str) -> bool:
    """Return whether MLflow has the parent run of the sweep with this id."""
    return find_run(connect(), experiment, identity) is not None


def open_sweep(out: Path, experiment: str, identity: str) -> None:
    client = connect()
    with sending(out):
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
    """A trial is the identities of its runs: each goes beneath the one before."""
    client = connect()
    with sending(out):
        sweep = find_or_create_run(client, experiment, identity, folder_label(out))
        for identities in trials:
            above = sweep
            for run in filter(None, (find_run(client, experiment, each) for each in identities)):
                put_beneath(client, run, above)
                above = run
        for key, text in {**tags, FOLDER_TAG: str(out.absolute())}.items():
            client.set_tag(sweep.info.run_id, key, text)
        for key, value in metrics.items():
            if sweep.data.metrics.get(key) != value:
                client.log_metric(sweep.info.run_id, key, value)
        for file in files:
            files_of(client, sweep).log_artifact(str(file))
        if status != "RUNNING":
            client.set_terminated(sweep.info.run_id, status)
        write_receipt(out / RESULT_RECEIPT)
