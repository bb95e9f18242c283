"""Logging evaluations and other finished results to MLflow, and tagging models with scores."""

import tempfile
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, RunTag, ViewType
from mlflow.entities import Run as MlflowRun
from mlflow.entities.model_registry import ModelVersion

from srdbm_dist.tracking.artifacts import artifact_repository, list_artifact_names
from srdbm_dist.tracking.client import connect, fetch_all_pages, find_or_create_run, search_all_runs
from srdbm_dist.tracking.lineage import describe_evaluation
from srdbm_dist.tracking.receipts import RESULT_RECEIPT, sending_lock, write_receipt
from srdbm_dist.tracking.tags import RUN_TAG, WEIGHTS_TAG, evaluation_tags, mean_scores
from srdbm_dist.utils.files import folder_label, json_digest, read_json

_SUMMARY = "summary.json"


def log_result(
    client: MlflowClient,
    experiment: str,
    name: str,
    params: Mapping[str, Any],
    metrics: Iterable[tuple[str, float, int]],
    files: Iterable[Path],
    tags: Mapping[str, str] | None = None,
) -> str:
    """Log a finished result, such as an evaluation, as an MLflow run, and return the run's id.

    There is one MLflow run for each distinct `params`, so a repeated call sends only what is
    missing.

    Args:
        client: The MLflow client.
        experiment: The name of the experiment.
        name: The display name to give a new run.
        params: The settings that identify the result, which are logged as parameters.
        metrics: The values to log, each as (key, value, step).
        files: The files to upload.
        tags: The tags to set on the run.
    """
    run = _log_values(client, experiment, name, params, metrics, tags)
    _upload_and_finish(client, run, files)
    return run.info.run_id


def _log_values(
    client: MlflowClient,
    experiment: str,
    name: str,
    params: Mapping[str, Any],
    metrics: Iterable[tuple[str, float, int]],
    tags: Mapping[str, str] | None,
) -> MlflowRun:
    """Find or create a result's MLflow run, log all but its files, and return the run."""
    run = find_or_create_run(client, experiment, json_digest(params), name)
    if run.info.status != "FINISHED":
        now = round(1000 * time.time())
        client.log_batch(
            run.info.run_id,
            [
                Metric(key, value, now, step)
                for key, value, step in metrics
                if key not in run.data.metrics
            ],
            [Param(key, str(value)) for key, value in params.items()],
            [RunTag(key, value) for key, value in (tags or {}).items()],
        )
    return run


def _upload_and_finish(client: MlflowClient, run: MlflowRun, files: Iterable[Path]) -> None:
    """Upload the files that a result's MLflow run lacks, and finish the run even if that fails."""
    is_finished = run.info.status == "FINISHED"
    try:
        artefacts = artifact_repository(client, run)
        uploaded = list_artifact_names(artefacts) if is_finished else set()
        for file in files:
            if file.name not in uploaded:
                artefacts.log_artifact(str(file))
    finally:
        if not is_finished:
            client.set_terminated(run.info.run_id)


def log_evaluation(folder: Path) -> None:
    """Log an evaluation folder to MLflow, and tag its model's registered versions with scores."""
    summary, client = read_json(folder / _SUMMARY), connect()
    with sending_lock(folder):
        run = _log_values(
            client,
            summary["experiment"],
            folder_label(folder),
            summary["settings"] | _label_and_group_params(summary),
            [(name, mean, 0) for name, mean in mean_scores(summary).items() if mean is not None],
            summary.get("tags"),
        )
        describe_evaluation(client, run, summary)
        files = [folder / name for name in (_SUMMARY, "patients.csv", "report.html")]
        files += [folder / f"{name}.csv" for name in ("regions", "groups") if name in summary]
        try:
            _upload_and_finish(client, run, files)
        finally:  # a version that is registered after this finds the scores in the uploaded files
            _tag_versions_with_scores(client, summary, run.info.run_id)
    write_receipt(folder / RESULT_RECEIPT)


def _label_and_group_params(summary: Mapping[str, Any]) -> dict[str, str]:
    """Return hashes of an evaluation's labels and groups, so that corrected ones get a new run."""
    inputs = {"regions": "labels_digest", "groups": "of_scan"}
    return {
        name: json_digest(summary[name][key]) for name, key in inputs.items() if name in summary
    }


def attach_evaluations(client: MlflowClient, weights_sha256: str) -> None:
    """Tag a model's registered versions with the scores of all its evaluations already in MLflow.

    In this way a version gets the scores from evaluations that ran before it was registered.

    Args:
        client: The MLflow client.
        weights_sha256: The checksum of the model's weights, by which its evaluations are found.
    """
    query = f"params.model = '{weights_sha256}' and attributes.status = 'FINISHED'"
    for run in search_all_runs(client, query, ViewType.ACTIVE_ONLY):
        if _SUMMARY in list_artifact_names(artefacts := artifact_repository(client, run)):
            with tempfile.TemporaryDirectory() as folder:
                summary = read_json(Path(artefacts.download_artifacts(_SUMMARY, folder)))
            _tag_versions_with_scores(client, summary, run.info.run_id)


def _tag_versions_with_scores(
    client: MlflowClient, summary: Mapping[str, Any], run_id: str
) -> None:
    """Tag every registered version of an evaluated model with the scores in a summary.

    The weights must match too, because a run's checkpoints are models with the same run id.
    """
    if summary["run_id"] is not None:
        query = f"tags.`{RUN_TAG}` = '{summary['run_id']}'"
        for version in fetch_all_pages(client.search_model_versions, filter_string=query):
            if version.tags.get(WEIGHTS_TAG) == summary["settings"]["model"]:
                update_tags(client, version, evaluation_tags(summary, run_id, version.tags))


def update_tags(client: MlflowClient, version: ModelVersion, tags: Mapping[str, str]) -> None:
    """Set tags on a registered model version, sending only those that are new or have changed."""
    for key, value in tags.items():
        if version.tags.get(key) != value:
            client.set_model_version_tag(version.name, version.version, key, value)
