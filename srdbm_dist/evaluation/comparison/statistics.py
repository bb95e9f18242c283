"""Paired tests on per-patient means."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from srdbm_dist.evaluation.comparison.results import Entrant
from srdbm_dist.metrics.definitions import Metric

ALPHA = 0.05
RESAMPLES = 10_000
_DIGITS = 12  # so that differences which are equal but for rounding count as ties


class Contrast(NamedTuple):
    """A row of statistics.csv. Differences are the reference's score less the method's."""

    method: str
    metric: str
    n: int
    p: float
    p_holm: float
    rank_biserial: float
    rank_biserial_low: float | None
    rank_biserial_high: float | None
    mean_difference: float
    mean_difference_low: float | None
    mean_difference_high: float | None
    reference: str

    @property
    def is_significant(self) -> bool:
        return self.p_holm < ALPHA


def wilcoxon_p(differences: np.ndarray) -> float:
    """Two-sided. Patients with no difference are dropped, and ties share their mean rank."""
    non_zero = differences[differences != 0]
    return float(stats.wilcoxon(non_zero).pvalue) if len(non_zero) > 1 else 1.0


def holm(p_values: Sequence[float]) -> list[float]:
    order = np.argsort(p_values)
    scaled = np.take(p_values, order) * np.arange(len(order), 0, -1)
    return np.maximum.accumulate(scaled).clip(max=1)[order.argsort()].tolist()


def rank_biserial(differences: np.ndarray) -> np.ndarray:
    """The share of signed ranks that are positive, less the share that are negative."""
    is_zero = differences == 0
    ranks = stats.rankdata(np.abs(differences), axis=-1) - is_zero.sum(-1, keepdims=True)
    total = np.where(is_zero, 0, ranks).sum(-1)
    return (np.sign(differences) * ranks).sum(-1) / np.maximum(total, 1)


def _effects(differences: np.ndarray) -> list[float | None]:
    """Each effect size, then its 95% percentile interval over resampled patients."""
    resampled = np.random.default_rng(0).choice(differences, (RESAMPLES, len(differences)))
    effects: list[float | None] = []
    for effect in (rank_biserial, lambda values: values.mean(-1)):
        ends = np.percentile(effect(resampled), [2.5, 97.5]).tolist()
        effects += [float(effect(differences)), *(ends if len(differences) > 1 else [None, None])]
    return effects


def contrasts(entrants: Sequence[Entrant], metrics: Sequence[Metric]) -> list[Contrast]:
    reference, *others = entrants
    rows = []
    for metric in metrics:
        gaps = [
            (reference.scores[metric.name] - e.scores[metric.name]).round(_DIGITS) for e in others
        ]
        p_values = [wilcoxon_p(gap) for gap in gaps]
        for other, gap, *p in zip(others, gaps, p_values, holm(p_values), strict=True):
            values = [other.label, metric.name, len(gap), *p, *_effects(gap), reference.label]
            rows.append(Contrast._make(values))
    return rows


def patients_needed(comparisons: int) -> int:
    """The fewest with which even a clean sweep is significant after Holm's correction."""
    return next(n for n in range(1, 99) if comparisons * 2 / 2**n < ALPHA)
