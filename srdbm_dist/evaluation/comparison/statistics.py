"""Paired significance tests and effect sizes between methods, computed on per-patient means."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import stats

from srdbm_dist.evaluation.comparison.results import EvaluationResult
from srdbm_dist.metrics.definitions import Metric

ALPHA = 0.05  # the significance level
RESAMPLES = 10_000  # for the bootstrap intervals
_DIGITS = 12  # differences are rounded, so that floating-point error does not break ties


class PairedTest(NamedTuple):
    """The paired test of one method against the reference on one metric: a row of statistics.csv.

    Differences are the reference's score minus the method's. Intervals are 95% bootstrap percentile
    intervals, and are None for a single patient.

    Attributes:
        method: The label of the method that is tested against the reference.
        metric: The metric's name.
        n: The number of patients.
        p: The two-sided p-value of Wilcoxon's signed-rank test.
        p_holm: The p-value after Holm's correction over the methods, within this metric.
        rank_biserial: The rank-biserial correlation, from -1 to 1.
        rank_biserial_low: The lower end of the correlation's interval.
        rank_biserial_high: The upper end of the correlation's interval.
        mean_difference: The mean difference, in the metric's unscaled units.
        mean_difference_low: The lower end of the mean difference's interval.
        mean_difference_high: The upper end of the mean difference's interval.
        reference: The reference's label.
    """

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
        """Whether the difference is significant at the 0.05 level, after Holm's correction."""
        return self.p_holm < ALPHA


def wilcoxon_p(differences: np.ndarray) -> float:
    """Return the two-sided p-value of Wilcoxon's signed-rank test on per-patient differences.

    Patients with no difference are dropped, and ties share their mean rank.
    """
    non_zero = differences[differences != 0]
    return float(stats.wilcoxon(non_zero).pvalue) if len(non_zero) > 1 else 1.0


def holm_adjust(p_values: Sequence[float]) -> list[float]:
    """Return p-values adjusted for multiple comparisons by Holm's method, in their given order."""
    order = np.argsort(p_values)
    scaled = np.take(p_values, order) * np.arange(len(order), 0, -1)
    return np.maximum.accumulate(scaled).clip(max=1)[order.argsort()].tolist()


def rank_biserial(differences: np.ndarray) -> np.ndarray:
    """Return the rank-biserial correlation of paired differences along the last axis, on [-1, 1].

    This effect size is the share of the rank sum that belongs to positive differences, minus the
    share that belongs to negative ones. Zero differences are dropped.
    """
    is_zero = differences == 0
    ranks = stats.rankdata(np.abs(differences), axis=-1) - is_zero.sum(-1, keepdims=True)
    total = np.where(is_zero, 0, ranks).sum(-1)
    return (np.sign(differences) * ranks).sum(-1) / np.maximum(total, 1)


def _effect_sizes(differences: np.ndarray) -> list[float | None]:
    """Return the rank-biserial correlation and the mean difference, with bootstrap intervals.

    Each effect size is followed by the two ends of its 95% percentile interval over resampled
    patients, which are None for a single patient.
    """
    counts = _resample_counts(len(differences))
    effects: list[float | None] = []
    for effect, resampled in (
        (rank_biserial(differences), resampled_rank_biserial(differences, counts)),
        (differences.mean(), counts @ differences / len(differences)),
    ):
        ends = np.percentile(resampled, [2.5, 97.5]).tolist()
        effects += [float(effect), *(ends if len(differences) > 1 else [None, None])]
    return effects


@lru_cache(maxsize=4)
def _resample_counts(patients: int) -> np.ndarray:
    """Return how often each bootstrap resample draws each patient, as (resamples, patients)."""
    drawn = np.random.default_rng(0).integers(patients, size=(RESAMPLES, patients))
    cells = drawn + patients * np.arange(RESAMPLES)[:, None]
    return np.bincount(cells.ravel(), minlength=drawn.size).reshape(drawn.shape).astype(float)


def resampled_rank_biserial(differences: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the rank-biserial correlation of each resample, without ranking any.

    The sum of the signed ranks equals the sum of sign(a + b) over all pairs of differences, where
    each is also paired with itself. That is one matrix product for all resamples, which matters
    when hundreds of labels are tested.

    Args:
        differences: The patients' differences.
        counts: How often each resample draws each patient, as (resamples, patients).
    """
    signs = np.sign(differences)
    pair_signs = np.sign(differences[:, None] + differences) * np.outer(signs != 0, signs != 0)
    twice_signed_ranks = np.einsum("ij,ij->i", counts @ pair_signs, counts) + counts @ signs
    non_zero = counts @ np.abs(signs)
    return twice_signed_ranks / np.maximum(non_zero * (non_zero + 1), 1)


def run_paired_tests(
    evaluations: Sequence[EvaluationResult], metrics: Sequence[Metric]
) -> list[PairedTest]:
    """Test the first evaluation against each other one, and return a row per metric and method.

    Holm's correction is applied over the methods, within each metric. There is no test where
    either evaluation lacks the metric.
    """
    reference, rows = evaluations[0], []
    for metric in metrics:
        others = [e for e in evaluations[1:] if metric.name in e.scores]
        if not others or metric.name not in reference.scores:
            continue
        differences = [
            (reference.scores[metric.name] - e.scores[metric.name]).round(_DIGITS) for e in others
        ]
        p_values = [wilcoxon_p(difference) for difference in differences]
        for other, difference, *p in zip(
            others, differences, p_values, holm_adjust(p_values), strict=True
        ):
            values = [
                other.label,
                metric.name,
                len(difference),
                *p,
                *_effect_sizes(difference),
                reference.label,
            ]
            rows.append(PairedTest._make(values))
    return rows


def patients_needed(comparisons: int) -> int:
    """Return the fewest patients with which a test can be significant after Holm's correction.

    The smallest two-sided p-value for n patients is 2 / 2**n, when all favour the same method.

    Args:
        comparisons: The number of methods that are tested against the reference.
    """
    return next(n for n in range(1, 99) if comparisons * 2 / 2**n < ALPHA)
