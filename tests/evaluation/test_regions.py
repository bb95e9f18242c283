"""Scores in labelled regions, against closed forms and a separate NumPy computation."""

import itertools
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
import zarr
from scipy import ndimage

from srdbm_dist import evaluate_model, load_config, prepare_store
from srdbm_dist.evaluation.aggregation import aggregate_results
from srdbm_dist.evaluation.region_tables import summarise_regions
from srdbm_dist.evaluation.regions import RegionScorer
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
    tracked_runs,
    write_manifest,
)

ONLY_TEST = "data.split=[0,0,1]"
CONFIG = load_config(MICRO, [ONLY_TEST])
SHAPE = (40, 36, 24)


def scorer_of(hr, labels, spacing=(1, 1, 1), window=(0, 1000), foreground=None):
    scan = SimpleNamespace(spacing=spacing, hr_window=window)
    return RegionScorer(scan, hr, hr != 0 if foreground is None else foreground, labels)


def numpy_scores(truth, result, inside, surroundings_from, spacing=(1, 1, 1)):
    """Score one region by shifting its voxels in every direction, without any of SciPy."""
    points, near = np.argwhere(inside), np.zeros(truth.shape, bool)
    for offset in itertools.product(range(-6, 7), repeat=3):
        if np.linalg.norm(np.multiply(offset, spacing)) <= 3:
            moved = points + offset
            near[tuple(moved[((moved >= 0) & (moved < truth.shape)).all(axis=1)].T)] = True
    around, error = near & surroundings_from, (result - truth)[inside]
    true, found = (volume[inside].mean() - volume[around].mean() for volume in (truth, result))
    return {
        "voxels": len(points),
        "psnr": -10 * np.log10(np.mean(error**2)),
        "mae": np.abs(error).mean(),
        "bias": error.mean(),
        "contrast": found,
        "true_contrast": true,
    }


def numpy_ssim(truth, result, inside):
    """Average Wang et al.'s formula over a region's voxels, with one explicit window for each."""
    weights = np.exp(-(np.arange(-5, 6) ** 2) / 4.5)
    weights, scores = np.outer(weights, weights).ravel(), []
    pair = np.pad([truth, result], [(0, 0), (5, 5), (5, 5), (0, 0)], "symmetric")
    for i, j, k in np.argwhere(inside):
        windows = pair[:, i : i + 11, j : j + 11, k].reshape(2, -1)
        x, y = np.average(windows, 1, weights)
        (xx, xy), (_, yy) = np.cov(windows, aweights=weights, bias=True)
        scores.append(
            (2 * x * y + 1e-4) * (2 * xy + 9e-4) / (x * x + y * y + 1e-4) / (xx + yy + 9e-4)
        )
    return np.mean(scores)


def assert_row(row, expected, tolerance=1e-4):
    assert {key: float(row[key]) for key in expected} == pytest.approx(expected, abs=tolerance)


def test_a_lesion_above_the_window_that_loses_half_its_contrast():
    hr, labels = np.full(SHAPE, 1000, np.float32), np.zeros(SHAPE, np.uint32)
    labels[10:14, 10:14, 10:14] = 70_000
    scorer = scorer_of(hr + 400 * (labels > 0), labels)
    (row,) = scorer.score_labels(hr + 200 * (labels > 0))
    expected = {"label": 70_000, "voxels": 64, "mae": 0.2, "bias": -0.2, "contrast": 0.2}
    assert_row(row, expected | {"psnr": 13.9794, "true_contrast": 0.4, "contrast_recovered": 0.5})
    (structure,) = scorer.score_structures(hr + 100 * (labels > 0))
    assert_row(structure, {"diameter_mm": 4.9628, "contrast_recovered": 0.25})


