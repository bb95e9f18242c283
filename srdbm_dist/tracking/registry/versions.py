"""A registered version and its scores, as read from its tags."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any

from mlflow.entities.model_registry import ModelVersion

from srdbm_dist.config import load_config
from srdbm_dist.config.method_specs import describe, named
from srdbm_dist.tracking.tags import EVALUATION_PREFIX, LABEL_TAG, WEIGHTS_TAG, cohort_id

Params = Mapping[str, Mapping[str, str]]  # of MLflow runs, by their ids

_NOT_METRICS = ("cohort", "store", "fold", "sampling", "seen_scans", "subjects", "run_id")


@dataclass(frozen=True)
class Cohort:
    """Scores with one `id` are of the same slices of the same subjects, and can be compared."""

    id: str
    split: str
    store: str | None
    fold: str | None
    subjects: int

    def __str__(self) -> str:
        where = f" of {self.store}" if self.store else ""
        fold = f", {self.fold}" if self.fold else ""
        return f"{self.split}{where}{fold} ({self.id})"


@dataclass(frozen=True)
class Score:
    """`sampling` holds the overrides that it took, and `seen_scans` counts those trained on."""

    cohort: Cohort
    metrics: dict[str, float]
    sampling: list[str]
    seen_scans: int


@dataclass(frozen=True)
class Version:
    """`facts` are its tags. Only a look-up of one version fills `settings`."""

    name: str
    number: int
    aliases: list[str]
    created: datetime
    run_id: str | None
    facts: dict[str, str]
    scores: list[Score]
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def uri(self) -> str:
        return f"models:/{self.name}/{self.number}"

    def as_json(self) -> dict[str, Any]:
        facts = {key.removeprefix("srdbm."): value for key, value in self.facts.items()}
        own = {
            "uri": self.uri,
            "name": self.name,
            "version": self.number,
            "aliases": self.aliases,
            "created": self.created.astimezone().isoformat(timespec="seconds"),
            "mlflow_run": self.run_id,
        }
        more: dict[str, Any] = {"scores": [asdict(score) for score in self.scores]}
        if self.settings:
            more["settings"] = self.settings
        if facts.get("steps", "").isdecimal():
            more["steps"] = int(facts["steps"])
        return own | facts | own | more  # a user's own tag replaces nothing


def runs_to_ask(version: ModelVersion) -> Iterator[str]:
    """Format 1 wrote fewer tags. The parameters of these runs make up for them."""
    tags = version.tags
    if WEIGHTS_TAG in tags and LABEL_TAG not in tags and version.run_id:
        yield version.run_id
    for key, value in tags.items():
        is_run = key.startswith(EVALUATION_PREFIX) and key.endswith(".run_id")
        if is_run and key.removesuffix("run_id") + "cohort" not in tags:
            yield value


def described(version: ModelVersion, aliases: list[str], params: Params) -> Version:
    facts: dict[str, str] = {}
    evaluations: dict[str, dict[str, str]] = defaultdict(dict)
    for key, value in sorted(version.tags.items()):
        if key.startswith(EVALUATION_PREFIX):
            label, _, measure = key.removeprefix(EVALUATION_PREFIX).rpartition(".")
            evaluations[label][measure] = value
        else:
            facts[key] = value
    if WEIGHTS_TAG in facts:
        name = facts["method_name"] = facts.get("method", "")
        facts["method"] = facts.pop(LABEL_TAG, "") or _label(name, params.get(version.run_id or ""))
    scores = (_score(label, tags, params) for label, tags in evaluations.items())
    return Version(
        version.name,
        int(version.version),
        aliases,
        datetime.fromtimestamp(version.creation_timestamp / 1000),
        version.run_id,
        facts,
        [score for score in scores if score.metrics],
    )


def _label(name: str, params: Mapping[str, str] | None) -> str:
    """The run's settings say which model of this name it is."""
    candidates = named(name)
    if len(candidates) > 1 and params:
        with suppress(KeyError):
            keys = ("method.name", "network.kind", "method.terminal_share")
            return describe(load_config(None, [f"{key}={params[key]}" for key in keys])).label
    return candidates[0].label if len(candidates) == 1 else name


def _score(label: str, tags: dict[str, str], params: Params) -> Score:
    split, _, digest = label.partition("-")
    settings = params.get(tags.get("run_id", ""))
    # A cohort that cannot be known is like no other.
    identity = tags.get("cohort") or (cohort_id(settings) if settings else digest)
    metrics = {name: _number(text) for name, text in tags.items() if name not in _NOT_METRICS}
    return Score(
        Cohort(identity, split, tags.get("store"), tags.get("fold"), int(tags.get("subjects", 0))),
        {name: value for name, value in metrics.items() if math.isfinite(value)},
        tags.get("sampling", "").split(),
        int(tags.get("seen_scans", 0)),
    )


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
