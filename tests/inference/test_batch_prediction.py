"""Predicting many scans: output paths, bad scans, and skipping finished results."""

import os
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from srdbm_dist import load_config, load_model, predict_scans
from tests.io.dicom_writer import write_series
from tests.messages import lines_naming
from tests.support import phantom, save

ANATOMY = [
    "sub-01/anat/sub-01_FLAIR",
    "sub-01/anat/sub-01_T1w",
    "sub-02/ses-1/anat/sub-02_ses-1_T1w",
]
TWICE = ("tricubic", "data.factor=2")


def lr(seed):
    return phantom(seed, (12, 11, 5))


@pytest.fixture
def bids(tmp_path):
    others = ["sub-01/func/sub-01_bold", "sub-01/anat/sub-01_mask", "derivatives/x/sub-01_T1w"]
    for seed, name in enumerate([*ANATOMY, *others]):
        save(tmp_path / "bids" / f"{name}.nii", lr(seed))
    (tmp_path / "bids/dataset_description.json").write_text("{}")
    return Path("bids")


def files(folder, pattern="*.nii.gz"):
    return sorted(str(p.relative_to(folder)).partition(".")[0] for p in Path(folder).rglob(pattern))


def predict(cli, *words, code=0):
    return cli("predict", TWICE[0], *words, TWICE[1], code=code)


@pytest.mark.parametrize(
    "jobs",
    [
        (),
        ("--jobs", 1),
        pytest.param(("--jobs", 2), marks=[pytest.mark.slow, pytest.mark.integration]),
    ],
)
def test_a_bids_tree_is_mirrored(cli, bids, jobs):
    predict(cli, bids, "--out", "high", "--picture", "pictures", *jobs)
    assert files("high") == files("pictures", "*.png") == ANATOMY
    model = load_model("tricubic", load_config(None, TWICE[1:]))
    for seed, name in enumerate(ANATOMY):
        result = nib.load(f"high/{name}.nii.gz").get_fdata()
        np.testing.assert_allclose(result, model.upsample(lr(seed)), atol=1e-3)
    if jobs:
        assert "3 of 3" in cli("status", "high")


def test_scans_are_checked_before_any_job_is_queued(cli, bids):
    (bids / f"{ANATOMY[0]}.nii").write_bytes(b"not a scan")
    refusal = predict(cli, bids, "--out", "high", "--jobs", 1, code=2)
    assert f"{ANATOMY[0]}.nii" in refusal and "input.skip_bad=true" in refusal
    assert not Path("high").exists()
    output = predict(cli, bids, "--out", "high", "--jobs", 1, "input.skip_bad=true")
    assert lines_naming(output, "Warning", f"{ANATOMY[0]}.nii") and files("high") == ANATOMY[1:]


def test_a_bad_scan_stops_no_other_and_fails_the_command_unless_it_may_be_left_out(cli, bids):
    (bids / f"{ANATOMY[0]}.nii").write_bytes(b"not a scan")
    assert "2 of 3" in predict(cli, bids, "--out", "high", code=2)
    output = predict(cli, bids, "--out", "others", "input.skip_bad=true")
    assert lines_naming(output, "Warning", f"{ANATOMY[0]}.nii")
    assert files("high") == files("others") == ANATOMY[1:]
    assert "0 of 1" in predict(
        cli, bids, "--out", "none", "input.suffix=FLAIR", "input.skip_bad=true", code=2
    )


def test_choices_narrow_a_folder_and_results_within_it_are_not_taken_for_scans(cli, bids):
    for _ in range(2):
        predict(cli, bids, "--out", "bids/high", "input.suffix=T1w")
        assert files("bids/high") == ANATOMY[1:]
    assert "input.suffix" in predict(cli, bids, "--out", "none", "input.suffix=T2w", code=2)
    assert "--out" in predict(cli, bids, "--out", bids, code=2)


def test_only_what_has_changed_is_made_again(cli, bids):
    def made(*more, model=TWICE, scans=bids):
        """Predict, and count the results that were written."""
        for path in Path("high").rglob("*.nii.gz"):
            os.utime(path, (0, 0))
        cli("predict", model[0], scans, "--out", "high", *more, *model[1:])
        assert files("high") == ANATOMY
        return sum(path.stat().st_mtime > 0 for path in Path("high").rglob("*.nii.gz"))

    assert [made(), made()] == [3, 0]
    save(bids / f"{ANATOMY[0]}.nii", lr(9))
    Path(f"high/{ANATOMY[1]}.nii.gz").unlink()
    assert [made(), made("--spacing", 0.7), made("--spacing", 0.7)] == [2, 3, 0]
    shutil.move(bids, "moved")
    assert made("--spacing", 0.7, scans="moved") == 0
    assert made("--spacing", 0.7, scans="moved", model=["bicubic"]) == 3


def test_the_result_of_another_scan_is_never_overwritten_silently(cli, tmp_path):
    first, second = (save(tmp_path / name / "t1.nii", lr(n)) for n, name in enumerate("ab"))
    predict(cli, first, "--out", "high/")
    kept = Path("high/t1.nii.gz").read_bytes()
    assert lines_naming(predict(cli, second, "--out", "high/", code=2), "high/t1.nii.gz", "--out")
    assert Path("high/t1.nii.gz").read_bytes() == kept and str(tmp_path).encode() not in kept
    predict(cli, first, second, "--out", "high/")  # as the refusal advises
    assert files("high") == ["a_t1", "b_t1", "t1"]
    replaced = ("Warning", "high/t1.nii.gz")
    assert not lines_naming(predict(cli, first, "--out", "high/t1.nii.gz"), *replaced)
    assert lines_naming(predict(cli, second, "--out", "high/t1.nii.gz"), *replaced)
    save(tmp_path / "high/t1.nii.gz", lr(5))
    assert lines_naming(predict(cli, first, "--out", "high/"), *replaced)


def test_dicom_series_are_named_by_folder_and_number(tmp_path):
    for folder, number in (("p1/study", 3), ("p1/study", 7), ("p2/axial", 3)):
        write_series(tmp_path / "dicom" / folder, lr(number), number=number, patient=folder)
    predict_scans("tricubic", ["dicom"], "all")
    assert files("all") == ["p1/study/series-3", "p1/study/series-7", "p2/axial"]
    seventh = predict_scans("tricubic", ["dicom/p1"], "one", load_config(None, ["input.series=7"]))
    assert seventh == [Path("one/p1.nii.gz")]
    ours, theirs = (
        nib.load(path).get_fdata() for path in (*seventh, "all/p1/study/series-7.nii.gz")
    )
    np.testing.assert_array_equal(ours, theirs)
    save(tmp_path / "dicom/p2/axial/converted.nii", lr(3))
    assert predict_scans("tricubic", ["dicom/p2/axial"], "one") == [Path("one/axial.nii.gz")]
