"""Finding and removing a difference in brightness between odd and even slices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from srdbm_dist.imaging.interleaving import estimate_stripes, remove_stripes


def anatomy(seed, count):
    """Return thick slices of a textured cylinder, between a few empty slices."""
    noise = np.random.default_rng(seed).standard_normal((64, 64, count))
    texture = 500 + 400 * ndimage.gaussian_filter(noise, (1.5, 1.5, 0.6))
    is_inside = np.hypot(*np.indices((64, 64)) - 31.5) < 26
    return np.pad(np.float32(texture * is_inside[:, :, None]), [(0, 0), (0, 0), (2, 2)])


def striped(slices, difference):
    return slices * np.float32(1 + difference * (np.arange(slices.shape[2]) % 2 - 0.5))


@given(st.integers(0, 99), st.integers(20, 41), st.sampled_from([-0.1, -0.05, 0.05, 0.2]))
def test_stripes_are_removed_and_the_background_stays_empty(seed, count, difference):
    clean = anatomy(seed, count)
    scan = striped(clean, difference)
    assert estimate_stripes(scan) == pytest.approx(difference, abs=0.01)
    np.testing.assert_allclose(remove_stripes(scan), clean, rtol=0.005)


def test_anatomy_is_rarely_taken_for_stripes():
    assert np.count_nonzero([estimate_stripes(anatomy(seed, 25)) for seed in range(50)]) <= 2


@pytest.mark.parametrize("count", [24, 25])
def test_flips_and_intensity_units_change_nothing(count):
    scan = striped(anatomy(0, count), 0.05)
    expected = remove_stripes(scan)
    np.testing.assert_allclose(remove_stripes(scan[:, :, ::-1])[:, :, ::-1], expected, rtol=1e-5)
    np.testing.assert_allclose(remove_stripes(scan / 250 - 1), expected / 250 - 1, atol=1e-5)


@pytest.mark.parametrize(
    "scan",
    [
        striped(anatomy(0, 3), 0.05),
        striped(anatomy(0, 24), 1.5),
        np.zeros((8, 8, 20), np.float32),
        np.ones((1, 1, 20), np.float32),
    ],
    ids=["few slices", "too strong for interleaving", "blank", "constant"],
)
def test_a_doubtful_case_is_left_alone(scan):
    assert remove_stripes(scan) is scan
