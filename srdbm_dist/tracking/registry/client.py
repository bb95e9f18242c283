"""Requests to the MLflow model registry: finding, aliasing, deleting and downloading versions.

Versions are fetched in bulk, so a listing takes a few requests and not one per version.
"""

import json
import re
import tempfile
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mlflow import MlflowClient
from mlflow.entities import ViewType
from mlflow.entities.model_registry import RegisteredModel
from mlflow.exceptions import MlflowException

from srdbm_dist.config.loading import read_saved_config
from srdbm_dist.errors import UserError
from srdbm_dist.models.card import WEIGHTS, ModelCard
from srdbm_dist.models.verification import verify_model
from srdbm_dist.tracking.artifacts import (
    FOLDER,
    MODEL_ARTEFACT,
    artifact_repository,
    list_artifact_names,
)
from srdbm_dist.tracking.client import (
    SOURCE_TAG,
    USER_TAG,
    connect,
    explain_mlflow_errors,
    fetch_all_pages,
    search_all_runs,
)
from srdbm_dist.tracking.model_files import MODEL_FILES, add_training_record
from srdbm_dist.tracking.registry.versions import (
    Params,
    RegisteredVersion,
    parse_version,
    run_ids_for_missing_tags,
)
from srdbm_dist.tracking.tags import DELETED_PREFIX, FOLDER_TAG, RUN_TAG, WEIGHTS_TAG
from srdbm_dist.tracking.uris import sqlite_file, uris_by_variable
from srdbm_dist.utils.files import file_digest

if TYPE_CHECKING:
    from mlflow.store.artifact.artifact_repo import ArtifactRepository

PAGE = 1000  # results per request
_RUNS_PER_REQUEST = 100  # their ids go into one filter, whose length MLflow limits
_MAX_VERSIONS_LISTED = (
    20  # the newest versions that an error message lists, besides those with aliases
)
_REFERENCE = re.compile(
    r"(?:models:/)?(?P<name>[^/@]+)(?:/(?P<version>\d+|latest)|@(?P<alias>.+))?"
)


def _explain_registry_errors() -> AbstractContextManager[None]:
    """Return a context that turns a failed registry request into a `UserError` with the cure."""
    return explain_mlflow_errors(UserError, "Check MLFLOW_TRACKING_URI, and that the server is up.")


def _registered_models(client: MlflowClient, name: str | None) -> list[RegisteredModel]:
    """Return the registered model with a name, as a list, or all models if the name is None."""
    if name is None:
        return fetch_all_pages(client.search_registered_models, max_results=PAGE)
    try:
        return [client.get_registered_model(name)]
    except MlflowException as error:
        if error.error_code != "RESOURCE_DOES_NOT_EXIST":
            raise
        known = ", ".join(model.name for model in _registered_models(client, None)) or "none"
        raise UserError(f"No model is registered as {name}. Registered: {known}.") from None


def _fetch_run_params(client: MlflowClient, run_ids: Collection[str]) -> Params:
    """Fetch the logged parameters of MLflow runs in bulk, keyed by run id."""
    ids, params = sorted(filter(str.isalnum, run_ids)), {}
    for start in range(0, len(ids), _RUNS_PER_REQUEST):
        quoted = ", ".join(f"'{run_id}'" for run_id in ids[start : start + _RUNS_PER_REQUEST])
        for run in search_all_runs(client, f"attributes.run_id IN ({quoted})", ViewType.ALL):
            params[run.info.run_id] = run.data.params
    return params


def list_versions(name: str | None = None) -> list[RegisteredVersion]:
    """Fetch the versions of one registered model, or of all, sorted by name and version number.

    Raises:
        UserError: If no model has that name, or the registry is missing or cannot be reached.
    """
    with _explain_registry_errors():
        client, aliases = connect(create=False), defaultdict(list)
        for model in _registered_models(client, name):
            for alias, number in sorted(model.aliases.items()):
                aliases[model.name, int(number)].append(alias)
        quoted = f'"{name}"' if "'" in (name or "") else f"'{name}'"
        mlflow_versions = fetch_all_pages(
            client.search_model_versions,
            filter_string=f"name = {quoted}" if name else name,
            max_results=PAGE,
            # This order keeps the pages stable while other processes write to the registry.
            order_by=["name ASC", "version_number ASC"],
        )
        params = _fetch_run_params(
            client,
            {run for version in mlflow_versions for run in run_ids_for_missing_tags(version)},
        )
    versions = (parse_version(v, aliases[v.name, int(v.version)], params) for v in mlflow_versions)
    return sorted(versions, key=lambda version: (version.name, version.number))


def find_version(reference: str) -> RegisteredVersion:
    """Return the registered model version that a reference such as `NAME@ALIAS` names.

    Args:
        reference: `NAME/3`, `NAME@ALIAS`, or for the newest version `NAME`, `NAME/latest` or
            `NAME@latest`. A leading `models:/` is optional.

    Raises:
        UserError: If the reference is malformed, or the registry has no such version.
    """
    parsed = _REFERENCE.fullmatch(reference)
    if parsed is None:
        raise UserError(f"{reference} is not models:/NAME/VERSION or models:/NAME@ALIAS.")
    versions, alias = list_versions(parsed["name"]), parsed["alias"]
    for version in reversed(versions):
        if alias and alias.lower() != "latest":
            if alias in version.aliases:
                return version
        elif parsed["version"] in (None, "latest", str(version.number)):
            return version
    listed = [v for v in versions[:-_MAX_VERSIONS_LISTED] if v.aliases] + versions[
        -_MAX_VERSIONS_LISTED:
    ]
    known = ", ".join("@".join([str(v.number), *v.aliases]) for v in listed) or "none"
    heading = "Versions" if listed == versions else "Versions include"
    raise UserError(
        f"{reference} is not in the registry. {heading}: {known}. "
        "`srdbm models promote` sets aliases."
    )


