"""The Wilcoxon test, its effect size and Holm's correction, against independent results."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from srdbm_dist.evaluation.comparison.statistics import (
    holm_adjust,
    patients_needed,
    rank_biserial,
    resampled_rank_biserial,
    wilcoxon_p,
)
from tests.evaluation.comparison.reference import statsmodels_holm

small_differences = st.lists(st.integers(-4, 4), min_size=1, max_size=9)


def signed_ranks(differences):
    sizes = [abs(d) for d in differences if d]
    return [
        np.sign(d) * (sum(s < abs(d) for s in sizes) + (sizes.count(abs(d)) + 1) / 2)
        for d in differences
        if d
    ]


def test_the_example_in_rs_manual():
    """Hollander and Wolfe's depression scores: V = 40, and p = 0.03906 for both sides."""
    before = np.array([1.83, 0.50, 1.62, 2.48, 1.68, 1.88, 1.55, 3.06, 1.30])
    after = np.array([0.878, 0.647, 0.598, 2.05, 1.06, 1.29, 1.06, 3.14, 1.29])
    assert wilcoxon_p(before - after) == pytest.approx(0.03906, abs=5e-6)
    assert rank_biserial(before - after) == pytest.approx((40 - 5) / 45)


@given(small_differences)
def test_p_equals_a_count_over_all_signs_with_ties_and_zeros(differences):
    ranks = signed_ranks(differences)
    sums = [abs(np.dot(signs, ranks)) for signs in itertools.product((1, -1), repeat=len(ranks))]
    expected = np.mean(np.array(sums) >= abs(sum(ranks)))
    assert wilcoxon_p(np.array(differences, float)) == pytest.approx(expected)


@given(small_differences)
def test_rank_biserial_is_the_mean_signed_rank(differences):
    ranks = signed_ranks(differences)
    expected = sum(ranks) / sum(map(abs, ranks)) if ranks else 0
    assert rank_biserial(np.array(differences, float)) == pytest.approx(expected)


@given(st.lists(st.tuples(st.integers(-4, 4), st.integers(0, 3)), min_size=1, max_size=9))
def test_a_resamples_rank_biserial_follows_from_how_often_each_patient_is_drawn(patients):
    differences, counts = np.array(patients).T
    ranks = signed_ranks(np.repeat(differences, counts).tolist())
    expected = sum(ranks) / sum(map(abs, ranks)) if ranks else 0
    ours = resampled_rank_biserial(differences.astype(float), counts[None].astype(float))
    assert ours == pytest.approx([expected])


@given(st.lists(st.sampled_from([0.001, 0.02, 1.0]) | st.floats(0, 1), min_size=1, max_size=10))
def test_holm_equals_statsmodels(p_values):
    assert holm_adjust(p_values) == pytest.approx(statsmodels_holm(p_values))


@pytest.mark.parametrize(("comparisons", "patients"), [(1, 6), (2, 7), (9, 9)])
def test_the_fewest_patients_that_can_be_significant(comparisons, patients):
    assert patients_needed(comparisons) == patients
    best = [
        holm_adjust([wilcoxon_p(np.arange(1.0, n + 1))] * comparisons)[0]
        for n in (patients - 1, patients)
    ]
    assert best[1] < 0.05 <= best[0]
