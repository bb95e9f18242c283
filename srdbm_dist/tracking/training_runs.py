"""Copying a training run's settings, metrics, sample images and model from its folder to MLflow.

Every update sends only what MLflow lacks, so an update can be repeated safely.
"""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mlflow.entities import Metric, Param, RunTag
from mlflow.entities import Run as MlflowRun
from mlflow.exceptions import MlflowException

from srdbm_dist.config.resume_keys import RUN_SECTIONS, settings_that_affect_results
from srdbm_dist.models.card import ModelCard
from srdbm_dist.models.description import describe_model
from srdbm_dist.tracking.artifacts import MODEL_ARTEFACT, artifact_repository, list_artifact_names
from srdbm_dist.tracking.client import (
    USER_TAG,
    connect,
    fetch_all_pages,
    find_or_create_run,
    find_run,
)
from srdbm_dist.tracking.lineage import link_evaluations, log_training_data, origin_tags
from srdbm_dist.tracking.pyfunc_packaging import save_pyfunc
from srdbm_dist.tracking.results import attach_evaluations, update_tags
from srdbm_dist.tracking.run_folder import MARKER, RunFolder
from srdbm_dist.tracking.sweeps import nest_run
from srdbm_dist.tracking.tags import DELETED_PREFIX, FOLDER_TAG, WEIGHTS_TAG, version_tags
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import folder_label

_METRICS_PER_CALL = 1000


