"""Asking the registry, with the same few requests however many versions it holds."""

import json
import re
import tempfile
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import ViewType
from mlflow.entities.model_registry import RegisteredModel
from mlflow.exceptions import MlflowException

from srdbm_dist.errors import UserError
from srdbm_dist.tracking.artifacts import FOLDER, MODEL_ARTEFACT, files_of, names_in
from srdbm_dist.tracking.client import connect, every_page, explained
from srdbm_dist.tracking.registry.versions import Params, Version, described, runs_to_ask
from srdbm_dist.tracking.tags import FOLDER_TAG, WEIGHTS_TAG

PAGE = 1000
_RUNS_PER_REQUEST = 100  # their ids go into one filter, whose length MLflow limits
_MOST_NAMED = 20
_REFERENCE = re.compile(
    r"(?:models:/)?(?P<name>[^/@]+)(?:/(?P<version>\d+|latest)|@(?P<alias>.+))?"
)


def _asking() -> AbstractContextManager[None]:
    return explained(UserError, "Check MLFLOW_TRACKING_URI, and that the server is up.")


def _models(client: MlflowClient, name: str | None) -> list[RegisteredModel]:
    if name is None:
        return every_page(client.search_registered_models, max_results=PAGE)
    try:
        return [client.get_registered_model(name)]
    except MlflowException as error:
        if error.error_code != "RESOURCE_DOES_NOT_EXIST":
            raise
        known = ", ".join(model.name for model in _models(client, None)) or "none"
        raise UserError(f"No model is registered as {name}. Registered: {known}.") from None


def _params_of(client: MlflowClient, run_ids: Collection[str]) -> Params:
    ids, params = sorted(filter(str.isalnum, run_ids)), {}
    experiments = every_page(client.search_experiments, view_type=ViewType.ALL) if ids else []
    for start in range(0, len(ids), _RUNS_PER_REQUEST):
        quoted = ", ".join(f"'{each}'" for each in ids[start : start + _RUNS_PER_REQUEST])
        where = [experiment.experiment_id for experiment in experiments]
        for run in client.search_runs(where, f"attributes.run_id IN ({quoted})", ViewType.ALL):
            params[run.info.run_id] = run.data.params
    return params


def list_versions(name: str | None = None) -> list[Version]:
    """By name, then number."""
    with _asking():
        client, aliases = connect(create=False), defaultdict(list)
        for model in _models(client, name):
            for alias, number in sorted(model.aliases.items()):
                aliases[model.name, int(number)].append(alias)
        quoted = f'"{name}"' if "'" in (name or "") else f"'{name}'"
        found = every_page(
            client.search_model_versions,
            filter_string=name and f"name = {quoted}",
            max_results=PAGE,
            order_by=["name ASC", "version_number ASC"],  # which holds while others write
        )
        params = _params_of(client, {run for version in found for run in runs_to_ask(version)})
    versions = (described(v, aliases[v.name, int(v.version)], params) for v in found)
    return sorted(versions, key=lambda version: (version.name, version.number))


def find_version(reference: str) -> Version:
    """`NAME/3`, `NAME@ALIAS`, or `NAME` for the latest; `models:/` before them is optional."""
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
    named = [v for v in versions[:-_MOST_NAMED] if v.aliases] + versions[-_MOST_NAMED:]
    known = ", ".join("@".join([str(v.number), *v.aliases]) for v in named) or "none"
    raise UserError(
        f"{reference} is not in the registry. Versions{' include' * (named != versions)}: {known}. "
        "`srdbm models promote` sets aliases."
    )


def with_its_run(version: Version) -> Version:
    """Adds what the training run knows, unless that run is in another MLflow."""
    with _asking(), suppress(MlflowException):
        run = connect().get_run(version.run_id or "").data
        facts = {key: run.tags[key] for key in ("code_version", FOLDER_TAG) if key in run.tags}
        settings = {key: _typed(text) for key, text in sorted(run.params.items())}
        return replace(version, facts=version.facts | facts, settings=settings)
    return version


def _typed(text: str) -> Any:
    with suppress(ValueError):
        return json.loads(text, parse_constant=str)
    return text


def set_alias(version: Version, alias: str) -> None:
    with explained(UserError, "An alias is made of letters, digits, - and _, and is not `latest`."):
        connect().set_registered_model_alias(version.name, alias, str(version.number))


def delete_alias(name: str, alias: str) -> None:
    with _asking():
        connect().delete_registered_model_alias(name, alias)


@contextmanager
def downloaded(version: Version) -> Iterator[Path]:
    """Yields a temporary copy of a registered model's folder."""
    if WEIGHTS_TAG not in version.facts or version.run_id is None:
        raise UserError(f"{version.uri} was not registered by srdbm. See `srdbm models list`.")
    with tempfile.TemporaryDirectory() as folder:
        with _asking():
            client = connect()
            files = files_of(client, run := client.get_run(version.run_id))
            if MODEL_ARTEFACT not in names_in(files):
                raise UserError(
                    f"The files of {version.uri} are missing from {run.info.artifact_uri}. Copy "
                    f"{FOLDER} along with the database, or `srdbm sync` the model's RUN."
                )
            copy = files.download_artifacts(f"{MODEL_ARTEFACT}/data/model", folder)
        yield Path(copy)
