"""The scores of a sweep's trials, averaged over seeds and folds and ranked by configuration."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, variance
from typing import Any, Self

from srdbm_dist.config.method_specs import INTERPOLATIONS
from srdbm_dist.evaluation.request import SUMMARY
from srdbm_dist.experiments.sweep.record import SweepRecord, TrialRecord
from srdbm_dist.metrics.definitions import METRICS, Metric
from srdbm_dist.metrics.recorded_metrics import EXTRA_METRICS, recorded_metric, with_digits_for
from srdbm_dist.tracking.receipts import read_receipt
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.tracking.tags import mean_scores
from srdbm_dist.utils.files import read_json


def format_setting(value: Any) -> str:
    """Format a setting's value for display: a string unchanged, anything else as compact JSON."""
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


@dataclass(frozen=True)
class TrialResult:
    """The outcome of one sweep trial: its state, its scores and the location of its model.

    Attributes:
        trial: The trial's entry in `sweep.json`.
        state: "done", or the state of the trial's unfinished job, such as "failed".
        cause: The reason why the trial is unfinished, if known.
        summary: The summary of the trial's evaluation, if the trial was evaluated.
        validation: The training run's last metrics, with the validation scores of its model.
        uri: The URI of the registered model version, or else the training folder. Commands accept
            either as MODEL. For a trial that only evaluates, it is the model's label.
    """

    trial: TrialRecord
    state: str
    cause: str = ""
    summary: dict[str, Any] | None = None
    validation: dict[str, Any] | None = None
    uri: str = ""

    @classmethod
    def read_finished(cls, out: Path, trial: TrialRecord) -> Self:
        """Read a finished trial's evaluation summary, last metrics and model URI from disk."""
        summary = read_json(out / trial.evaluation / SUMMARY) if trial.evaluation else None
        if trial.run is None:
            return cls(trial, "done", summary=summary, uri=summary["label"] if summary else "")
        run = RunFolder((out / trial.run).resolve())
        uri = read_receipt(run.receipt).get("model_uri") or str(run.path)
        return cls(trial, "done", "", summary, run.final_metrics(), uri)

    @property
    def scores(self) -> dict[str, float]:
        """The trial's score for each metric, from its evaluation or else its last validation."""
        validation_scores = {name: (self.validation or {}).get(f"val_{name}") for name in METRICS}
        scores = mean_scores(self.summary) if self.summary else validation_scores
        return {name: value for name, value in scores.items() if value is not None}


@dataclass(frozen=True)
class TrialGroup:
    """The results of the sweep trials that share their grid values and differ in seed or fold.

    Attributes:
        values: The value of each key that the sweep varies.
        results: The results of all trials with those values, including unfinished trials.
    """

    values: dict[str, Any]
    results: list[TrialResult]

    @property
    def label(self) -> str:
        """The group's grid values, joined by commas for use as a label in plots."""
        return ", ".join(map(format_setting, self.values.values())) or "all trials"

    def _scores_by_fold(self, metric: str) -> list[list[float]]:
        """Return a list of the seeds' scores for each fold, which is empty if a fold has none."""
        folds: dict[int | None, list[float]] = {result.trial.fold: [] for result in self.results}
        for result in self.results:
            if metric in result.scores:
                folds[result.trial.fold].append(result.scores[metric])
        return list(folds.values())

    def mean(self, metric: str) -> float | None:
        """Average a metric over the seeds of each fold, and then over the folds with equal weight.

        Folds differ in difficulty, so the result is None if any fold has no score.
        """
        folds = self._scores_by_fold(metric)
        return fmean(map(fmean, folds)) if all(folds) else None

    def seed_spread(self, metric: str) -> float | None:
        """Return the standard deviation of a metric over seeds, pooled over the folds.

        The result is None if no fold has scores from two or more seeds.
        """
        folds = [scores for scores in self._scores_by_fold(metric) if len(scores) > 1]
        degrees_of_freedom = [len(scores) - 1 for scores in folds]
        return (
            math.sqrt(fmean([variance(scores) for scores in folds], degrees_of_freedom))
            if folds
            else None
        )


def sweep_metrics(sweep: SweepRecord, results: Sequence[TrialResult]) -> dict[str, Metric]:
    """Return the built-in metrics and the plugins' metrics of a sweep, by name."""
    records: dict[str, Any] = {}
    for result in results:
        records |= (result.summary or {}).get(EXTRA_METRICS, {})
    return METRICS | {
        name: with_digits_for(recorded_metric(name, record), (r.scores.get(name) for r in results))
        for name, record in (records | sweep.extra_metrics).items()
    }


def rank_trial_groups(
    results: Iterable[TrialResult], metric: str, metrics: Mapping[str, Metric] = METRICS
) -> list[TrialGroup]:
    """Group trial results by their grid values, and sort the groups from best to worst mean score.

    Groups that have no mean, because a fold has no score, come last. To rank by a plugin's metric,
    give the `metrics` from `sweep_metrics`.
    """
    settings: dict[str, TrialGroup] = {}
    for result in results:
        values = result.trial.values
        settings.setdefault(format_setting(values), TrialGroup(values, [])).results.append(result)
    sign = -1 if metrics[metric].higher_is_better else 1

    def place(setting: TrialGroup) -> float:
        return math.inf if (mean := setting.mean(metric)) is None else sign * mean

    return sorted(settings.values(), key=place)


def interpolation_scores(results: Sequence[TrialResult]) -> dict[str, dict[str, float]]:
    """Return the scores of each interpolation on a sweep's slices, by its label and then by metric.

    Every evaluation also scores the interpolations, and all trials of a fold share their slices.
    As for a trial group, the folds are averaged with equal weight, and a metric is left out unless
    every fold has it.
    """
    folds = {result.trial.fold for result in results}
    scores: dict[str, dict[str, dict[int | None, float]]] = defaultdict(lambda: defaultdict(dict))
    for result in results:
        for name, metrics in (result.summary or {}).get("baselines", {}).items():
            for metric, spread in metrics.items():
                if spread["mean"] is not None:
                    scores[INTERPOLATIONS[name].label][metric][result.trial.fold] = spread["mean"]
    return {
        label: {m: fmean(means.values()) for m, means in metrics.items() if means.keys() == folds}
        for label, metrics in scores.items()
    }


def mean_score_by_value(key: str, settings: Sequence[TrialGroup], metric: str) -> dict[str, float]:
    """Return the mean score at each value of one varied key, averaged over the other varied keys.

    For a fair comparison, a combination of the other keys counts only if it has a score at every
    value of `key`.

    Args:
        key: The varied key, such as `train.lr`.
        settings: The sweep's trials, grouped by their grid values.
        metric: The name of the metric to average.

    Returns:
        The mean score by the key's value as text. It is empty if fewer than two values have scores,
            or if no combination of the other keys has a score at every value.
    """
    tables: dict[str, dict[str, float]] = defaultdict(dict)
    for setting in settings:
        if (mean := setting.mean(metric)) is not None:
            others = format_setting({k: v for k, v in setting.values.items() if k != key})
            tables[others][format_setting(setting.values[key])] = mean
    values = dict.fromkeys(value for table in tables.values() for value in table)
    complete = [table for table in tables.values() if len(table) == len(values)]
    if len(values) < 2 or not complete:
        return {}
    return {value: fmean(table[value] for table in complete) for value in values}
