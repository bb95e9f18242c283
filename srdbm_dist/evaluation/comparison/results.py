"""The evaluations to compare: their scores, and whether they can be paired."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from srdbm_dist.config.method_specs.baselines import CEILING
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.evaluation.request import MARKER, SUMMARY
from srdbm_dist.metrics.definitions import PAPER_METRICS
from srdbm_dist.utils.files import read_csv, read_json

Slice = tuple[str, str, str]  # subject, scan and number


@dataclass(frozen=True)
class Entrant:
    """`scores` holds each metric's per-patient means, in the order of `subjects`."""

    label: str
    folder: Path
    summary: dict[str, Any]
    subjects: list[str]
    scores: dict[str, np.ndarray]
    slices: frozenset[Slice]

    @classmethod
    def read(cls, label: str, folder: Path) -> Self:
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
        return cls(
            label,
            folder,
            read_json(folder / SUMMARY),
            subjects,
            {m: np.array([_number(row, m, path) for row in patients]) for m in PAPER_METRICS},
            frozenset((r["subject"], r.get("scan", r["subject"]), r["slice"]) for r in rows),
        )

    def spread(self, metric: str) -> tuple[float, float | None]:
        """The mean and standard deviation over patients."""
        values = self.scores[metric]
        return float(values.mean()), float(values.std(ddof=1)) if len(values) > 1 else None

    def setting(self, key: str) -> Any:
        return self.summary.get("settings", {}).get(key)

    @property
    def is_ceiling(self) -> bool:
        return bool(self.setting("model") == CEILING.name)

    @property
    def traits(self) -> dict[str, Any]:
        """What sets it apart from its rivals. An evaluation that does not say has None."""
        return {key: self.summary.get(key) for key in ("sees", "is_trained_on_lpips")}

    @property
    def cost(self) -> dict[str, Any]:
        """What an evaluation does not hold, such as an interpolation's parameters, is None."""
        counted = self.summary.get("cost") or {}
        timed = self.summary.get("volumes", {}).get("model", {})
        return {key: counted.get(key) for key in ("parameters", "steps", "gflop_per_slice")} | {
            "seconds_per_slice": timed.get("seconds_per_slice"),
            "device": ", ".join(self.summary.get("devices", [])),
            "gflop_per_volume": counted.get("gflop_per_volume"),
            "seconds_per_volume": timed.get("seconds_per_volume"),
        }


def _number(row: dict[str, str], metric: str, path: Path) -> float:
    try:
        if math.isfinite(value := float(row[metric])):
            return value
    except ValueError:
        pass
    raise UserError(f"{path} has no number for the {metric} of {row['subject']}. Evaluate again.")


def check_paired(entrants: Sequence[Entrant], subject: str | None) -> None:
    first, *others = entrants
    if subject is not None and subject not in first.subjects:
        raise UserError(f"--subject {subject} is not one of: {', '.join(first.subjects)}.")
    problems = [problem for other in others if (problem := _mismatch(first, other))]
    if problems:
        raise UserError(
            f"These cannot be paired with {first.folder}:{bullets(problems)}\n"
            "Evaluate every model on one store, with one eval.split and eval.slice_stride."
        )


def _mismatch(first: Entrant, other: Entrant) -> str | None:
    if odd := sorted(set(first.subjects) ^ set(other.subjects)):
        listed = ", ".join(odd[:5]) + ", …" * (len(odd) > 5)
        return f"{other.folder} has other subjects: {listed} in only one of the two"
    if unshared := first.slices ^ other.slices:
        _, scan, number = min(unshared)
        return f"{other.folder} has other slices: {len(unshared)}, such as {number} of {scan}"
    if first.setting("scans") != other.setting("scans"):
        return f"{other.folder} is from a store with other voxels or data settings"
    return None
