"""Recording evaluations and other finished results."""

import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Param

from srdbm_dist.files import folder_label, json_digest, read_json
from srdbm_dist.tracking.client import connect, find_or_create_run

EVALUATION_PREFIX = "eval."


def log_result(
    client: MlflowClient,
    experiment: str,
    name: str,
    params: Mapping[str, Any],
    metrics: Iterable[tuple[str, float, int]],
    files: Iterable[Path],
) -> str:
    """One MLflow run for each distinct `params`. `metrics` are (key, value, step)."""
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
        )
        for file in files:
            client.log_artifact(run.info.run_id, str(file))
        client.set_terminated(run.info.run_id)
    return run.info.run_id


def log_evaluation(folder: Path) -> None:
    """Logs an EVAL folder, and attaches it to every registered version of its model."""
    summary = read_json(folder / "summary.json")
    client, settings = connect(), summary["settings"]
    means = {name: spread["mean"] for name, spread in summary["metrics"].items()}
    run_id = log_result(
        client,
        summary["experiment"],
        folder_label(folder),
        settings,
        [(name, mean, 0) for name, mean in means.items() if mean is not None],
        [folder / name for name in ("summary.json", "patients.csv", "report.html")],
    )
    if summary["run_id"] is None:
        return
    # Each evaluation has its own tags, so one on another cohort replaces nothing.
    prefix = f"{EVALUATION_PREFIX}{settings['eval.split']}-{json_digest(settings)[:6]}."
    facts = means | {"subjects": summary["subjects"], "run_id": run_id}
    for version in client.search_model_versions(f"tags.`srdbm.run` = '{summary['run_id']}'"):
        for name, value in facts.items():
            client.set_model_version_tag(version.name, version.version, prefix + name, value)
