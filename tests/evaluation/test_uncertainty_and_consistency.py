"""Data consistency, uncertainty intervals, orthogonal planes and recovery of small lesions."""

import nibabel as nib
import numpy as np
import pytest
import zarr
from scipy import ndimage, stats

from srdbm_dist import evaluate_model, load_config, load_model, prepare_store, train_model
from srdbm_dist.data.store.contents import Store
from srdbm_dist.evaluation.lesions import draw_lesions, place_lesions, score_lesions
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.inference.consistency import consistency_error, enforce_consistency
from tests.figures import skip_figures
from tests.forkserver import run_script_forked
from tests.parts import degraded
from tests.support import MICRO, SLAB, make_cohort, phantom, read_csv, read_json, save

LEARNING = [
    "train.steps=400",
    "method.terminal_share=1",
    "network.width=16",
    "network.fine_width=8",
    "train.lr=1e-2",
    "train.checkpoint_every=999",
]


def half_noisy(seed):
    """Its bright half has noise that no LR voxel shows, so a model can foresee errors there."""
    smooth = phantom(seed)
    noise = 70 * np.random.default_rng(seed).standard_normal(smooth.shape, np.float32)
    is_bright = np.arange(len(smooth))[:, None, None] >= len(smooth) // 2
    return (smooth != 0) * (450 + smooth / 4 + is_bright * (400 + noise))


@pytest.fixture(scope="module")
def noisy_store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("half-noisy")
    manifest = make_cohort(folder, scan=half_noisy)
    return prepare_store(manifest, folder / "store", load_config(SLAB))


@pytest.fixture(scope="module")
def model(noisy_store, tmp_path_factory):
    return train_model(noisy_store, tmp_path_factory.mktemp("slab"), load_config(SLAB, LEARNING))


def lr_of(store, name):
    return zarr.open_array(store / "volumes.zarr" / name / "lr")[:]


@pytest.mark.parametrize("kernel", ["box", "linear", "gaussian", "kspace"])
def test_projection_restores_the_scan_and_moves_towards_the_truth(kernel):
    truth, factor = phantom(0, (24, 21, 16)) - 50, (4, 3, 2)  # so the result may be negative
    lr = degraded(Volume(truth, np.eye(4)), factor, kernel).voxels
    guess = 0.9 * ndimage.gaussian_filter(truth, 2)
    geometry = Geometry.of_hr(truth.shape, Degradation.by_factor(factor, kernel))
    projected = enforce_consistency(guess, lr, geometry)
    np.testing.assert_allclose(
        degraded(Volume(projected, np.eye(4)), factor, kernel).voxels, lr, atol=0.01
    )
    assert np.linalg.norm(projected - truth) < np.linalg.norm(guess - truth)
    window = np.ptp(np.percentile(lr, [1, 99]))
    assert consistency_error(truth + 7, lr, geometry) == pytest.approx(7 / window, rel=1e-3)


def test_projection_does_not_magnify_noise_where_the_grids_are_out_of_step():
    by = Degradation((1, 1, 3.3), (1, 1, 3), "box")
    geometry = Geometry(by, (30, 5, 6), (31, 5, 20), origin=(0.5, 0, 1.2))
    noise = np.random.default_rng(0).standard_normal(geometry.lr_shape)
    assert 1 < enforce_consistency(np.zeros(geometry.hr_shape), noise, geometry).std() < 2.5


@pytest.mark.slow
@pytest.mark.integration
def test_predict_reports_the_consistency_error_and_writes_the_calibrated_interval(
    cli, model, noisy_store, tmp_path
):
    nib.save(
        nib.Nifti1Image(lr_of(noisy_store, "s3"), np.diag([4, 4, 4, 1])).as_reoriented(
            [[1, -1], [0, 1], [2, 1]]
        ),
        "lr.nii",
    )
    assert " 0.00%" not in cli(
        "predict", model, "lr.nii", "--out", "hr.nii", "--uncertainty", "u.nii"
    )
    hr, interval = (
        nib.as_closest_canonical(nib.load(name)).get_fdata()[:, :, :22]
        for name in ("hr.nii", "u.nii")
    )
    truth = half_noisy(3)  # the validation subject
    assert np.mean((np.abs(hr - truth) <= interval)[truth != 0]) == pytest.approx(0.9, abs=0.01)
    assert " 0.00%" in cli("predict", model, "lr.nii", "--out", "c.nii", "sample.consistent=true")


@pytest.mark.integration
def test_uncertainty_is_refused_where_it_is_not_calibrated(cli, store, trained, tmp_path):
    save(tmp_path / "lr.nii", phantom(0, (6, 6, 6)))
    bridge = train_model(store, "bridge", load_config(SLAB))
    cli("predict", bridge, "lr.nii", "--out", "own.nii", "--uncertainty", "u.nii")
    for arguments in ([trained], ["tricubic"], [bridge, "sample.steps=2"]):
        output = cli(
            "predict",
            arguments[0],
            "lr.nii",
            *arguments[1:],
            "--out",
            "hr.nii",
            "--uncertainty",
            "u.nii",
            code=2,
        )
        assert "method.uncertainty" in output and not (tmp_path / "hr.nii").exists()


