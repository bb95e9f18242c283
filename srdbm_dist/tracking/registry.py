"""Looking models up in the registry."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities.model_registry import ModelVersion
from mlflow.exceptions import MlflowException

from srdbm_dist.catalogue import describe, named
from srdbm_dist.config import load_config
from srdbm_dist.errors import UserError
from srdbm_dist.tracking.artefacts import FOLDER, files_of, names_in
from srdbm_dist.tracking.client import connect, explained
from srdbm_dist.tracking.results import EVALUATION_PREFIX
from srdbm_dist.tracking.runs import LABEL_TAG, MODEL_ARTEFACT, WEIGHTS_TAG

_REFERENCE = re.compile(
    r"(?:models:/)?(?P<name>[^/@]+)(?:/(?P<version>\d+|latest)|@(?P<alias>.+))?"
)


@dataclass(frozen=True)
class Version:
    name: str
    number: int
    aliases: list[str]
    created: datetime
    run_id: str | None
    facts: dict[str, str]
    evaluations: dict[str, dict[str, str]]

    @property
    def uri(self) -> str:
        return f"models:/{self.name}/{self.number}"


def _asking() -> AbstractContextManager[None]:
    return explained(UserError, "Check MLFLOW_TRACKING_URI, and that the server is up.")


def _versions_of(client: MlflowClient, name: str) -> list[Version]:
    try:
        aliases = client.get_registered_model(name).aliases
    except MlflowException as error:
        if error.error_code != "RESOURCE_DOES_NOT_EXIST":
            raise
        known = ", ".join(model.name for model in client.search_registered_models()) or "none"
        raise UserError(f"No model is registered as {name}. Registered: {known}.") from None
    quoted = f'"{name}"' if "'" in name else f"'{name}'"
    found = [
        _described(client, v, aliases) for v in client.search_model_versions(f"name = {quoted}")
    ]
    return sorted(found, key=lambda version: version.number)


def _label(client: MlflowClient, run_id: str | None, name: str) -> str:
    """Of a version without that tag. Its run's settings say which model of this name it is."""
    candidates = named(name)
    if len(candidates) > 1:
        with suppress(MlflowException, KeyError):
            params = client.get_run(run_id or "").data.params
            keys = ("method.name", "network.kind", "method.terminal_share")
            return describe(load_config(None, [f"{key}={params[key]}" for key in keys])).label
    return candidates[0].label if len(candidates) == 1 else name


def _described(client: MlflowClient, version: ModelVersion, aliases: dict[str, str]) -> Version:
    facts: dict[str, str] = {}
    evaluations: dict[str, dict[str, str]] = {}
    for key, value in sorted(version.tags.items()):
        if key.startswith(EVALUATION_PREFIX):
            label, _, measure = key.removeprefix(EVALUATION_PREFIX).rpartition(".")
            evaluations.setdefault(label, {})[measure] = value
        else:
            facts[key] = value
    if WEIGHTS_TAG in facts:
        facts["method"] = facts.pop(LABEL_TAG, "") or _label(
            client, version.run_id, facts["method"]
        )
    return Version(
        version.name,
        int(version.version),
        sorted(alias for alias, number in aliases.items() if str(number) == str(version.version)),
        datetime.fromtimestamp(version.creation_timestamp / 1000),
        version.run_id,
        facts,
        evaluations,
    )


def list_versions(name: str | None = None) -> list[Version]:
    with _asking():
        client = connect(create=False)
        names = (
            [name]
            if name
            else [model.name for model in client.search_registered_models(max_results=1000)]
        )
        return [version for each in names for version in _versions_of(client, each)]


def find_version(reference: str) -> Version:
    """`NAME/3`, `NAME@ALIAS`, or `NAME` for the latest; `models:/` before them is optional."""
    parsed = _REFERENCE.fullmatch(reference)
    if parsed is None:
        raise UserError(f"{reference} is not models:/NAME/VERSION or models:/NAME@ALIAS.")
    versions = list_versions(parsed["name"])
    for version in reversed(versions):
        if parsed["alias"]:
            if parsed["alias"] in version.aliases:
                return version
        elif parsed["version"] in (None, "latest", str(version.number)):
            return version
    known = ", ".join("@".join([str(v.number), *v.aliases]) for v in versions) or "none"
    raise UserError(
        f"{reference} is not in the registry. Versions: {known}. "
        "`srdbm models promote` sets aliases."
    )


def set_alias(reference: str, alias: str) -> Version:
    version = find_version(reference)
    with explained(UserError, "An alias is made of letters, digits, - and _, and is not `latest`."):
        connect().set_registered_model_alias(version.name, alias, str(version.number))
    return version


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
