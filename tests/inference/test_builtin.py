"""The model that ships in the package."""

import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from srdbm_dist import load_config, load_model
from srdbm_dist.models.card import BUILTIN_FOLDER
from tests.support import REAL_DATA, WITHOUT_HEAVY_IMPORTS, needs_real_data, save

pytestmark = pytest.mark.integration


@pytest.fixture(scope="module")
def template():
    """The MNI152 brain at 1 mm."""
    from nilearn.datasets import load_mni152_template  # slow, so not at collection

    return load_mni152_template(resolution=1).get_fdata()


def test_it_predicts_a_masked_scan_without_the_slow_imports(template, tmp_path):
    lr = np.pad(np.float32(template[60:84, 90:114, 60:84:3]), 4)
    save(tmp_path / "lr.nii", lr, np.diag([0.9, 0.9, 3, 1]))
    script = WITHOUT_HEAVY_IMPORTS.replace('"mlflow"', '"mlflow", "pydicom", "scipy.ndimage"')
    command = [sys.executable, "-c", script, "predict", "builtin", "lr.nii"]
    result = subprocess.run([*command, "--out", "hr.nii"], capture_output=True, text=True)
    assert result.returncode == 0 and "Warning" not in result.stderr, result.stderr
    assert "loaded: ['torch']" in result.stdout


@pytest.mark.parametrize(("axis", "is_inverted"), [(0, False), (2, True)])
def test_it_beats_cubic_interpolation_on_a_brain_that_it_never_saw(
    cli, template, tmp_path, axis, is_inverted
):
    hr = template[30:105, 70:145, 60:135]
    hr = np.float32(1000 * np.where((hr > 0) & is_inverted, 1.2 - hr, hr))
    spacing = np.where(np.arange(3) == axis, 3, 1)
    lr = ndimage.uniform_filter1d(hr, 3, axis).take(range(1, 75, 3), axis)
    save(tmp_path / "lr.nii", lr, np.diag([*spacing, 1]))
    assert "Warning" not in cli("predict", "builtin", "lr.nii", "--out", "hr.nii")
    ours, cubic = nib.load("hr.nii"), ndimage.zoom(lr, spacing, mode="nearest", grid_mode=True)
    assert ours.header.get_zooms() == (1, 1, 1)
    assert np.square(ours.get_fdata() - hr).mean() < 0.8 * np.square(cubic - hr).mean()


def test_it_removes_the_stripes_of_an_interleaved_scan(template):
    hr = np.float32(1000 * template[30:94, 70:134, 40:136])
    lr, model = hr.reshape(64, 64, 24, 4).mean(3), load_model("builtin")
    plain, striped = (
        np.square(model.restore(each, spacing=(1, 1, 4)).voxels - hr).mean()
        for each in (lr, lr * np.float32([1.025, 0.975] * 12))
    )
    assert 10 * np.log10(striped / plain) < 0.3


def test_ten_steps_add_the_detail_that_one_smooths_away(cli, template, tmp_path):
    hr = np.float32(1000 * template[30:94, 70:134, 60:120])
    save(tmp_path / "lr.nii", hr.reshape(64, 64, 12, 5).mean(3), np.diag([1, 1, 5, 1]))

    def predicted(name, *settings):
        words = ("--out", f"{name}.nii", "--uncertainty", f"{name}-interval.nii", *settings)
        assert "Warning" not in cli("predict", "builtin", "lr.nii", *words, "sample.precision=fp32")
        return nib.load(f"{name}.nii").get_fdata()

    own, one, ten = predicted("own"), *(predicted(n, f"sample.steps={n}") for n in (1, 10))
    np.testing.assert_array_equal(own, one)
    assert np.diff(ten, 2).std() > 1.1 * np.diff(one, 2).std()
    cubic = ndimage.zoom(nib.load("lr.nii").get_fdata(), (1, 1, 5), mode="nearest", grid_mode=True)
    assert np.square(ten - hr).mean() < np.square(cubic - hr).mean()


@pytest.mark.slow
def test_it_is_small_and_is_what_its_preset_trains():
    card = load_model("builtin").card
    preset = load_config("any-spacing-bridge")
    assert (card.method, card.network) == (preset.method, preset.network)
    assert card.domain.acquisition == preset.acquisition
    assert card.steps_trained == 20_000 + 800
    assert len(card.training_scans) == 19
    assert (BUILTIN_FOLDER / "model.safetensors").stat().st_size < 8e6


def test_a_folder_named_builtin_takes_precedence(trained):
    shutil.copytree(trained, "builtin")
    assert load_model("builtin").card == load_model(trained).card


@needs_real_data
@pytest.mark.slow
def test_a_clinical_scan_comes_out_at_1_mm_in_its_place(cli):
    scan = nib.load(REAL_DATA / "thick/patient01_FLAIR.nii.gz")
    told = cli("predict", "builtin", scan.get_filename(), "--out", "fine.nii")
    assert "Warning" not in told and "--spacing 0.718" in told
    fine = nib.load("fine.nii")
    assert fine.header.get_zooms() == pytest.approx((1, 1, 1))
    centres = [
        nib.affines.apply_affine(each.affine, ndimage.center_of_mass(each.get_fdata()))
        for each in (scan, fine)
    ]
    np.testing.assert_allclose(*centres, atol=0.5)
