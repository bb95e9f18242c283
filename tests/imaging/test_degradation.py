"""Degradation kernels, interpolation and intensity windows, against reference results."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from srdbm_dist import load_config, load_model
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.imaging.intensity import Window
from srdbm_dist.imaging.resampling import resample_to_spacing
from tests.parts import degraded

VOLUME = Volume(np.random.default_rng(0).random((12, 15, 8), np.float32), np.eye(4))
KERNELS = st.sampled_from(["box", "linear", "gaussian", "kspace"])


def degradation_matrix(length, factor, kernel):
    return Geometry.of_hr((length, 1, 1), Degradation.by_factor((factor, 1, 1), kernel)).matrices()[
        0
    ]


def test_box_is_the_block_mean_of_a_volume_padded_at_the_far_end():
    padded = np.pad(VOLUME.voxels, [(0, 0), (0, 1), (0, 1)], mode="edge")
    expected = padded.reshape(3, 4, 4, 4, 3, 3).mean((1, 3, 5))
    np.testing.assert_allclose(degraded(VOLUME, (4, 4, 3), "box").voxels, expected, atol=1e-6)


def test_linear_is_trilinear_sampling_without_smoothing():
    tensor = torch.tensor(VOLUME.voxels)[None, None]
    expected = torch.nn.functional.interpolate(tensor, (3, 5, 4), mode="trilinear")[0, 0]
    np.testing.assert_allclose(degraded(VOLUME, (4, 3, 2), "linear").voxels, expected, atol=1e-6)


def test_gaussian_is_one_coarse_voxel_wide_at_half_height():
    line = np.random.default_rng(0).random(60)
    expected = ndimage.gaussian_filter1d(line, 3 / 2.354820, radius=6)[1::3]
    np.testing.assert_allclose(
        (degradation_matrix(60, 3, "gaussian") @ line)[3:-3], expected[3:-3], atol=1e-6
    )


def test_kspace_keeps_low_frequencies_and_removes_the_rest():
    def wave(cycles, positions):
        return np.cos(2 * np.pi * cycles * positions / 48 + 0.4)

    matrix = degradation_matrix(48, 4, "kspace")
    fine = np.arange(48)
    coarse = np.arange(12) * 4 + 1.5
    np.testing.assert_allclose(matrix @ wave(5, fine), wave(5, coarse), atol=1e-9)
    np.testing.assert_allclose(matrix @ wave(7, fine), 0, atol=1e-9)


@given(st.integers(1, 40), st.integers(1, 7), KERNELS)
def test_a_uniform_line_stays_uniform(length, factor, kernel):
    result = degradation_matrix(length, factor, kernel) @ np.ones(length)
    np.testing.assert_allclose(result, np.ones(-(-length // factor)))


def test_tricubic_is_scipys():
    expected = ndimage.zoom(VOLUME.voxels, (4, 3, 2), order=3, grid_mode=True, mode="nearest")
    model = load_model("tricubic", load_config(None, ["data.factor=4,3,2"]))
    np.testing.assert_allclose(model.upsample(VOLUME.voxels), expected.clip(min=0), atol=1e-5)
    np.testing.assert_allclose(model.upsample(VOLUME.voxels - 0.5), expected - 0.5, atol=1e-5)


@given(st.tuples(*[st.floats(0.5, 1.8)] * 3))
def test_resampling_keeps_a_ramp_in_place(spacing):
    ramp = np.tensordot([1, 2, 3], np.indices((30, 30, 30)), 1).astype(np.float32)
    result = resample_to_spacing(Volume(ramp, np.eye(4)), spacing)
    index = np.array(result.voxels.shape) // 2
    assert result.voxels[tuple(index)] == pytest.approx(
        (result.affine @ [*index, 1])[:3] @ [1, 2, 3], abs=0.01
    )
    np.testing.assert_allclose(result.spacing, spacing)


def test_a_window_is_usable_when_anatomy_is_under_one_percent():
    voxels = np.zeros((20, 20, 20), np.float32)
    voxels[0, 0, 0] = 50
    assert Window.of(voxels) == (0, 50)