def names_registered_model(reference: str) -> bool:
    """Return whether a text has the form of a version, and the registry has a model of its name.

    Raises:
        UserError: If the registry exists, but cannot be reached.
    """
    parsed = _REFERENCE.fullmatch(reference)
    databases = filter(None, map(sqlite_file, uris_by_variable().values()))
    if parsed is None or not all(database.exists() for database in databases):
        return False
    cure = f"Check MLFLOW_TRACKING_URI. If you mean the folder, write ./{reference}."
    with explain_mlflow_errors(UserError, cure):
        models = _registered_models(connect(create=False), None)
    return parsed["name"] in {model.name for model in models}


def add_run_details(version: RegisteredVersion) -> RegisteredVersion:
    """Return a model version with the settings and the origin of its training run added.

    The version is returned unchanged if the run cannot be fetched, as when it is in another MLflow.
    """
    with _explain_registry_errors(), suppress(MlflowException):
        run = connect().get_run(version.run_id or "").data
        names = {key: key for key in ("code_version", FOLDER_TAG, "hardware")}
        names |= {USER_TAG: "user", SOURCE_TAG: "source"}
        tags = {name: run.tags[key] for key, name in names.items() if key in run.tags}
        settings = {key: _parse_param(text) for key, text in sorted(run.params.items())}
        return replace(version, facts=version.facts | tags, settings=settings)
    return version


def _parse_param(text: str) -> Any:
    """Parse an MLflow parameter as JSON, or return the text unchanged if it is not JSON."""
    with suppress(ValueError):
        return json.loads(text, parse_constant=str)
    return text


def set_alias(version: RegisteredVersion, alias: str) -> None:
    """Point a registry alias at a model version, moving the alias from any other version."""
    with _explain_registry_errors():
        client = connect()
        try:
            client.set_registered_model_alias(version.name, alias, str(version.number))
        except MlflowException as error:
            if error.error_code != "INVALID_PARAMETER_VALUE":
                raise
            raise UserError(
                f"{alias!r} cannot be an alias. An alias is made of letters, digits, - and _, and "
                "is neither `latest` nor a version such as `v1`."
            ) from None


def delete_alias(name: str, alias: str) -> None:
    """Delete an alias of a registered model from the registry."""
    with _explain_registry_errors():
        connect().delete_registered_model_alias(name, alias)


def delete_version(version: RegisteredVersion) -> None:
    """Delete a version from the registry, and note there that its run is not to bring it back."""
    with _explain_registry_errors():
        client, number = connect(), str(version.number)
        if run_id := version.facts.get(RUN_TAG):  # first, in case this process is killed
            client.set_registered_model_tag(version.name, DELETED_PREFIX + run_id, number)
        client.delete_model_version(version.name, number)


@contextmanager
def download_with_settings(version: RegisteredVersion) -> Iterator[tuple[Path, ModelCard]]:
    """Download and verify a registered version, and look for its training settings, as a context.

    Yields:
        The temporary folder, and the card. If an earlier version of srdbm wrote the card, it is
        given the settings from the `config.yaml` of the MLflow run, if that file is there.

    Raises:
        UserError: If the version's files cannot be fetched, or are damaged.
    """
    with download_version(version) as folder:
        if file_digest(folder / WEIGHTS) != version.facts[WEIGHTS_TAG]:
            raise UserError(
                f"The weights of {version.uri} in MLflow are damaged. Use its RUN folder instead."
            )
        card = verify_model(folder)
        if not card.training:
            with _explain_registry_errors():
                client = connect()
                files = artifact_repository(client, client.get_run(version.run_id or ""))
                if "config.yaml" in list_artifact_names(files):
                    saved = Path(files.download_artifacts("config.yaml", str(folder)))
                    card = add_training_record(card, read_saved_config(saved), {})
        yield folder, card


@contextmanager
def download_version(version: RegisteredVersion) -> Iterator[Path]:
    """Download a registered model version to a temporary folder, for the length of a context.

    Yields:
        The folder, which holds the weights, the model card and any plugins' files.

    Raises:
        UserError: If srdbm did not register the version, or its files cannot be fetched.
    """
    if WEIGHTS_TAG not in version.facts or version.run_id is None:
        raise UserError(f"{version.uri} was not registered by srdbm. See `srdbm models list`.")
    with tempfile.TemporaryDirectory() as folder:
        with _explain_registry_errors():
            client = connect()
            files = artifact_repository(client, run := client.get_run(version.run_id))
            if MODEL_ARTEFACT not in list_artifact_names(files):
                raise UserError(
                    f"The files of {version.uri} are missing from {run.info.artifact_uri}. Copy "
                    f"{FOLDER} along with the database, or `srdbm sync` the model's RUN."
                )
            model = Path(folder, "model")
            _download_files(files, MODEL_FILES, model)
            _download_files(files, ModelCard.read(model).plugin_files, model)
        yield model


def _download_files(files: "ArtifactRepository", names: Iterable[str], model: Path) -> None:
    """Download some of a registered model's files into a model folder, under the same names."""
    for name in names:
        with tempfile.TemporaryDirectory(dir=model.parent) as folder:
            copy = files.download_artifacts(f"{MODEL_ARTEFACT}/data/model/{name}", folder)
            (model / name).parent.mkdir(parents=True, exist_ok=True)
            Path(copy).rename(model / name)