class RunUploader:
    """An uploader that keeps one MLflow run up to date with a training run's folder.

    Creating an uploader finds or creates the MLflow run, logs the settings and tags, and asks
    MLflow which metrics have arrived. If sending metrics or a status fails, create a new uploader,
    so that MLflow is asked again. Only `send_images` and `send_model` use the artefact store, which
    can fail on its own.
    """

    def __init__(self, run: RunFolder) -> None:
        self._run, self._client = run, connect()
        config, metadata = run.config(), run.read_metadata()
        name = folder_label(run.path)
        origin = origin_tags(metadata)
        experiment, user = config.tracking.experiment, origin.get(USER_TAG)
        remote = find_or_create_run(self._client, experiment, metadata["id"], name, user)
        if weights := self._weights_unlike(remote):
            own_id = f"{metadata['id']}-{weights[:12]}"
            remote = find_or_create_run(self._client, experiment, own_id, name, user)
        self._remote, self._id = remote, remote.info.run_id

        settings = settings_that_affect_results(config, *RUN_SECTIONS)
        params = [
            Param(key, value if isinstance(value, str) else json.dumps(value))
            for key, value in settings.items()
            if key not in remote.data.params
        ]
        tag_values = metadata.get("tags", {}) | origin | {FOLDER_TAG: run.path.absolute()}
        if parent := metadata.get("parent"):
            tag_values["parent"] = parent["label"]
        tags = [RunTag(key, str(value)) for key, value in tag_values.items()]
        self._client.log_batch(self._id, params=params, tags=tags)
        log_training_data(self._client, remote, metadata)
        link_evaluations(self._client, remote)
        # A trial never creates the sweep's run: trials that start together would each create one.
        if "sweep" in metadata:
            sweep = find_run(self._client, config.tracking.experiment, metadata["sweep"])
            nest_run(self._client, remote, sweep)

        self._offset = 0
        self._sent_steps = {
            key: {metric.step for metric in self._client.get_metric_history(self._id, key)}
            for key in remote.data.metrics
        }
        self._sent_images: set[str] | None = None
        self._status = remote.info.status

    def _weights_unlike(self, remote: MlflowRun) -> str | None:
        """Return the checksum of the run's final weights, if an MLflow run holds other weights.

        A copy of a run that was continued on another machine has its original's id. Its model then
        needs an MLflow run of its own, or it would be taken for the original's.
        """
        if not self._run.is_complete:
            return None
        own = ModelCard.read(self._run.model).weights_sha256
        return own if remote.data.tags.get(WEIGHTS_TAG, own) != own else None

    def holds_other_model(self) -> bool:
        """Return whether the MLflow run has received the model of another copy of the run."""
        return bool(self._weights_unlike(self._client.get_run(self._id)))

    def send_metrics(self) -> None:
        """Send the metrics that the run has logged since the last call."""
        rows, self._offset = self._run.read_metrics(self._offset)
        metrics = list(self._unsent_metrics(rows))
        for start in range(0, len(metrics), _METRICS_PER_CALL):
            self._client.log_batch(self._id, metrics[start : start + _METRICS_PER_CALL])

    def set_status(self, status: str) -> None:
        """Set the MLflow run's status, such as `RUNNING`, `FINISHED` or `KILLED`."""
        if status != self._status:
            if status in ("RUNNING", "SCHEDULED"):
                self._client.update_run(self._id, status)
            else:
                self._client.set_terminated(self._id, status)
            self._status = status

    def send_images(self) -> None:
        """Upload the sample images that MLflow lacks, and on the first call also `run.json`."""
        if self._sent_images is None:
            files = artifact_repository(self._client, self._remote)
            files.log_artifact(str(self._run.path / MARKER))
            self._sent_images = list_artifact_names(files, "samples")
        for image in sorted(self._run.samples.glob("step-*.png")):
            if image.name not in self._sent_images:
                artifact_repository(self._client, self._remote).log_artifact(str(image), "samples")
                self._sent_images.add(image.name)

    def _unsent_metrics(self, rows: list[dict[str, Any]]) -> Iterator[Metric]:
        """Yield the metrics in some log rows that MLflow lacked when this uploader was created.

        MLflow cannot delete a logged step, so a step that is repeated after a kill is not resent.
        """
        for row in rows:
            for key, value in row.items():
                is_metric = key not in ("step", "time") and value is not None
                if is_metric and row["step"] not in self._sent_steps.get(key, ()):
                    yield Metric(key, float(value), round(1000 * row["time"]), row["step"])

    def send_model(self) -> str | None:
        """Upload the trained model if MLflow lacks it, and register it if the run has a name.

        Returns:
            The URI of the registered version, or None if no name was given to register under, or
            if the version has been deleted.
        """
        card = ModelCard.read(self._run.model)
        files = artifact_repository(self._client, self._remote)
        is_tagged = WEIGHTS_TAG in self._remote.data.tags
        if not (is_tagged and MODEL_ARTEFACT in list_artifact_names(files)):
            with tempfile.TemporaryDirectory() as folder:
                save_pyfunc(self._run.model, Path(folder, MODEL_ARTEFACT))
                files.log_artifacts(folder)
            for record in ("config.yaml", MARKER):
                files.log_artifact(str(self._run.path / record))
            self._client.set_tag(self._id, WEIGHTS_TAG, card.weights_sha256)
        if not (name := self._run.read_metadata().get("register")):
            return None
        if (number := self._register(name, card)) is None:
            return None
        attach_evaluations(self._client, card.weights_sha256)
        return f"models:/{name}/{number}"

    def _register(self, name: str, card: ModelCard) -> str | None:
        """Register the run's model under a name, unless already done, and return the version.

        A version that `srdbm models delete` removed is not registered again, and gives None.
        """
        tags, description = version_tags(card), describe_model(card)
        if parent := self._run.read_metadata().get("parent"):
            tags["parent"] = parent["label"]  # the card does not name a folder
        query = f"run_id = '{self._id}'"
        for existing in fetch_all_pages(self._client.search_model_versions, filter_string=query):
            if existing.name == name:
                update_tags(self._client, existing, tags)
                if not existing.description:
                    self._client.update_model_version(name, existing.version, description)
                return str(existing.version)
        try:
            self._client.create_registered_model(name)
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise
            model_tags = self._client.get_registered_model(name).tags
            if deleted := model_tags.get(DELETED_PREFIX + card.run_id):
                log.warning(
                    "%s is not registered again, because models:/%s/%s was deleted. To register "
                    "it, give --register another name.",
                    *(self._run.path, name, deleted),
                )
                return None
        source = f"{self._remote.info.artifact_uri}/{MODEL_ARTEFACT}"
        created = self._client.create_model_version(
            name, source, self._id, tags, description=description
        )
        return str(created.version)
