"""From slice scores to patient means and cohort summaries."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import fmean, stdev
from typing import Any

VOLUME_MEASURES = (
    "disagreement",
    "seconds_per_slice",
    "coverage",
    "rank_correlation",
    "gradient_rank_correlation",
    "seconds_per_volume",
    "false_spots_per_litre",
)

Row = dict[str, Any]


def grouped(rows: Iterable[Row], column: str) -> dict[Any, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row[column]].append(row)
    return dict(groups)


def _spread(rows: list[Row], metric: str) -> dict[str, float | None]:
    values = [row[metric] for row in rows if row.get(metric) is not None]
    return {
        "mean": fmean(values) if values else None,
        "std": stdev(values) if len(values) > 1 else None,
    }


def patient_means(rows: list[Row], metrics: Sequence[str]) -> list[Row]:
    """Over all of a patient's rows, whichever session they are from."""
    return [
        {"subject": subject} | {metric: _spread(own, metric)["mean"] for metric in metrics}
        for subject, own in grouped(rows, "subject").items()
    ]


def summarise(patients: list[Row], metrics: Sequence[str]) -> dict[str, dict[str, float | None]]:
    return {metric: _spread(patients, metric) for metric in metrics}


def cohort_means(rows: list[Row], by: Sequence[str], metrics: Sequence[str]) -> Row:
    """Means of per-patient means, nested by the values of the columns in `by`."""
    if by:
        groups = grouped(rows, by[0])
        return {str(key): cohort_means(own, by[1:], metrics) for key, own in groups.items()}
    spreads = summarise(patient_means(rows, metrics), metrics)
    return {metric: spread["mean"] for metric, spread in spreads.items()}
