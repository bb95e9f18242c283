"""Filling in where an MLflow run came from: its user, source, data sets and training run.

Only what a run lacks is sent, so these functions also complete the runs of earlier versions.
"""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, InputTag, RunTag, ViewType
from mlflow.entities import Run as MlflowRun
from mlflow.exceptions import MlflowException

from srdbm_dist.tracking.client import ID_TAG, SOURCE_TAG, USER_TAG, search_all_runs
from srdbm_dist.tracking.sweeps import PARENT_TAG
from srdbm_dist.tracking.tags import RUN_TAG, cohort_id
from srdbm_dist.utils.files import folder_label

TRAINING_RUN_TAG = "training_run_id"  # on an evaluation, MLflow's id of the model's training run
_CONTEXTS = {"train": "training", "val": "validation", "test": "testing"}


def origin_tags(metadata: Mapping[str, Any]) -> dict[str, str]:
    """Return the tags for a training run's user, command, code, libraries and hardware.

    Args:
        metadata: The content of the run's `run.json`. What it lacks gets no tag.
    """
    tags = _commit_tag(metadata.get("tags", {}).get("code_version", ""))
    if commands := metadata.get("commands"):
        first = commands[0]
        # MLflow refuses a longer tag. The artefact run.json has the whole command.
        tags |= {USER_TAG: first["user"], SOURCE_TAG: first["command"][:5000]}
    if environments := metadata.get("environments"):
        latest = environments[-1]
        tags["hardware"] = latest["hardware"]
        tags |= {f"library.{name}": version for name, version in latest["libraries"].items()}
    return tags


def _commit_tag(code_version: str) -> dict[str, str]:
    """Return MLflow's tag for the git commit, if a version of the code names one."""
    commit = re.search(r"[+g]([0-9a-f]{7,40})(-dirty)?$", code_version)
    return {"mlflow.source.git.commit": commit[1]} if commit else {}


def log_training_data(client: MlflowClient, run: MlflowRun, metadata: Mapping[str, Any]) -> None:
    """Log a run's training and validation scans as MLflow data sets, from its `run.json`.

    Each has the id of the cohort that an evaluation of all its slices would have.
    """
    fingerprints = metadata.get("fingerprints") or {"train": metadata.get("training_fingerprint")}
    store = " + ".join(folder_label(Path(path)) for path in metadata.get("stores", ()))
    for split in ("train", "val"):
        if fingerprint := fingerprints.get(split):
            cohort = cohort_id({"scans": fingerprint, "eval.slice_stride": 1})
            subjects = len(metadata.get("subjects", {}).get(split, ()))
            _log_dataset(client, run, _CONTEXTS[split], split, store, cohort, subjects)


def describe_evaluation(client: MlflowClient, run: MlflowRun, summary: Mapping[str, Any]) -> None:
    """Give an evaluation's MLflow run its cohort, and link it to its model's training run."""
    settings = summary["settings"]
    cohort, split = cohort_id(settings), settings["eval.split"]
    tags = {"cohort": cohort, **_commit_tag(summary.get("code_version", ""))}
    if summary["run_id"]:
        tags[RUN_TAG] = summary["run_id"]
    _set_tags(client, run, tags)
    _log_dataset(
        client, run, "evaluation", split, summary.get("store"), cohort, summary["subjects"]
    )
    if TRAINING_RUN_TAG not in run.data.tags:
        for training in _find_tagged(client, ID_TAG, summary["run_id"])[:1]:
            _link(client, run, training)


def link_evaluations(client: MlflowClient, training: MlflowRun) -> None:
    """Link to a training run those evaluations of its models that reached MLflow before it did."""
    for evaluation in _find_tagged(client, RUN_TAG, training.data.tags[ID_TAG]):
        if TRAINING_RUN_TAG not in evaluation.data.tags:
            _link(client, evaluation, training)


def _find_tagged(client: MlflowClient, tag: str, run_id: str | None) -> list[MlflowRun]:
    """Return the active MLflow runs, of any experiment, in which a tag holds an srdbm run's id."""
    if not (run_id and run_id.isalnum()):
        return []
    return search_all_runs(client, f"tags.`{tag}` = '{run_id}'", ViewType.ACTIVE_ONLY)


def _link(client: MlflowClient, evaluation: MlflowRun, training: MlflowRun) -> None:
    """Tag an evaluation with its training run, and nest it there if they share an experiment."""
    tags = {TRAINING_RUN_TAG: training.info.run_id}
    is_beside = evaluation.info.experiment_id == training.info.experiment_id
    if is_beside and PARENT_TAG not in evaluation.data.tags:
        tags[PARENT_TAG] = training.info.run_id
    try:
        _set_tags(client, evaluation, tags)
    except MlflowException as error:  # another user's evaluation must not keep a run out of MLflow
        if error.error_code != "PERMISSION_DENIED":
            raise


def _set_tags(client: MlflowClient, run: MlflowRun, tags: Mapping[str, str]) -> None:
    """Set those of some tags that an MLflow run lacks."""
    if missing := [RunTag(key, text) for key, text in tags.items() if key not in run.data.tags]:
        client.log_batch(run.info.run_id, tags=missing)


def _log_dataset(
    client: MlflowClient,
    run: MlflowRun,
    context: str,
    split: str,
    store: str | None,
    cohort: str,
    subjects: int,
) -> None:
    """Log one split of a store as an input of an MLflow run, with the cohort's id as its digest."""
    logged = run.inputs.dataset_inputs if run.inputs else []
    if cohort not in {each.dataset.digest for each in logged}:
        dataset = Dataset(
            name=f"{split} of {store}"[:500] if store else split,  # as `srdbm models` names it
            digest=cohort,
            source_type="local",
            source=json.dumps({"uri": store or ""}),
            profile=json.dumps({"subjects": subjects}) if subjects else None,
        )
        tags = [InputTag("mlflow.data.context", context)]
        client.log_inputs(run.info.run_id, [DatasetInput(dataset, tags)])
