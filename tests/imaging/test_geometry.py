"""The LR and HR grids and the degradation between them, including non-integer ratios."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from srdbm_dist import load_model
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.resampling import antialiasing_matrix
from tests.parts import BY_FOUR, examples_of
from tests.support import MICRO, SLAB

RATIOS = st.tuples(*[st.floats(1, 6)] * 3)
ORIGINS = st.tuples(*[st.floats(-1, 3)] * 3)
SLOPES = np.array([1.0, -2, 3])


def geometry_of(ratio, origin, kernel="box"):
    return Geometry(
        Degradation(ratio, ratio, kernel), (14,) * 3, tuple(int(13 * r) for r in ratio), origin
    )


def lr_centres(geometry):
    """As HR indices."""
    axes = zip(geometry.origin, geometry.degradation.ratio, geometry.lr_shape, strict=True)
    return [origin + ratio * np.arange(side) for origin, ratio, side in axes]


def test_a_slice_of_5_mm_every_6_mm_averages_what_it_covers():
    geometry = Geometry(
        Degradation((1, 1, 6), (1, 1, 5), "box"), (1, 1, 2), (1, 1, 12), (0, 0, 2.5)
    )
    first = [0.1, 0.2, 0.2, 0.2, 0.2, 0.1]
    np.testing.assert_allclose(geometry.matrices()[2], [first + [0] * 6, [0] * 6 + first])


@given(RATIOS, ORIGINS, st.sampled_from(["box", "linear", "gaussian"]))
def test_degrading_reads_a_ramp_at_the_lr_centres(ratio, origin, kernel):
    geometry = geometry_of(ratio, origin, kernel)
    for matrix, centres in zip(geometry.matrices(), lr_centres(geometry), strict=True):
        np.testing.assert_allclose(matrix.sum(1), 1)
        seen = matrix @ np.arange(matrix.shape[1])
        np.testing.assert_allclose(seen[4:-6], centres[4:-6], atol=0.2)


@given(RATIOS, ORIGINS)
def test_interpolation_gives_a_ramp_back_in_its_place(ratio, origin):
    geometry = geometry_of(ratio, origin)
    lr = sum(
        slope * along for slope, along in zip(SLOPES, np.ix_(*lr_centres(geometry)), strict=True)
    )
    hr = load_model("tricubic").restore(lr, geometry).voxels
    middle = np.array(geometry.hr_shape) // 2
    assert hr.shape == geometry.hr_shape
    assert hr[tuple(middle)] == pytest.approx(SLOPES @ middle, abs=0.05)


@given(RATIOS, ORIGINS, st.integers(1, 13))
def test_parts_share_out_the_hr_grid_and_keep_their_places(ratio, origin, cut):
    geometry = geometry_of(ratio, origin)
    pieces = []
    for lr in ((slice(0, cut),) * 3, (slice(cut, 14),) * 3):
        part = geometry.part(lr, geometry.covered(lr)).with_margin(2)
        pieces.append([along + lr[0].start - 2 for along in part.positions()])
    for first, second, whole in zip(*pieces, geometry.positions(), strict=True):
        np.testing.assert_allclose([*first, *second], whole, atol=1e-9)
        assert all(first < cut - 0.499999) and all(second > cut - 0.500001)


@given(RATIOS, ORIGINS)
def test_flipping_mirrors_the_lr_centres(ratio, origin):
    geometry = geometry_of(ratio, origin)
    before, after = lr_centres(geometry), lr_centres(geometry.flipped([1]))
    np.testing.assert_allclose(after[1][::-1], geometry.hr_shape[1] - 1 - before[1], atol=1e-9)
    np.testing.assert_array_equal(after[::2], before[::2])


def test_a_training_sample_carries_its_geometry(store):
    slab = examples_of(store, preset=SLAB)(0)
    assert slab.geometry == Geometry(BY_FOUR, (8, 8, 7), (16, 16, 12), (-6.5,) * 3, (1, 1, 1))
    assert (slab["lr"].shape[1:], slab["hr"].shape[1:]) == ((8, 8, 7), (16, 16, 12))
    slices = [examples_of(store, preset=MICRO)(position).geometry for position in range(30)]
    assert {(each.lr_shape, each.hr_shape) for each in slices} == {((4, 4, 7), (16, 16, 1))}
    assert {each.positions()[2].item() for each in slices} == {2.625, 2.875, 3.125, 3.375}


def test_a_model_of_one_factor_refuses_any_other_geometry(trained):
    lr = np.random.default_rng(0).random((2, 2, 2))
    for geometry in (
        Geometry.of_lr(lr.shape, Degradation.by_factor((4, 4, 2), "box")),
        Geometry(BY_FOUR, lr.shape, (8, 8, 8), (1.5, 1.5, 2)),
        Geometry(Degradation((4, 4, 4.2), (4, 4, 4), "box"), lr.shape, (8, 8, 8), (1.5,) * 3),
    ):
        with pytest.raises(UserError, match=r"\[4, 4, 4\].*data\.factor"):
            load_model(trained).restore(lr, geometry)
    with pytest.raises(UserError, match=r"\(3, 2, 2\)"):
        load_model("tricubic").restore(lr, Geometry.of_lr((3, 2, 2), BY_FOUR))


@given(st.integers(1, 20), st.floats(1.02, 6))
def test_antialiasing_is_scipys_gaussian_filter(length, step):
    sigma = np.sqrt(step**2 - 1) / 2.35482005
    expected = ndimage.gaussian_filter1d(np.eye(length), sigma, axis=0, mode="nearest")
    np.testing.assert_allclose(antialiasing_matrix(length, step), expected, atol=1e-7)
