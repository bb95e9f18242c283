"""The trials' scores, and the arithmetic on them."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, variance
from typing import Any, Self

from srdbm_dist.evaluation.request import SUMMARY
from srdbm_dist.experiments.sweep.record import Trial
from srdbm_dist.metrics.definitions import COLUMNS
from srdbm_dist.tracking.receipts import read_receipt
from srdbm_dist.tracking.run_folder import Run
from srdbm_dist.tracking.tags import mean_scores
from srdbm_dist.utils.files import read_json


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


@dataclass(frozen=True)
class Result:
    """`uri` is the registered version's, or else the run's folder: a MODEL either way."""

    trial: Trial
    state: str
    cause: str = ""
    summary: dict[str, Any] | None = None
    validation: dict[str, Any] | None = None
    uri: str = ""

    @classmethod
    def of_finished(cls, out: Path, trial: Trial) -> Self:
        summary = read_json(out / trial.evaluation / SUMMARY) if trial.evaluation else None
        if trial.run is None:
            return cls(trial, "done", summary=summary, uri=summary["label"] if summary else "")
        run = Run((out / trial.run).resolve())
        uri = read_receipt(run.receipt).get("model_uri") or str(run.path)
        return cls(trial, "done", "", summary, run.latest_metrics(), uri)

    @property
    def scores(self) -> dict[str, float]:
        last = {name: (self.validation or {}).get(f"val_{name}") for name in COLUMNS}
        found = mean_scores(self.summary) if self.summary else last
        return {name: value for name, value in found.items() if value is not None}


@dataclass(frozen=True)
class Setting:
    """The trials that differ only in seed and fold."""

    values: dict[str, Any]
    results: list[Result]

    @property
    def label(self) -> str:
        return ", ".join(map(as_text, self.values.values())) or "all trials"

    def _by_fold(self, metric: str) -> list[list[float]]:
        folds: dict[int | None, list[float]] = {result.trial.fold: [] for result in self.results}
        for result in self.results:
            if metric in result.scores:
                folds[result.trial.fold].append(result.scores[metric])
        return list(folds.values())

    def mean(self, metric: str) -> float | None:
        """Folds count alike. They differ in difficulty, so with one missing there is no mean."""
        folds = self._by_fold(metric)
        return fmean(map(fmean, folds)) if all(folds) else None

    def seed_spread(self, metric: str) -> float | None:
        """The standard deviation over seeds, pooled over the folds."""
        folds = [scores for scores in self._by_fold(metric) if len(scores) > 1]
        freedom = [len(scores) - 1 for scores in folds]
        return math.sqrt(fmean([variance(each) for each in folds], freedom)) if folds else None


def ranked_settings(results: Iterable[Result], metric: str) -> list[Setting]:
    """The best first, and those without a mean last."""
    settings: dict[str, Setting] = {}
    for result in results:
        values = result.trial.values
        settings.setdefault(as_text(values), Setting(values, [])).results.append(result)
    sign = -1 if COLUMNS[metric].is_higher_better else 1

    def place(setting: Setting) -> float:
        return math.inf if (mean := setting.mean(metric)) is None else sign * mean

    return sorted(settings.values(), key=place)


def effect_of(key: str, settings: Sequence[Setting], metric: str) -> dict[str, float]:
    """Each value's mean, over those choices of the other keys under which all values have one."""
    tables: dict[str, dict[str, float]] = defaultdict(dict)
    for setting in settings:
        if (mean := setting.mean(metric)) is not None:
            others = as_text({k: v for k, v in setting.values.items() if k != key})
            tables[others][as_text(setting.values[key])] = mean
    values = dict.fromkeys(value for table in tables.values() for value in table)
    whole = [table for table in tables.values() if len(table) == len(values)]
    if len(values) < 2 or not whole:
        return {}
    return {value: fmean(table[value] for table in whole) for value in values}
