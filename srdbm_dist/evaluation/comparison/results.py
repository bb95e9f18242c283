"""Reading of finished evaluations for a comparison."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from srdbm_dist.config.method_specs.baselines import CEILING
from srdbm_dist.errors import UserError
from srdbm_dist.evaluation.averages import Row, cohort_means
from srdbm_dist.evaluation.request import MARKER, MODEL, SUMMARY
from srdbm_dist.metrics.definitions import METRICS, PAPER_METRICS, Metric
from srdbm_dist.metrics.recorded_metrics import EXTRA_METRICS
from srdbm_dist.utils.files import read_csv, read_json

Slice = tuple[str, str, str]  # subject, scan and slice number

_TIMES = ("seconds_per_slice", "seconds_per_volume")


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
        left_out: The subjects that the evaluation scored, but that the comparison leaves out. Of
            the other attributes, only `summary` still covers them.
        times: The seconds per slice and per volume, as means over `subjects`.
    """

    label: str
    folder: Path
    summary: dict[str, Any]
    subjects: list[str]
    scores: dict[str, np.ndarray]
    slices: frozenset[Slice]
    left_out: Sequence[str] = ()
    times: dict[str, float | None] = field(default_factory=dict)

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
            times=summary.get("volumes", {}).get(MODEL, {}),
        )

    def restricted_to(self, subjects: Collection[str]) -> Self:
        """Return the evaluation with the scores, slices and times of only the given subjects."""
        is_kept = np.array([subject in subjects for subject in self.subjects])
        if is_kept.all():
            return self
        return replace(
            self,
            subjects=[subject for subject in self.subjects if subject in subjects],
            scores={name: values[is_kept] for name, values in self.scores.items()},
            slices=frozenset(each for each in self.slices if each[0] in subjects),
            left_out=[subject for subject in self.subjects if subject not in subjects],
            times=_read_times(self.folder / "volumes.csv", subjects),
        )

    @property
    def scans(self) -> dict[str, list[str]]:
        """The sorted ids of each subject's scored scans, by subject."""
        scans: dict[str, list[str]] = {}
        for subject, scan in sorted({each[:2] for each in self.slices}):
            scans.setdefault(subject, []).append(scan)
        return scans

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
        return {key: counted.get(key) for key in ("parameters", "steps", "gflop_per_slice")} | {
            "seconds_per_slice": self.times.get("seconds_per_slice"),
            "device": ", ".join(self.summary.get("devices", [])),
            "gflop_per_volume": counted.get("gflop_per_volume"),
            "seconds_per_volume": self.times.get("seconds_per_volume"),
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


def _read_times(path: Path, subjects: Collection[str]) -> dict[str, float | None]:
    """Return the model's mean times over some subjects, from an evaluation's volumes.csv."""
    if not path.exists():
        return {}
    rows: list[Row] = [
        {"subject": row["subject"]}
        | {name: time for name in _TIMES if math.isfinite(time := _parse_score(row.get(name, "")))}
        for row in read_csv(path, ("subject", "method"))
        if row["method"] == MODEL and row["subject"] in subjects
    ]
    return cohort_means(rows, (), _TIMES)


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
