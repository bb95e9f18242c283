"""Showing and ranking the scores of plugins' metrics from their records, without their code."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NoReturn

from srdbm_dist.metrics.definitions import METRICS, Metric

# Under this key, a summary holds each plugin metric's label, direction and code hash, by name.
EXTRA_METRICS = "extra_metrics"
_SIGNIFICANT_DIGITS = 4
_MAX_DIGITS = 12


def recorded_metric(name: str, record: Mapping[str, Any]) -> Metric:
    """Return a plugin's metric as an entry of the table of metrics, which cannot score slices.

    Args:
        name: The metric's name.
        record: Its `label` and `higher_is_better`.
    """
    label = " ".join(str(record["label"]).split())
    literal = label.replace("{", "{{").replace("}", "}}")
    return Metric(
        name=name,
        label=label,
        higher_is_better=record["higher_is_better"],
        make_scorer=_refuse_to_score,
        short_form=f"{literal} {{:.{_SIGNIFICANT_DIGITS}g}}",
        is_logged=True,
    )


def with_digits_for(metric: Metric, means: Iterable[float | None]) -> Metric:
    """Return a plugin's metric with enough decimal places to tell some mean scores apart.

    Its scale is unknown, and a fixed number of places would show small errors as 0.0000.
    """
    if metric.name in METRICS or not (sizes := [abs(mean) for mean in means if mean]):
        return metric
    digits = _SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(min(sizes)))
    return replace(metric, digits=min(max(digits, 0), _MAX_DIGITS))


def metrics_of_summary(summary: Mapping[str, Any]) -> dict[str, Metric]:
    """Return the metrics that an evaluation's summary has scores for, with the built-in first."""
    metrics = {name: metric for name, metric in METRICS.items() if name in summary["metrics"]}
    for name, record in summary.get(EXTRA_METRICS, {}).items():
        spreads = summary["metrics"], *summary["baselines"].values()
        means = (spread[name]["mean"] for spread in spreads)
        metrics[name] = with_digits_for(recorded_metric(name, record), means)
    return metrics


def _refuse_to_score(device: object) -> NoReturn:
    raise TypeError("A recorded metric has no code. Use find_plugin_metric to score slices.")
