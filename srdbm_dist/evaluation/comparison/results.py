"""Reading of finished evaluations for a comparison, and checking that they scored the same data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from srdbm_dist.config.method_specs.baselines import CEILING
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.evaluation.request import MARKER, SUMMARY
from srdbm_dist.metrics.definitions import METRICS, PAPER_METRICS, Metric
from srdbm_dist.metrics.recorded_metrics import EXTRA_METRICS
from srdbm_dist.utils.files import read_csv, read_json

Slice = tuple[str, str, str]  # subject, scan and slice number


@dataclass(frozen=True)
class EvaluationResult:
    """One finished evaluation as read from its folder, with the per-patient scores to compare.

    Attributes:
        label: The method's name in the comparison.
        folder: The evaluation's folder.
        summary: The contents of summary.json.
        subjects: The subjects' ids, sorted.
        scores: Each metric's per-patient means, in the order of `subjects`. A metric that the
            evaluation lacks has no entry. A plugin's metric is NaN where it is undefined, until
            `pair_extra_metrics` leaves those patients out.
        slices: The subject, scan and slice number of every scored slice.
    """

    label: str
    folder: Path
    summary: dict[str, Any]
    subjects: list[str]
    scores: dict[str, np.ndarray]
    slices: frozenset[Slice]

    @classmethod
    def read(cls, label: str, folder: Path) -> Self:
        """Read a finished evaluation's summary and scores from its folder.

        Raises:
            UserError: If the folder holds no finished evaluation, or its tables are damaged.
        """
        if not (folder / SUMMARY).exists():
            if (folder / MARKER).exists():
                raise UserError(f"{folder} is not finished. See `srdbm status {folder}`.")
            raise UserError(f"{folder} is not an evaluation. Give folders from `srdbm evaluate`.")
        path = folder / "patients.csv"
        patients = sorted(read_csv(path, ("subject", *PAPER_METRICS)), key=lambda r: r["subject"])
        rows = read_csv(folder / "slices.csv", ("subject", "slice"))
        subjects = [row["subject"] for row in patients]
        if not rows or subjects != sorted({row["subject"] for row in rows}):
            raise UserError(f"{path} does not list the subjects of slices.csv. Evaluate again.")
        summary = read_json(folder / SUMMARY)
        extra = {
            name: np.array([_parse_score(row.get(name, "")) for row in patients])
            for name in summary.get(EXTRA_METRICS, ())
        }
        return cls(
            label,
            folder,
            summary,
            subjects,
            _read_scores(patients, path) | extra,
            frozenset((r["subject"], r.get("scan", r["subject"]), r["slice"]) for r in rows),
        )

    def mean_and_std(self, metric: str) -> tuple[float, float | None]:
        """Return a metric's mean and standard deviation (None for one patient) over patients."""
        values = self.scores[metric]
        return float(values.mean()), float(values.std(ddof=1)) if len(values) > 1 else None

    def setting(self, key: str) -> Any:
        """Return the value that the evaluation recorded for a setting, or None if there is none."""
        return self.summary.get("settings", {}).get(key)

    @property
    def is_ceiling(self) -> bool:
        """Whether this evaluation is of the one-slice ceiling, an oracle that is not ranked."""
        return bool(self.setting("model") == CEILING.name)

    @property
    def traits(self) -> dict[str, Any]:
        """The facts that can give a method an advantage: its kind of input, and training on LPIPS.

        "sees" is "slice" or "slab" (adjacent slices). A fact that was not recorded is None.
        """
        return {key: self.summary.get(key) for key in ("sees", "is_trained_on_lpips")}

    @property
    def cost(self) -> dict[str, Any]:
        """The method's parameters, sampling steps, GFLOP and seconds, and the device used.

        A figure that the evaluation does not hold, such as an interpolation's parameters, is None.
        """
        counted = self.summary.get("cost") or {}
        timed = self.summary.get("volumes", {}).get("model", {})
        return {key: counted.get(key) for key in ("parameters", "steps", "gflop_per_slice")} | {
            "seconds_per_slice": timed.get("seconds_per_slice"),
            "device": ", ".join(self.summary.get("devices", [])),
            "gflop_per_volume": counted.get("gflop_per_volume"),
            "seconds_per_volume": timed.get("seconds_per_volume"),
        }


def _read_scores(patients: list[dict[str, str]], path: Path) -> dict[str, np.ndarray]:
    """Return the per-patient scores of each compared metric that every patient has a number for.

    Raises:
        UserError: If a patient has no number for one of the paper's metrics. Any other metric
            may be missing, as it is from an evaluation that is older than the metric.
    """
    scores = {}
    for name, metric in METRICS.items():
        if not metric.is_compared:
            continue
        values = np.array([_parse_score(row.get(name, "")) for row in patients])
        is_finite = np.isfinite(values)
        if is_finite.all():
            scores[name] = values
        elif metric.is_in_paper:
            subject = patients[is_finite.argmin()]["subject"]
            raise UserError(f"{path} has no number for the {name} of {subject}. Evaluate again.")
    return scores


def _parse_score(cell: str) -> float:
    """Return the number in a CSV cell, or NaN if the cell holds no number."""
    try:
        return float(cell)
    except ValueError:
        return math.nan


def shared_metrics(evaluations: Sequence[EvaluationResult]) -> list[Metric]:
    """Return the built-in metrics that can be compared, because every evaluation has them."""
    return [
        metric
        for metric in METRICS.values()
        if all(metric.name in evaluation.scores for evaluation in evaluations)
    ]


def check_paired(evaluations: Sequence[EvaluationResult], subject: str | None) -> None:
    """Check that all evaluations scored the same slices of the same scans, as paired tests need.

    Args:
        evaluations: The evaluations, with the reference first.
        subject: A subject that must be among those scored, or None.

    Raises:
        UserError: If the subjects, slices or stores differ, or `subject` was not scored.
    """
    first, *others = evaluations
    if subject is not None and subject not in first.subjects:
        raise UserError(f"--subject {subject} is not one of: {', '.join(first.subjects)}.")
    problems = [problem for other in others if (problem := _describe_mismatch(first, other))]
    if problems:
        raise UserError(
            f"These cannot be paired with {first.folder}:{bullets(problems)}\n"
            "Evaluate every model on one store, with one eval.split and eval.slice_stride."
        )


def _describe_mismatch(first: EvaluationResult, other: EvaluationResult) -> str | None:
    """Describe how two evaluations differ in the data that they scored, or return None if equal."""
    if unshared_subjects := sorted(set(first.subjects) ^ set(other.subjects)):
        listed = ", ".join(unshared_subjects[:5])
        if len(unshared_subjects) > 5:
            listed += ", …"
        return f"{other.folder} has other subjects: {listed} in only one of the two"
    if unshared := first.slices ^ other.slices:
        _, scan, number = min(unshared)
        return f"{other.folder} has other slices: {len(unshared)}, such as {number} of {scan}"
    if first.setting("scans") != other.setting("scans"):
        return f"{other.folder} is from a store with other voxels or data settings"
    return None
