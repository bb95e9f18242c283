"""Reading of finished evaluations for a comparison."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from srdbm_dist.config.method_specs.baselines import CEILING
from srdbm_dist.errors import UserError
from srdbm_dist.evaluation.averages import Row, cohort_means, group_rows
from srdbm_dist.evaluation.request import MARKER, MODEL, SUMMARY
from srdbm_dist.metrics.definitions import METRICS, PAPER_METRICS, Metric
from srdbm_dist.metrics.recorded_metrics import EXTRA_METRICS
from srdbm_dist.utils.files import read_csv, read_json

Slice = tuple[str, str, str]  # subject, scan and slice number

_REGION_COLUMNS = ("psnr", "ssim", "mae", "bias", "contrast_recovered")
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
        left_out: The subjects that the evaluation scored, but that the comparison leaves out. They
            are not in `subjects`, `scores`, `slices` or `times`.
        times: The seconds per slice and per volume, as means over `subjects`.
        slice_scores: The scores of each scan's slices, by scan id and then by metric. An undefined
            score is NaN.
        region_scores: The columns of regions.csv, by label and then by subject. An undefined score
            is NaN.
    """

    label: str
    folder: Path
    summary: dict[str, Any]
    subjects: list[str]
    scores: dict[str, np.ndarray]
    slices: frozenset[Slice]
    left_out: Sequence[str] = ()
    times: dict[str, float | None] = field(default_factory=dict)
    slice_scores: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    region_scores: dict[int, dict[str, dict[str, float]]] = field(default_factory=dict)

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
        extra = {name: _parse_column(patients, name) for name in summary.get(EXTRA_METRICS, ())}
        scores = _read_scores(patients, path) | extra
        for row in rows:
            row.setdefault("scan", row["subject"])
        return cls(
            label,
            folder,
            summary,
            subjects,
            scores,
            frozenset((r["subject"], r["scan"], r["slice"]) for r in rows),
            times=summary.get("volumes", {}).get(MODEL, {}),
            slice_scores={
                scan: {name: _parse_column(scan_rows, name) for name in scores}
                for scan, scan_rows in group_rows(rows, "scan").items()
            },
            region_scores=_read_regions(folder / "regions.csv", summary.get("regions")),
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
    def files(self) -> Row | None:
        """How another tool's result files were scored, or None if srdbm ran the method itself."""
        return self.summary.get("files")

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
            # The devices of another tool's evaluation only scored its files.
            "device": "" if self.files else ", ".join(self.summary.get("devices", [])),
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
        values = _parse_column(patients, name)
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


def _read_regions(path: Path, recorded: Row | None) -> dict[int, dict[str, dict[str, float]]]:
    """Return the scores in an evaluation's regions.csv, by label, subject and column.

    Args:
        path: The file.
        recorded: The summary's `regions` entry, or None if the evaluation scored no labels.

    Raises:
        UserError: If the file lacks a row or a score. A patient would otherwise drop out unnoticed.
    """
    if recorded is None:
        return {}
    by_label = group_rows(read_csv(path, ("subject", "label", *_REGION_COLUMNS)), "label")
    counts = {label: len(group_rows(rows, "subject")) for label, rows in by_label.items()}
    if counts != recorded["subjects"] or sum(counts.values()) != sum(map(len, by_label.values())):
        raise UserError(f"{path} does not list the regions of {SUMMARY}. Evaluate again.")
    regions: dict[int, dict[str, dict[str, float]]] = {}
    for label, rows in by_label.items():
        for row in rows:
            scores = {name: _parse_score(row[name]) for name in _REGION_COLUMNS}
            for name, score in scores.items():
                if not math.isfinite(score) and name != "contrast_recovered":
                    raise UserError(
                        f"{path} has no number for the {name} of {row['subject']} in label "
                        f"{label}. Evaluate again."
                    )
            regions.setdefault(int(label), {})[row["subject"]] = scores
    return regions


def _parse_column(rows: list[dict[str, str]], name: str) -> np.ndarray:
    """Return the numbers in one column of a CSV file's rows, with NaN where there is none."""
    return np.array([_parse_score(row.get(name, "")) for row in rows])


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