@pytest.mark.parametrize("seed", range(4))
def test_random_labels_score_as_numpy_does(seed):
    rng = np.random.default_rng(seed)
    spacing = tuple(rng.choice([0.5, 0.8, 1, 2], 3))
    hr = phantom(seed, SHAPE)
    result = hr + rng.normal(20, 50, SHAPE).astype(np.float32)
    labels = np.zeros(SHAPE, np.uint16)
    for label, corner in [(2035, (0, 12, 8)), (3, (20, 20, 20)), (3, (12, 9, 9)), (9, (16, 9, 9))]:
        labels[tuple(slice(low, low + rng.integers(3, 5)) for low in corner)] = label
    rows = [*scorer_of(hr, labels, spacing, (100, 900)).score_labels(result)]
    assert [row["label"] for row in rows] == [3, 9, 2035]
    truth, result = (hr.astype(float) - 100) / 800, (result.astype(float) - 100) / 800
    for row in rows:
        inside = labels == row["label"]
        expected = numpy_scores(truth, result, inside, ~inside & (hr != 0), spacing)
        assert_row(row, expected | {"ssim": numpy_ssim(truth, result, inside)})


def test_the_largest_label_scores_as_a_small_one_does():
    hr, labels, largest = phantom(0), np.zeros((40, 36, 22), np.uint32), 2**32 - 1
    labels[12:17, 10:18, 8:12], labels[22:30, 20:24, 10:15] = 1, 2
    small = [*scorer_of(hr, labels).score_labels(0.9 * hr)]
    labels[labels == 2] = largest
    large = [*scorer_of(hr, labels).score_labels(0.9 * hr)]
    assert large == [small[0], small[1] | {"label": largest}]


def test_contrast_is_undefined_without_surroundings_and_its_share_without_true_contrast():
    hr, labels = np.full(SHAPE, 500, np.float32), np.ones(SHAPE, np.uint8)
    (row,) = scorer_of(hr, labels).score_labels(hr + 10)
    assert (row["contrast"], row["contrast_recovered"]) == (None, None)
    assert not [*scorer_of(hr, labels).score_structures(hr)]  # it is 40 mm wide
    labels[20:] = 0
    (row,) = scorer_of(hr + 40 * labels, labels).score_labels(hr + 20 * labels)
    assert row["contrast"] == pytest.approx(0.02) and row["contrast_recovered"] is None


def test_sizes_are_averaged_within_each_patient_first():
    structures = [
        {"subject": subject, "method": "model", "label": 1}
        | {"diameter_mm": diameter, "contrast_recovered": share}
        for subject, diameter, share in [
            *[("a", 19, 0.9), ("a", 2.9, 0.1), ("a", 1.2, 0.3), ("b", 2, 0.6)],
            *[("b", 3, 0.7), ("b", 9, None)],
        ]
    ]
    sizes = summarise_regions([], structures, {}, {})["by_size"]["1"]
    assert [
        (size, s["structures"], s["contrast_recovered"]["model"]) for size, s in sizes.items()
    ] == [
        ("0–3 mm", 3, pytest.approx(0.4)),
        ("3–5 mm", 1, 0.7),
        ("12–20 mm", 1, 0.9),
    ]


def lesion_map(shift=0):
    labels = np.zeros(SHAPE, np.uint8)
    labels[12:15, 12:15, 9:12] = labels[22 + shift : 28 + shift, 18:24, 9:15] = 1
    return labels


def prepare_lesions(folder, label_maps):
    """Prepare test scans with two bright lesions each, and the given label map or None for each."""
    rows = []
    for n, labels in enumerate(label_maps):
        scan = save(folder / f"s{n}.nii", phantom(n, SHAPE) + 500 * lesion_map().astype(np.float32))
        rows.append(
            (f"s{n}", scan, "test", "" if labels is None else save(folder / f"l{n}.nii", labels))
        )
    manifest = write_manifest(folder / "cohort.csv", rows, ("subject", "path", "split", "labels"))
    prepare_store(manifest, folder / "store", CONFIG)
    return folder / "store"


def tricubic_pair(store, key):
    """Return a stored scan and SciPy's enlargement of its LR scan, as fractions of the window."""
    hr, lr = (zarr.open_array(store / "volumes.zarr" / key / name)[:] for name in ("hr", "lr"))
    result = np.maximum(ndimage.zoom(lr, 4, grid_mode=True, mode="nearest"), 0)
    result = result[tuple(map(slice, hr.shape))]
    low, high = np.percentile(hr, [1, 99])
    return hr != 0, *((volume.astype(float) - low) / (high - low) for volume in (hr, result))


