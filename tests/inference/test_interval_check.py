"""An any-spacing model tests its intervals on the scan itself, and widens them if they fail."""

import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from srdbm_dist import load_model
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.inference.interval_check import measure_interval_factor
from srdbm_dist.models.card import BUILTIN_FOLDER, ModelCard
from tests.support import save

SLICES = Degradation((1, 1, 4), (1, 1, 4), "box")


def ramp(shape):
    """Return an HR volume that is easy to restore exactly, its LR slices and their geometry."""
    hr = np.broadcast_to(np.linspace(0, 0.5, shape[1], dtype=np.float32)[:, None], shape).copy()
    return hr[:, :, ::4].copy(), hr, Geometry.of_hr(shape, SLICES)


def model_with_errors(deviation, scale):
    """Return a model of `ramp` whose errors are Gaussian, and constant along the scan's slices."""

    def restore(lr, geometry):
        errors = np.random.default_rng(0).normal(0, deviation, geometry.hr_shape[1:])
        result = lr[:, :, :1] + errors
        return result, np.full(result.shape, scale)

    return restore


@pytest.mark.parametrize(("deviation", "scale"), [(0.01, 0.01), (0.1, 0.02)])
def test_the_factor_is_5_percent_above_the_90th_percentile_of_the_errors_over_their_scale(
    deviation, scale
):
    factor = measure_interval_factor(model_with_errors(deviation, scale), *ramp((64, 64, 32)))
    assert factor == pytest.approx(1.05 * 1.645 * deviation / scale, rel=0.04)


def test_errors_that_the_noise_of_the_scan_explains_do_not_count():
    lr, hr, geometry = ramp((64, 64, 32))
    noisy = replace(geometry, degradation=SLICES._replace(noise=0.1))
    factor = measure_interval_factor(model_with_errors(0.1, 0.02), lr, hr, noisy)
    assert factor == pytest.approx(1.05 * np.sqrt(0.1645**2 - 0.115**2) / 0.02, rel=0.08)


def test_a_scan_with_little_tissue_is_not_tested():
    lr, hr, geometry = ramp((64, 64, 32))
    lr[8:], hr[8:] = -1, -1
    assert measure_interval_factor(model_with_errors(0.1, 0.01), lr, hr, geometry) is None


def test_only_the_slices_around_the_tissue_of_a_large_scan_are_restored_again():
    lr, hr, geometry = ramp((200, 200, 240))
    lr[:, :, :40], hr[:, :, :160] = -1, -1
    inputs = []

    def restore(thick, turned):
        inputs.append(thick)
        return model_with_errors(0.1, 0.1)(thick, turned)

    measure_interval_factor(restore, lr, hr, geometry)
    assert inputs[0].shape == (48, 200, 50) and inputs[0].min() > -0.1


@pytest.fixture(scope="module")
def textured():
    """A volume of fine random texture, which no training scan resembles, and its 4 mm slices."""
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(64, 64, 48)), 0.9)
    hr = np.float32(1000 + 150 * texture / texture.std())
    blurred = ndimage.gaussian_filter1d(hr, np.sqrt(4**2 - 1) / 2.355, axis=2)  # the slice profile
    return hr, (blurred[:, :, 1::4] + blurred[:, :, 2::4]) / 2


def with_acquisition(card, **changes):
    """Return a copy of a model card with other values in its record of the simulated scans."""
    acquisition = card.domain.acquisition.model_copy(update=changes)
    domain = card.domain.model_copy(update={"acquisition": acquisition})
    return card.model_copy(update={"domain": domain})


@pytest.mark.integration
def test_intervals_that_are_too_narrow_are_widened_and_wide_ones_are_narrowed_a_little(textured):
    (hr, lr), builtin = textured, load_model("builtin")

    def restore(factor, *, on_device):
        card = with_acquisition(builtin.card, on_device=on_device, interleave_share=0)
        return replace(builtin, card=card, interval_factor=factor).restore(lr, spacing=(1, 1, 4))

    def coverage(result):
        return np.mean(np.abs(result.voxels - hr) <= result.interval)

    untested, tested = (restore(0.3, on_device=each) for each in (False, True))
    np.testing.assert_array_equal(untested.voxels, tested.voxels)
    np.testing.assert_allclose(tested.interval, tested.widening * untested.interval, rtol=1e-5)
    assert coverage(untested) < 0.5 and 0.8 < coverage(tested) < 0.97
    untested, tested = (restore(9, on_device=each).interval for each in (False, True))
    np.testing.assert_allclose(tested, 0.9 * untested, rtol=1e-5)


@pytest.mark.integration
def test_predict_says_by_how_much_it_widened_the_intervals(cli, textured, tmp_path):
    folder = shutil.copytree(BUILTIN_FOLDER, tmp_path / "narrow")
    card = with_acquisition(ModelCard.read(folder), on_device=True)
    card.model_copy(update={"interval_factor": 0.3}).write(folder)
    save(tmp_path / "lr.nii", textured[1], np.diag([1, 1, 4, 1]))
    told = cli("predict", folder, "lr.nii", "--out", "hr.nii", "--uncertainty", "interval.nii")
    expected = load_model(folder).restore(textured[1], spacing=(1, 1, 4))
    assert f"made {expected.widening - 1:.0%} wider" in told
    np.testing.assert_allclose(nib.load("interval.nii").get_fdata(), expected.interval, rtol=1e-4)
    assert "wider" not in cli("predict", folder, "lr.nii", "--out", "plain.nii")
