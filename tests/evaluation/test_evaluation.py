"""Scoring a model on a store, and gathering the scores into tables and a report."""

import shutil

import nibabel as nib
import numpy as np
import pytest
import zarr
from scipy import ndimage

from srdbm_dist import evaluate_model, load_config, predict_scan, prepare_store
from srdbm_dist.errors import SrdbmError, UserError
from srdbm_dist.evaluation.aggregation import aggregate_results
from srdbm_dist.evaluation.request import EvaluationRequest
from srdbm_dist.evaluation.scoring import score_task_scans
from tests.figures import skip_figures
from tests.messages import lines_naming
from tests.support import (
    MICRO,
    REAL_DATA,
    needs_real_data,
    phantom,
    read_csv,
    read_json,
    save,
    write_manifest,
)

CONFIG = load_config(MICRO)


def assert_scores(result, subject, hr, restored):
    low, high = np.percentile(hr, [1, 99])
    truth, guess = (
        np.clip((v[:, :, : hr.shape[2]] - low) / (high - low), 0, 1) for v in (hr, restored)
    )
    rows = [row for row in read_csv(result / "slices.csv") if row["subject"] == subject]
    assert [int(row["slice"]) for row in rows] == [2, 7, 12, 17]
    for row in rows:
        error = (truth - guess)[:, :, int(row["slice"])] ** 2
        inside = hr[:, :, int(row["slice"])] != 0
        assert float(row["psnr"]) == pytest.approx(-10 * np.log10(error.mean()), abs=1e-3)
        assert float(row["psnr_mask"]) == pytest.approx(
            -10 * np.log10(error[inside].mean()), abs=1e-3
        )


@pytest.mark.lpips
@skip_figures()
def test_tricubic_scores_as_scipy_does(store, tmp_path):
    result = evaluate_model("tricubic", store, tmp_path / "eval", CONFIG)
    lr = zarr.open_array(store / "volumes.zarr/s4/lr")[:]
    assert_scores(result, "s4", phantom(4), ndimage.zoom(lr, 4, grid_mode=True, mode="nearest"))
    slices, patients = read_csv(result / "slices.csv"), read_csv(result / "patients.csv")
    assert list(slices[0])[:6] == ["subject", "slice", "psnr", "ssim", "gmsd", "lpips"]
    means = [
        np.mean([float(r["lpips"]) for r in slices if r["subject"] == s]) for s in ("s4", "s5")
    ]
    assert [float(row["lpips"]) for row in patients] == pytest.approx(means)
    spread = read_json(result / "summary.json")["metrics"]["lpips"]
    assert spread == pytest.approx({"mean": np.mean(means), "std": np.std(means, ddof=1)})


@pytest.mark.slow
@pytest.mark.integration
@pytest.mark.lpips
def test_what_is_scored_is_what_predict_gives_for_any_number_of_jobs(cli, store, trained, tmp_path):
    cli("evaluate", trained, store, "--out", "two", "--jobs", 2, "-c", MICRO)
    one = evaluate_model(trained, store, tmp_path / "one", CONFIG)
    assert read_csv(one / "slices.csv") == read_csv(tmp_path / "two" / "slices.csv")
    lr = save(
        tmp_path / "lr.nii", zarr.open_array(store / "volumes.zarr/s5/lr")[:], np.diag([4, 4, 4, 1])
    )
    assert_scores(
        one, "s5", phantom(5), nib.load(predict_scan(trained, lr, "hr.nii", CONFIG)).get_fdata()
    )
    page = (one / "report.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") > 10 and "href=" not in page
    assert set(read_json(one / "summary.json")["baselines"]) == {"bicubic", "tricubic"}


@pytest.mark.lpips
def test_gather_refuses_gaps_and_duplicates(store, tmp_path):
    request = EvaluationRequest("bicubic", "bicubic", store, tmp_path / "eval", CONFIG)
    score_task_scans(request, 0, 2)
    with pytest.raises(SrdbmError, match=r"s5\b.* 4 .*missing"):
        aggregate_results(request)
    score_task_scans(request, 1, 2)
    shutil.copy(tmp_path / "eval/parts/s4.json", tmp_path / "eval/parts/again.json")
    with pytest.raises(SrdbmError, match=r"s4\b.* 4 .*duplicate"):
        aggregate_results(request)
    assert not (tmp_path / "eval/summary.json").exists()


@pytest.mark.integration
@pytest.mark.lpips
@skip_figures()
def test_one_folder_holds_one_evaluation(store, trained, tmp_path):
    evaluate_model(trained, store, "eval", CONFIG)
    with pytest.raises(UserError, match=r"sample\.steps\b.*\b2\b.*\b3\b"):
        evaluate_model(trained, store, "eval", load_config(MICRO, ["sample.steps=3"]))
    with pytest.raises(UserError, match=r"\bmodel\b.*bicubic"):
        evaluate_model("bicubic", store, "eval", CONFIG)


@pytest.mark.integration
@pytest.mark.lpips
@skip_figures()
def test_the_other_planes_meet_every_position_in_an_lr_voxel(store):
    def planes(stride):
        config = load_config(MICRO, [f"eval.slice_stride={stride}"])
        return read_csv(evaluate_model("bicubic", store, str(stride), config) / "planes.csv")

    assert planes(4) == planes(5) != planes(3)


@pytest.mark.integration
@pytest.mark.lpips
@skip_figures()
def test_scoring_training_scans_is_flagged(store, trained):
    config = load_config(MICRO, ["eval.split=train", "eval.whole_volume=false"])
    result = evaluate_model(trained, store, "eval", config)
    assert lines_naming((result / "report.html").read_text(), "train", "s0, s1, s2")


@pytest.mark.lpips
def test_a_damaged_volume_is_named(store, tmp_path):
    copy = shutil.copytree(store, tmp_path / "store")
    path = copy / "volumes.zarr/s4/hr/c.0.0.0"
    path.write_bytes(b"\xff" * 40 + path.read_bytes()[40:])
    with pytest.raises(UserError, match=r"s4/hr.*damaged"):
        evaluate_model("bicubic", copy, "eval", CONFIG)


@pytest.mark.integration
@pytest.mark.lpips
@needs_real_data
@pytest.mark.slow
def test_tricubic_gives_the_brain_benchmarks_score(tmp_path):
    rows = [
        (r["subject"], REAL_DATA / r["path"], "test")
        for r in read_csv(REAL_DATA / "brain.csv")
        if r["split"] == "test"
    ]
    config = load_config(
        None, ["data.split=[0,0,1]", "eval.slice_stride=5", "tracking.enabled=false"]
    )
    store = prepare_store(write_manifest(tmp_path / "m.csv", rows), "store", config)
    scores = read_json(evaluate_model("tricubic", store, "eval", config) / "summary.json")[
        "metrics"
    ]
    assert scores["psnr"]["mean"] == pytest.approx(28.62, abs=0.1)
    assert scores["ssim"]["mean"] == pytest.approx(0.926, abs=0.002)
