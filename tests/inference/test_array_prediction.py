"""`upsample` and `restore` with a spacing, a thickness and a number of steps."""

import nibabel as nib
import numpy as np
import pytest

from srdbm_dist import load_config, load_model, predict_scan
from srdbm_dist.errors import UserError
from srdbm_dist.inference import domain_warnings
from tests.support import phantom, save

LR = phantom(0, (9, 8, 6))


def predicted(model, lr, spacing, tmp_path, config=None, **options):
    """Return what `predict` writes for a file of the same voxels, away from the origin."""
    affine = nib.affines.from_matvec(np.diag(spacing), [-20.0, 7.0, 3.0])
    scan = save(tmp_path / "lr.nii", lr, affine)
    return nib.load(predict_scan(model, scan, tmp_path / "hr.nii", config, **options)).get_fdata()


@pytest.mark.parametrize(
    ("spacing", "thickness", "shape"),
    [((1, 1, 3), None, (9, 8, 18)), ((4, 1, 1), 3, (36, 8, 6)), ((0.9, 2.5, 0.9), 2, (8, 20, 5))],
)
def test_an_array_gets_the_result_of_its_file(spacing, thickness, shape, tmp_path):
    lr = LR.copy()
    lr[4, 4, 3] = 1e5  # an outlier
    model = load_model("builtin", load_config(None, ["sample.precision=fp32"]))
    expected = predicted(model, lr, spacing, tmp_path, thickness=thickness, uncertainty="u.nii")
    result = model.restore(lr.astype(np.float64), spacing=spacing, thickness=thickness)
    assert result.voxels.shape == shape and result.voxels.dtype == np.float32
    np.testing.assert_allclose(result.voxels, expected, rtol=1e-5, atol=0.01)
    np.testing.assert_allclose(result.interval, nib.load("u.nii").get_fdata(), rtol=1e-4, atol=0.01)


@pytest.mark.parametrize(
    ("setting", "shape"), [("data.factor=[1,1,2]", (18, 8, 6)), ("data.spacing=0.5", (72, 16, 12))]
)
def test_the_settings_of_a_loaded_model_choose_the_grid(setting, shape, tmp_path):
    config, lr = load_config(None, [setting]), LR.astype(np.float16)
    expected = predicted("tricubic", lr.astype(np.float32), (4, 1, 1), tmp_path, config)
    assert expected.shape == shape
    result = load_model("tricubic", config).upsample(lr, [1, 4], spacing=np.array([4, 1, 1]))
    np.testing.assert_allclose(result, expected[:, :, [1, 4]], atol=0.01)


def test_steps_apply_to_one_call(trained):
    model = load_model(trained)
    before = model.upsample(LR, [5])
    expected = load_model(trained, load_config(None, ["sample.steps=3"])).upsample(LR, [5])
    assert not np.array_equal(expected, before)
    np.testing.assert_array_equal(model.upsample(LR, [5], steps=3), expected)
    np.testing.assert_array_equal(model.upsample(LR, [5]), before)
    with pytest.raises(UserError, match="timesteps"):
        model.restore(LR, steps=10_000)


def test_arguments_without_effect_get_a_warning(caplog):
    load_model("tricubic").upsample(LR, spacing=(1, 1, 4), thickness=3, steps=5)
    assert "steps=5 does nothing" in caplog.text and "thickness does nothing" in caplog.text


@pytest.mark.parametrize(
    ("lr", "arguments", "named"),
    [
        *((LR, {"spacing": bad}, "spacing") for bad in (1, (1, 1), "114", (1, 1, 0), (1, [1], 4))),
        *((LR, {"spacing": (1, 1, bad)}, "spacing") for bad in (np.nan, None, 4000)),
        *((LR, {"spacing": (1, 1, 4), "thickness": bad}, "thickness") for bad in (0, "4", np.nan)),
        *((LR, {"steps": bad}, "steps") for bad in (0, 1.5, True)),
        (LR, {"thickness": 4}, "spacing"),
        (LR, {"spacing": (1, 1, 4), "geometry": object()}, "geometry"),
        (LR[0], {}, "3D"),
        (LR + 1j, {}, "real numbers"),
        (LR * np.float64(1e40), {"spacing": (1, 1, 4)}, "infinite"),
        (LR * 0, {"spacing": (1, 1, 4)}, "blank"),
    ],
)
def test_bad_values_are_named(lr, arguments, named):
    with pytest.raises(UserError, match=named):
        load_model("tricubic").upsample(lr, **arguments)


def test_an_array_gets_the_warnings_of_its_file(trained, tmp_path, caplog, monkeypatch):
    def warnings_about(subject):
        found = [text.partition(f"{subject} ")[2] for text in caplog.messages]
        caplog.clear()
        return {text for text in found if text}

    monkeypatch.setattr(domain_warnings, "MAX_LOCAL_ERROR", 0)
    lr = LR.copy()
    lr[4, 4, 3] = 1e6
    predict_scan(trained, save(tmp_path / "lr.nii", lr, np.diag([9.0, 9, 9, 1])), "hr.nii")
    expected = warnings_about("lr.nii")
    load_model(trained).upsample(lr, spacing=(9, 9, 9))
    assert warnings_about("The array") == expected
    assert any("disagrees" in text for text in expected)
