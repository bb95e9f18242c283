"""From slice scores to patient means and cohort summaries."""

from collections import defaultdict
from collections.abc import Iterable
from statistics import fmean, stdev
from typing import Any

METRICS = ("psnr", "ssim", "gmsd", "lpips", "psnr_mask")

Row = dict[str, Any]


def grouped(rows: Iterable[Row], column: str) -> dict[Any, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row[column]].append(row)
    return dict(groups)


def _spread(rows: list[Row], metric: str) -> dict[str, float | None]:
    values = [row[metric] for row in rows if row[metric] is not None]
    return {
        "mean": fmean(values) if values else None,
        "std": stdev(values) if len(values) > 1 else None,
    }


def patient_means(slices: list[Row]) -> list[Row]:
    """Over all of a patient's slices, whichever session they are from."""
    return [
        {"subject": subject} | {metric: _spread(rows, metric)["mean"] for metric in METRICS}
        for subject, rows in grouped(slices, "subject").items()
    ]


def summarise(patients: list[Row]) -> dict[str, dict[str, float | None]]:
    return {metric: _spread(patients, metric) for metric in METRICS}
