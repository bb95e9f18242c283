"""A result in an output folder counts as finished only if it is whole, and is the one asked for."""

import gzip
import json
import os
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest

from srdbm_dist import load_config, predict_scans
from srdbm_dist.errors import UserError
from srdbm_dist.inference.predictor import Predictor
from tests.io.dicom_writer import edit, write_series
from tests.support import ROOT, phantom, read_json, run, save

LR = phantom(0, (12, 11, 5)).round()
TWICE = load_config(None, ["data.factor=2"])


def predict(scan="scans", model="tricubic", out="high", **options):
    return predict_scans(model, [scan], out, TWICE, **options)[0]


def cut(path, kept):
    content = path.read_bytes()
    path.write_bytes(content[: int(kept * len(content))])


def flip_a_bit(path, position=-30):
    content = bytearray(path.read_bytes())
    content[position] ^= 4
    path.write_bytes(content)


def files_in(folder):
    return {path: path.stat().st_ino for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture
def scan(tmp_path):
    return save(tmp_path / "scans/sub-01_T1w.nii", LR)


@pytest.fixture
def series(tmp_path):
    return write_series(tmp_path / "series", LR)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: cut(path, 0.8),
        lambda path: path.write_bytes(path.read_bytes()[:-4]),
        flip_a_bit,
        lambda path: path.write_bytes(gzip.compress(gzip.decompress(path.read_bytes())[:-4])),
    ],
    ids=["truncated", "without-trailer", "flipped-bit", "truncated-before-gzip"],
)
def test_a_damaged_nifti_result_is_made_again(tmp_path, damage):
    save(tmp_path / "scans/a.nii", phantom(0))  # large enough that its header survives
    result = predict()
    whole = result.read_bytes()
    damage(result)
    assert predict().read_bytes() == whole


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: cut(path, 0.9),
        flip_a_bit,
        lambda path: shutil.copy(path.with_name("srdbm-00002.dcm"), path),
    ],
    ids=["truncated", "flipped-bit", "another-slice"],
)
def test_a_dicom_result_with_a_damaged_slice_is_made_again(series, damage):
    image = predict("series", format="dicom") / "srdbm-00005.dcm"
    pixels, before = pydicom.dcmread(image).pixel_array, files_in("high")
    predict("series", format="dicom")
    assert files_in("high") == before
    damage(image)
    predict("series", format="dicom")
    np.testing.assert_array_equal(pydicom.dcmread(image).pixel_array, pixels)


def test_a_dicom_result_follows_a_change_of_its_patient(series):
    predict("series", format="dicom")
    edit(series, PatientID="pseudonym")
    result = predict("series", format="dicom")
    assert {pydicom.dcmread(path).PatientID for path in result.iterdir()} == {"pseudonym"}


def test_a_bids_result_needs_a_whole_and_current_sidecar(scan):
    result = predict(scan, format="bids")
    sidecar, before = result.with_name(result.name.replace(".nii.gz", ".json")), files_in("high")
    predict(scan, format="bids")
    assert files_in("high") == before
    cut(sidecar, 0.5)
    predict(scan, format="bids")
    assert "EchoTime" not in read_json(sidecar)
    scan.with_suffix(".json").write_text(json.dumps({"EchoTime": 0.1}))
    predict(scan, format="bids")
    assert read_json(sidecar)["EchoTime"] == 0.1


def test_a_picture_of_another_model_or_a_truncated_picture_is_replaced(scan):
    picture = Path("pictures/sub-01_T1w.png")
    predict(out="fresh", picture="expected")
    expected = Path("expected", picture.name).read_bytes()
    predict(model="bicubic", picture="pictures")
    assert picture.read_bytes() != expected
    predict()
    predict(picture="pictures")
    assert picture.read_bytes() == expected
    cut(picture, 0.5)
    predict(picture="pictures")
    assert picture.read_bytes() == expected
    before = files_in(".")
    predict(picture="pictures")
    assert files_in(".") == before


def test_intervals_do_not_pass_for_the_result(any_spacing, tmp_path):
    save(tmp_path / "scans/a.nii", LR, np.diag([1.0, 1, 3, 1]))
    (result,) = predict_scans(any_spacing, ["scans"], "high", uncertainty="intervals")
    (again,) = predict_scans(any_spacing, ["scans"], "intervals")
    np.testing.assert_array_equal(nib.load(again).get_fdata(), nib.load(result).get_fdata())


@pytest.mark.slow
@pytest.mark.integration
def test_a_change_in_the_code_of_prediction_makes_results_outdated(scan, tmp_path):
    for name in ("srdbm_dist", "configs"):
        shutil.copytree(ROOT / name, tmp_path / "copy" / name)
    package = tmp_path / "copy/srdbm_dist"
    command = ("predict", "tricubic", "scans", "--out", "high", "data.factor=2")
    environment = os.environ | {"PYTHONPATH": str(package.parent)}
    result = predict()
    voxels = nib.load(result).get_fdata()

    with (package / "training/train.py").open("a") as file:
        file.write("UNRELATED = 1\n")
    assert "is finished" in run(*command, env=environment)
    with (package / "imaging/resampling.py").open("a") as file:
        file.write("_plain = interpolate\ninterpolate = lambda *a, **k: 2 * _plain(*a, **k)\n")
    run(*command, env=environment)
    assert nib.load(result).get_fdata().mean() > 1.9 * voxels.mean()


@pytest.fixture
def meanwhile(monkeypatch):
    """Takes a number n and a function, and calls the function during the n-th prediction."""
    restore, planned, calls = Predictor.restore, {}, []

    def restore_slowly(*arguments):
        calls.append(None)
        planned.pop(len(calls), lambda: None)()
        return restore(*arguments)

    monkeypatch.setattr(Predictor, "restore", restore_slowly)
    return planned.__setitem__


def test_a_result_that_another_command_has_just_written_is_kept(scan, tmp_path, meanwhile):
    other = save(tmp_path / "other" / scan.name, LR + 1)
    theirs = predict(other, out="alone").read_bytes()
    meanwhile(2, lambda: predict(other))
    with pytest.raises(UserError, match=r"Another command.*sub-01_T1w.*--out"):
        predict()
    assert [path.read_bytes() for path in Path("high").iterdir()] == [theirs]


def test_a_folder_that_mixes_two_models_is_not_reported_as_done(scan, meanwhile):
    save(scan.with_name("sub-02_T1w.nii"), LR + 1)
    meanwhile(2, lambda: predict(scan, "bicubic"))
    with pytest.raises(UserError, match=r"Another command.*sub-01_T1w"):
        predict()


def test_commands_that_agree_may_share_a_folder(scan, tmp_path, meanwhile):
    meanwhile(1, lambda: [predict(), predict(save(tmp_path / "b.nii", LR + 1))])
    predict()
    assert sorted(path.name for path in files_in("high")) == ["b.nii.gz", "sub-01_T1w.nii.gz"]
