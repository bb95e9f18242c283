"""Merging a scan's slices, and comparing a method's result with the acquired slices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from srdbm_dist.imaging.slice_merging import compare_with_acquired, merged_thickness


def noise(shape, seed=0):
    return np.random.default_rng(seed).uniform(50, 100, shape).astype(np.float32)


@given(st.integers(6, 13), st.integers(1, 4), st.integers(1, 2), st.integers(0, 99))
def test_the_true_fine_image_gives_the_acquired_slices_back(count, parts, pixels, seed):
    fine = noise((3 * pixels, 4 * pixels, count * parts), seed)
    slices = fine.reshape(3, pixels, 4, pixels, count, parts).mean((1, 3, 5))
    even, seen = count // 2 * 2, []

    def oracle(merged):
        seen.append(merged)
        return fine[:, :, : even * parts], None

    result = compare_with_acquired(slices, oracle)
    np.testing.assert_allclose(seen[0], slices[:, :, :even].reshape(3, 4, -1, 2).mean(3), 1e-6)
    np.testing.assert_allclose(result.restored, slices[:, :, :even], 1e-5)
    assert result.psnr(result.restored) > 90 > result.psnr(result.cubic)
    assert result.coverage is None


def test_the_score_is_over_inner_tissue_and_cubic_is_a_spline_through_the_pairs():
    slices = noise((6, 5, 10))
    slices[:2] = 1  # air
    wrong = slices + np.float32(10)
    wrong[:2] = wrong[:, :, :2] = wrong[:, :, -2:] = 1e4
    result = compare_with_acquired(slices, lambda _: (wrong, None))
    peak = np.percentile(slices[slices > slices.mean()], 99)
    assert result.psnr(result.restored) == pytest.approx(20 * np.log10(peak / 10), abs=1e-3)
    merged = slices.reshape(6, 5, 5, 2).mean(3)
    cubic = ndimage.zoom(merged, (1, 1, 2), order=3, mode="nearest", grid_mode=True)
    np.testing.assert_allclose(result.cubic, cubic, atol=1e-2)


@pytest.mark.parametrize(
    ("relative_thickness", "profile"),
    [(0.5, [0, 0, 1, 1, 0, 0]), (1, [0, 1, 1, 1, 1, 0]), (1.5, [1, 1, 1, 1, 1, 1])],
)
def test_a_result_is_averaged_over_the_slices_own_thickness(relative_thickness, profile):
    fine = noise((2, 2, 32))
    result = compare_with_acquired(noise((2, 2, 8)), lambda _: (fine, fine), relative_thickness)
    expected = np.average(fine[:, :, 11:17], 2, profile)  # slice 3 is fine slices 12 to 15
    np.testing.assert_allclose(result.restored[:, :, 3], expected, 1e-5)
    np.testing.assert_allclose(result.interval[:, :, 3], expected, 1e-5)


@pytest.mark.parametrize("thickness", [2, 4, 6])
def test_a_merged_slice_blurs_as_much_as_its_two_slices(thickness):
    offsets = np.linspace(-thickness / 2, thickness / 2, 10_001)
    variance = np.concatenate([offsets - 2, offsets + 2]).var()
    assert merged_thickness(thickness, 4) ** 2 / 12 == pytest.approx(variance, 1e-3)


def test_coverage_counts_the_scored_voxels_within_the_mean_half_width():
    slices = noise((4, 4, 8))
    fine = slices.repeat(2, axis=2)
    fine[0] += 3
    fine[1] -= 1.5
    fine[:, :, :4] += 50  # not scored
    half_width = np.broadcast_to(np.tile([0, 4], 8), fine.shape)
    assert compare_with_acquired(slices, lambda _: (fine, half_width)).coverage == 0.75


def test_a_negative_background_is_not_scored():
    slices = noise((6, 5, 8))
    slices[:3] = 0
    plain, shifted = (
        compare_with_acquired(s, lambda m: (m.repeat(2, 2), None)) for s in (slices, slices - 70)
    )
    assert shifted.psnr(shifted.restored) == pytest.approx(plain.psnr(plain.restored), abs=1e-3)


def test_five_slices_are_refused():
    with pytest.raises(ValueError, match="5 slices"):
        compare_with_acquired(noise((2, 2, 5)), lambda merged: (merged, None))
