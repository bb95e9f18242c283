"""Averaging of per-slice and per-scan scores, within each patient and then over the cohort."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import fmean, stdev
from typing import Any

# The columns of volumes.csv: what is measured once per scan and method.
VOLUME_MEASURES = (
    "disagreement",
    "seconds_per_slice",
    "coverage",
    "rank_correlation",
    "gradient_rank_correlation",
    "seconds_per_volume",
    "false_spots_per_litre",
)

Row = dict[str, Any]  # a table row, by column name


def group_rows(rows: Iterable[Row], column: str) -> dict[Any, list[Row]]:
    """Group table rows by their value in one column, in order of first appearance."""
    groups = defaultdict(list)
    for row in rows:
        groups[row[column]].append(row)
    return dict(groups)


def _mean_and_std(rows: list[Row], metric: str) -> dict[str, float | None]:
    """Return a column's mean and sample standard deviation, skipping missing values.

    The mean is None without values, and the standard deviation is None with fewer than two.
    """
    values = [row[metric] for row in rows if row.get(metric) is not None]
    return {
        "mean": fmean(values) if values else None,
        "std": stdev(values) if len(values) > 1 else None,
    }


def patient_means(rows: list[Row], metrics: Sequence[str]) -> list[Row]:
    """Return one row per patient, with each metric's mean over that patient's rows.

    Rows from all of a patient's sessions are pooled. Missing scores are skipped.
    """
    return [
        {"subject": subject}
        | {metric: _mean_and_std(subject_rows, metric)["mean"] for metric in metrics}
        for subject, subject_rows in group_rows(rows, "subject").items()
    ]


def summarise_patients(
    patients: list[Row], metrics: Sequence[str]
) -> dict[str, dict[str, float | None]]:
    """Return each metric's mean and standard deviation over patients, given one row per patient."""
    return {metric: _mean_and_std(patients, metric) for metric in metrics}


def cohort_means(rows: list[Row], by: Sequence[str], metrics: Sequence[str]) -> Row:
    """Average each metric within each patient and then over patients, for each group of rows.

    Args:
        rows: Table rows, each with a "subject".
        by: The columns to group by, outermost first.
        metrics: The columns to average.

    Returns:
        Dictionaries nested by the values of the `by` columns, as text, such as
        `means["model"]["coronal"]["psnr"]`.
    """
    if by:
        groups = group_rows(rows, by[0])
        return {str(key): cohort_means(group, by[1:], metrics) for key, group in groups.items()}
    spreads = summarise_patients(patient_means(rows, metrics), metrics)
    return {metric: spread["mean"] for metric, spread in spreads.items()}
