"""Registered model versions and their evaluation scores, as parsed from MLflow's tags."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any

from mlflow.entities.model_registry import ModelVersion

from srdbm_dist.config import load_config
from srdbm_dist.config.method_specs import family_members, get_method_spec
from srdbm_dist.metrics.definitions import METRICS, Metric
from srdbm_dist.metrics.recorded_metrics import EXTRA_METRICS, recorded_metric
from srdbm_dist.tracking.tags import EVALUATION_PREFIX, LABEL_TAG, WEIGHTS_TAG, cohort_id

Params = Mapping[str, Mapping[str, str]]  # the logged parameters of MLflow runs, by run id

_NOT_METRICS = ("cohort", "store", "fold", "sampling", "seen_scans", "subjects", "run_id")


@dataclass(frozen=True)
class Cohort:
    """The data on which a model was scored: the same slices of the same scans, degraded alike.

    Attributes:
        id: A short hash of the data. Scores can be compared only if their cohorts share this id.
        split: `train`, `val` or `test`.
        store: The name of the store (the prepared data set), if it was recorded.
        fold: The cross-validation fold as text, if there was one.
        subjects: The number of subjects that were scored.
    """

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
    """The mean scores of one evaluation of a registered model version.

    Attributes:
        cohort: The data on which the version was scored.
        metrics: The mean of each metric by name, such as `psnr` in dB.
        sampling: The sampling settings that differed from the model's defaults, as overrides such
            as `sample.steps=10`. Empty if the defaults were used.
        seen_scans: The number of scored scans that the model or an ancestor was trained on.
        extra_metrics: The `label`, `higher_is_better` and `code` (a hash) of each metric that is
            from a plugin, by name.
    """

    cohort: Cohort
    metrics: dict[str, float]
    sampling: list[str]
    seen_scans: int
    extra_metrics: dict[str, dict[str, Any]] = field(default_factory=dict)

    def definition(self, name: str) -> Metric:
        """Return the label, direction and format of a built-in metric, or of an extra metric.

        Args:
            name: A key of `extra_metrics`, or the name of a built-in metric.

        Returns:
            The metric's entry in the table of metrics. No plugin is run.
        """
        return METRICS.get(name) or recorded_metric(name, self.extra_metrics[name])


@dataclass(frozen=True)
class RegisteredVersion:
    """One version of a model in the MLflow registry, with its tags and evaluation scores.

    Attributes:
        name: The name of the registered model.
        number: The version number, counted from 1.
        aliases: The aliases that point at this version, such as `champion`.
        created: When the version was registered, in local time.
        run_id: The id of the MLflow run that trained the model, if it is known.
        facts: The version's tags other than its scores, such as `spacing` and `steps`. Two keys
            differ from the tags in MLflow: here, `method` holds the method's label, and
            `method_name` holds the value of `method.name`.
        scores: One entry per evaluation.
        settings: The training settings by dotted key. Only `find_model` fills them in.
        description: The text that MLflow shows for the version, which may be empty.
    """

    name: str
    number: int
    aliases: list[str]
    created: datetime
    run_id: str | None
    facts: dict[str, str]
    scores: list[Score]
    settings: dict[str, Any] = field(default_factory=dict)
    description: str = ""

    @property
    def uri(self) -> str:
        """The URI of this exact version, `models:/NAME/NUMBER`, which `load_model` accepts."""
        return f"models:/{self.name}/{self.number}"

    def as_json(self) -> dict[str, Any]:
        """Return the version as the JSON-serialisable dictionary that `srdbm models --json` prints.

        Returns:
            The version's URI, name, number, aliases, creation time, MLflow run, tags and scores,
            and its settings if they were fetched.
        """
        tags = {key.removeprefix("srdbm."): value for key, value in self.facts.items()}
        core = {
            "uri": self.uri,
            "name": self.name,
            "version": self.number,
            "aliases": self.aliases,
            "created": self.created.astimezone().isoformat(timespec="seconds"),
            "mlflow_run": self.run_id,
        }
        extra: dict[str, Any] = {"scores": [asdict(score) for score in self.scores]}
        if self.description:
            extra["description"] = self.description
        if self.settings:
            extra["settings"] = self.settings
        if tags.get("steps", "").isdecimal():
            extra["steps"] = int(tags["steps"])
        # `core` is merged twice so that its keys come first, and no user's tag can replace them.
        return core | tags | core | extra


def run_ids_for_missing_tags(version: ModelVersion) -> Iterator[str]:
    """Yield the ids of the MLflow runs whose parameters replace tags that an old version lacks.

    Versions that were registered in format 1 have no tags for the method's label or the cohorts.
    The parameters of the training run and of the evaluation runs supply those values.
    """
    tags = version.tags
    if WEIGHTS_TAG in tags and LABEL_TAG not in tags and version.run_id:
        yield version.run_id
    for key, value in tags.items():
        is_run = key.startswith(EVALUATION_PREFIX) and key.endswith(".run_id")
        if is_run and key.removesuffix("run_id") + "cohort" not in tags:
            yield value


def parse_version(version: ModelVersion, aliases: list[str], params: Params) -> RegisteredVersion:
    """Convert MLflow's record of a model version into a `RegisteredVersion`, parsing its tags.

    Args:
        version: The version as MLflow returns it.
        aliases: The aliases that point at the version.
        params: The parameters of the runs that `run_ids_for_missing_tags` names.
    """
    facts: dict[str, str] = {}
    evaluations: dict[str, dict[str, str]] = defaultdict(dict)
    for key, value in sorted(version.tags.items()):
        if key.startswith(EVALUATION_PREFIX):
            label, _, measure = key.removeprefix(EVALUATION_PREFIX).rpartition(".")
            evaluations[label][measure] = value
        else:
            facts[key] = value
    if WEIGHTS_TAG in facts:
        name, run_params = facts.get("method", ""), params.get(version.run_id or "")
        facts["method"] = facts.pop(LABEL_TAG, "") or _infer_method_label(name, run_params)
        # Versions from srdbm 0.1 are tagged with their family's name, so the label decides.
        names_by_label = {spec.label: spec.name for spec in family_members(name)}
        facts["method_name"] = names_by_label.get(facts["method"], name)
    scores = (_parse_score(label, tags, params) for label, tags in evaluations.items())
    return RegisteredVersion(
        version.name,
        int(version.version),
        aliases,
        datetime.fromtimestamp(version.creation_timestamp / 1000),
        version.run_id,
        facts,
        [score for score in scores if score.metrics],
        description=version.description or "",
    )


def _infer_method_label(name: str, params: Mapping[str, str] | None) -> str:
    """Return the method's label for a version without a label tag, or else the method's name.

    Such a version has the `method.name` of a whole family of models.
    The training run's parameters tell them apart.
    """
    candidates = family_members(name)
    if len(candidates) > 1 and params:
        with suppress(KeyError):
            keys = ("method.name", "network.kind", "method.terminal_share")
            return get_method_spec(
                load_config(None, [f"{key}={params[key]}" for key in keys])
            ).label
    return candidates[0].label if len(candidates) == 1 else name


def _parse_score(label: str, tags: dict[str, str], params: Params) -> Score:
    """Build a score from the tags of one evaluation, whose `label` starts with `SPLIT-`."""
    split, _, digest = label.partition("-")
    settings = params.get(tags.get("run_id", ""))
    # If the cohort is unknown, use the evaluation's own hash, which no other cohort shares.
    identity = tags.get("cohort") or (cohort_id(settings) if settings else digest)
    metrics = {name: _parse_number(text) for name, text in tags.items() if name not in _NOT_METRICS}
    return Score(
        Cohort(identity, split, tags.get("store"), tags.get("fold"), int(tags.get("subjects", 0))),
        {name: value for name, value in metrics.items() if math.isfinite(value)},
        tags.get("sampling", "").split(),
        int(tags.get("seen_scans", 0)),
        _parse_extra_metrics(tags.get(EXTRA_METRICS, "{}")),
    )


def _parse_extra_metrics(text: str) -> dict[str, dict[str, Any]]:
    """Parse the tag that describes plugins' metrics. An invalid tag counts as none."""
    with suppress(ValueError, TypeError, KeyError, AttributeError):
        return {
            name: {key: record[key] for key in ("label", "higher_is_better", "code")}
            for name, record in json.loads(text).items()
        }
    return {}


def _parse_number(text: str) -> float:
    """Parse a tag as a float, or return NaN if the tag is not a number."""
    try:
        return float(text)
    except ValueError:
        return math.nan