@pytest.mark.slow
@pytest.mark.integration
@pytest.mark.lpips
def test_an_evaluation_reports_coverage_planes_and_lesions(model, noisy_store, tmp_path):
    config = load_config(SLAB, ["eval.lesions=true", "eval.slice_stride=1"])
    result = evaluate_model(model, noisy_store, tmp_path / "eval", config)
    summary = read_json(result / "summary.json")
    assert (
        summary["metrics"]["psnr"]["mean"] > summary["baselines"]["tricubic"]["psnr"]["mean"] + 0.5
    )

    truth = half_noisy(4)
    restored = load_model(model, config).restore(lr_of(noisy_store, "s4")).cropped((40, 36, 22))
    error, inside = np.abs(restored.voxels - truth), truth != 0
    row = next(
        r
        for r in read_csv(result / "volumes.csv")
        if (r["subject"], r["method"]) == ("s4", "model")
    )
    assert float(row["coverage"]) == pytest.approx(np.mean((error <= restored.interval)[inside]))
    assert float(row["rank_correlation"]) == pytest.approx(
        stats.spearmanr(error[inside], restored.interval[inside])[0]
    )
    assert float(row["rank_correlation"]) > 0.2

    low, high = np.percentile(truth, [1, 99])
    squared = (
        np.clip((truth - low) / (high - low), 0, 1)
        - np.clip((restored.voxels - low) / (high - low), 0, 1)
    ) ** 2
    planes = {
        r["plane"]: float(r["psnr"])
        for r in read_csv(result / "planes.csv")
        if (r["subject"], r["method"]) == ("s4", "model")
    }
    for plane, within in (("coronal", (0, 2)), ("sagittal", (1, 2))):
        expected = np.mean(-10 * np.log10(squared.mean(within)[inside.mean(within) >= 0.05]))
        assert planes[plane] == pytest.approx(expected, abs=1e-3)

    assert 0.4 < summary["lesions"]["tricubic"]["bright"]["12"]["recovered"] < 1
    page = (result / "report.html").read_text()
    assert all(text in page for text in ("coronal slice", "sagittal slice", "lesions", "90%"))
    with_interval = [part for part in page.split("<figure>") if 'alt="90% interval"' in part]
    captions = [part.partition("</figcaption>")[0] for part in with_interval]
    assert captions and all("interval" in text and "truth" not in text.lower() for text in captions)


def test_spheres_have_their_size_and_recovery_is_a_share_of_their_contrast(store):
    scan = (
        Store.open(store)
        .scans("test")[0]
        .model_copy(update={"shape": (120, 120, 120), "hr_window": (0, 100)})
    )
    hr = np.full(scan.shape, 50, np.float32)
    spheres = place_lesions(scan, hr, hr > 0)
    assert len(spheres) == 36
    for sphere in spheres[:4]:
        assert len(sphere.voxels[0]) == pytest.approx(np.pi / 6 * sphere.diameter**3, rel=0.05)
    change = draw_lesions(spheres, scan.shape)
    assert set(np.unique(change)) == {-30, 0, 30}
    rows = list(score_lesions(spheres, hr + change / 4, hr))
    assert [(row["spheres"], row["recovered"]) for row in rows] == [(3, 0.25)] * 12


@pytest.mark.slow
@pytest.mark.integration
def test_averaging_over_flips_makes_a_model_symmetric(model, noisy_store):
    flipping = load_model(model, load_config(SLAB, ["sample.flips=[0]"]))
    lr = lr_of(noisy_store, "s4") - 600  # with negative values, so that no result is clipped at 0
    np.testing.assert_allclose(flipping.upsample(lr[::-1])[::-1], flipping.upsample(lr), atol=0.01)
    plain = load_model(model, load_config(SLAB))
    np.testing.assert_allclose(
        flipping.upsample(lr), (plain.upsample(lr) + plain.upsample(lr[::-1])[::-1]) / 2, atol=0.01
    )


@pytest.mark.integration
@pytest.mark.lpips
@skip_figures()
def test_a_slice_model_can_take_its_uncertainty_from_flips(store, tmp_path):
    settings = ["method.uncertainty=flips", "sample.flips=0,1", "eval.split=val"]
    config = load_config(MICRO, [*settings, "train.steps=3", "sample.steps=1"])
    result = evaluate_model(train_model(store, "run", config), store, "eval", config)
    assert read_json(result / "summary.json")["volumes"]["model"]["coverage"] == pytest.approx(
        0.9, abs=0.01
    )


@pytest.mark.integration
@pytest.mark.lpips
@pytest.mark.slow
def test_the_sampling_steps_campaign(trained, store, tmp_path):
    arguments = (trained, store, "--out", "steps", "--steps", "1,5", "-c", MICRO)
    run_script_forked("launch/sampling_steps.py", *arguments)
    rows = read_csv(tmp_path / "steps/sampling_steps.csv")
    whole = evaluate_model(
        trained, store, "eval", load_config(MICRO, ["sample.steps=5", "eval.split=val"])
    )
    assert float(rows[1]["psnr"]) == pytest.approx(
        read_json(whole / "summary.json")["metrics"]["psnr"]["mean"]
    )
    assert [row["steps"] for row in rows] == ["1", "5"] and rows[0]["psnr"] != rows[1]["psnr"]
    assert (tmp_path / "steps/sampling_steps.png").exists()