@pytest.mark.slow
@pytest.mark.lpips
@skip_figures()
def test_labels_added_to_a_store_give_regions_and_change_no_other_score(cli, client, tmp_path):
    store = prepare_lesions(tmp_path, [None, None])
    command = ("evaluate", "tricubic", store, "-c", MICRO, "tracking.enabled=true", "--out")
    cli(*command, "before")
    assert not (tmp_path / "before/regions.csv").exists()
    prepare_lesions(tmp_path, [lesion_map(), None])
    assert lines_naming(cli(*command, "before"), "Warning", "labels", "new --out")
    assert lines_naming(cli(*command, "after"), "Warning", "without labels", "s1")
    assert "have changed" not in cli(*command, "after")
    assert read_csv(tmp_path / "after/slices.csv") == read_csv(tmp_path / "before/slices.csv")

    foreground, truth, result = tricubic_pair(store, "s0")
    inside = lesion_map() > 0
    (row,) = read_csv(tmp_path / "after/regions.csv")
    assert (row["subject"], row["label"]) == ("s0", "1")
    assert_row(row, numpy_scores(truth, result, inside, foreground & ~inside))
    small, _ = (r for r in read_csv(tmp_path / "after/structures.csv") if r["method"] == "model")
    expected = numpy_scores(
        truth, result, inside & (np.indices(SHAPE)[0] < 20), foreground & ~inside
    )
    share = expected["contrast"] / expected["true_contrast"]
    assert_row(small, {"voxels": 27, "contrast_recovered": share})
    page = (tmp_path / "after/report.html").read_text()
    assert "Label 1" in page and "3–5 mm" in page and f"{share:.0%}" in page
    logged = [{f.path for f in client.list_artifacts(r.info.run_id)} for r in tracked_runs(client)]
    assert sorted("regions.csv" in files for files in logged) == [False, True]


@pytest.mark.lpips
@skip_figures()
def test_an_unfinished_evaluation_follows_corrected_labels(tmp_path):
    store = prepare_lesions(tmp_path, [lesion_map()])
    early, late = (
        EvaluationRequest("tricubic", "tricubic", store, tmp_path / name, CONFIG) for name in "ab"
    )
    for request in (early, late):
        score_task_scans(request, 0, 1)
    prepare_lesions(tmp_path, [5 * lesion_map()])
    score_task_scans(early, 0, 1)
    for request, label, warnings in ((early, "5", 0), (late, "1", 1)):
        aggregate_results(request)
        assert [row["label"] for row in read_csv(request.out / "regions.csv")] == [label]
        texts = read_json(request.out / "summary.json")["warnings"]
        assert sum("earlier labels" in text for text in texts) == warnings


@pytest.mark.lpips
@skip_figures()
def test_single_slices_are_not_scored_as_regions(cli, tmp_path):
    store = prepare_lesions(tmp_path, [lesion_map()])
    output = cli("evaluate", "bicubic", store, "--out", "e", "-c", MICRO, "eval.whole_volume=false")
    assert lines_naming(output, "Warning", "labels", "eval.whole_volume")
    assert not (tmp_path / "e/regions.csv").exists()


@pytest.mark.slow
@pytest.mark.lpips
@needs_real_data
@pytest.mark.parametrize("patient", ["patient07", "patient19"])
@skip_figures()
def test_the_raters_lesions_score_as_numpy_does(tmp_path, patient):
    scan, masks = (REAL_DATA / f"flair/{patient}_{name}.nii.gz" for name in ("FLAIR", "lesions"))
    header = ("subject", "path", "split", "labels")
    manifest = write_manifest(tmp_path / "cohort.csv", [("p", scan, "test", masks)], header)
    config = load_config("fast", [ONLY_TEST, "eval.slice_stride=61", "tracking.enabled=false"])
    prepare_store(manifest, tmp_path / "store", config)
    (row,) = read_csv(
        evaluate_model("tricubic", tmp_path / "store", "eval", config) / "regions.csv"
    )
    inside = nib.as_closest_canonical(nib.load(masks)).get_fdata() > 0
    foreground, truth, result = tricubic_pair(tmp_path / "store", "p")
    assert_row(row, numpy_scores(truth, result, inside, foreground & ~inside), 1e-3)
