"""`srdbm selfcheck`, which scores a model on a scan's own acquired slices."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from PIL import Image
from safetensors.numpy import load_file, save_file
from scipy import ndimage
from scipy.spatial.transform import Rotation

from srdbm_dist import load_config, load_model, selfcheck_scans
from srdbm_dist.cli import main
from srdbm_dist.errors import UserError
from srdbm_dist.inference.predictor import Predictor
from srdbm_dist.inference.selfcheck.batch import CheckBatch
from srdbm_dist.models.card import BUILTIN_FOLDER, ModelCard
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import file_digest
from tests.io.dicom_writer import write_series
from tests.messages import has_line, lines_naming, warnings_in
from tests.support import REAL_DATA, needs_real_data, phantom, read_csv, save

FP32 = "sample.precision=fp32"


def thick_scan(path="scan.nii", count=12, spacing=3, seed=0, pixel=1):
    """Write a phantom in thick slices, and return its path."""
    voxels = phantom(seed, (20, 18, 3 * count)).reshape(20, 18, count, 3).mean(3)
    return save(Path(path), voxels, np.diag([pixel, pixel, spacing, 1]))


def check(model, scan, *settings, **options):
    (result,) = selfcheck_scans(model, scan, load_config(None, settings), **options)
    return result


def altered_builtin(folder, change):
    """Copy the built-in model with changed weights, and with a card that matches them."""
    folder, weights = Path(folder), Path(folder, "model.safetensors")
    shutil.copytree(BUILTIN_FOLDER, folder)
    save_file({name: change(values) for name, values in load_file(weights).items()}, weights)
    ModelCard.read(folder).model_copy(update={"weights_sha256": file_digest(weights)}).write(folder)
    return folder


@pytest.fixture(scope="module")
def builtin():
    return load_model("builtin", load_config(None, [FP32]))


@pytest.fixture
def as_json(capfd):
    """Runs `selfcheck --json`, and returns standard output as a value, and standard error."""

    def call(*arguments, code=0):
        capfd.readouterr()
        with pytest.raises(SystemExit) as ended:
            main(["selfcheck", *map(str, arguments), "--json"])
        printed = capfd.readouterr()
        assert (ended.value.code or 0) == code, printed.err
        return printed.out and json.loads(printed.out), printed.err

    return call


@pytest.fixture
def restored(monkeypatch):
    """The geometry of each volume that a model is given."""
    geometries, restore = [], Predictor.restore

    def record(self, lr, geometry):
        geometries.append(geometry)
        return restore(self, lr, geometry)

    monkeypatch.setattr(Predictor, "restore", record)
    return geometries


def test_the_figures_are_those_of_predict_on_the_merged_slices(cli, as_json, tmp_path):
    truth = nib.load(thick_scan(count=13)).get_fdata()[:, :, :12]
    (result,), said = as_json("builtin", "scan.nii", FP32)
    assert [path.name for path in tmp_path.iterdir()] == ["scan.nii"]
    assert "cannot show" in said and not warnings_in(said)

    low = truth.reshape(20, 18, 6, 2).mean(3)
    save(tmp_path / "low.nii", np.float32(low), np.diag([1, 1, 6, 1]))
    cli("predict", "builtin", "low.nii", "-o", "high.nii", "--uncertainty", "u.nii", FP32)
    ours, interval = (
        nib.load(name).get_fdata().reshape(20, 18, 12, 3).mean(3) for name in ("high.nii", "u.nii")
    )
    cubic = ndimage.zoom(low, (1, 1, 2), mode="nearest", grid_mode=True)
    peak = np.percentile(truth[truth > truth.mean()], 99)
    inside = np.pad((low > peak / 10)[:, :, 1:-1].repeat(2, 2), [(0, 0), (0, 0), (2, 2)])
    psnr, baseline = (
        10 * np.log10(peak**2 / np.square(each - truth)[inside].mean()) for each in (ours, cubic)
    )
    assert result["psnr"] == pytest.approx(psnr, abs=0.03)
    assert result["cubic"] == pytest.approx(baseline, abs=0.001)
    assert result["gain"] == pytest.approx(psnr - baseline, abs=0.03) and result["gain"] > 0.5
    assert result["coverage"] == pytest.approx((abs(ours - truth) <= interval)[inside].mean(), 0.01)
    assert (result["slices"], result["plane"], result["error"]) == (12, "axial", None)


def test_damaged_weights_get_a_negative_gain_and_a_warning(as_json):
    rng = np.random.default_rng(0)
    model = altered_builtin("damaged", lambda w: rng.permutation(w.ravel()).reshape(w.shape))
    (result,), said = as_json(model, thick_scan(), FP32)
    assert result["gain"] < 0 and "negative gain" in result["warnings"][0]
    assert has_line(said, "Warning", "scan.nii", "negative gain")


def test_intervals_that_are_too_narrow_get_a_warning(builtin):
    result = check(replace(builtin, interval_factor=0.1), thick_scan())
    assert result.coverage < 0.9 and "too narrow" in result.warnings[0]


def test_a_file_name_that_is_not_utf8_still_gets_its_report(monkeypatch):
    monkeypatch.setattr(log, "disabled", True)  # pytest's workers cannot send such a name in a log
    selfcheck_scans("tricubic", thick_scan(os.fsdecode(b"caf\xe9.nii")), out="check")
    assert 'src="scans/caf%E9.png"' in Path("check/report.html").read_text()


def test_weights_that_give_nan_are_an_error_and_not_a_figure(as_json):
    model = altered_builtin("nan", lambda weights: weights * np.nan)
    printed, said = as_json(model, thick_scan(), FP32, code=2)
    assert printed == "" and has_line(said, "Error", "scan.nii", "not finite")


@pytest.mark.parametrize("order", [(2, 0, 1), (1, 2, 0)])
def test_storage_order_tilt_and_intensity_scale_change_nothing(builtin, order):
    image = nib.load(thick_scan(count=11))
    tilt = np.eye(4)
    tilt[:3, :3] = Rotation.from_euler("xz", [20, -15], degrees=True).as_matrix()
    tilted = nib.Nifti1Image(image.get_fdata(dtype="f") / 1000, tilt @ image.affine)
    nib.save(tilted.as_reoriented(np.array([order, [-1, 1, -1]]).T), "other.nii")
    ours, theirs = check(builtin, "scan.nii"), check(builtin, "other.nii")
    assert (theirs.gain, theirs.cubic) == pytest.approx((ours.gain, ours.cubic), abs=0.01)


@pytest.mark.parametrize(("axis", "plane"), [(0, "sagittal"), (1, "coronal")])
def test_the_slices_may_cross_any_axis(axis, plane):
    axial = check("tricubic", thick_scan())
    voxels = np.moveaxis(nib.load("scan.nii").get_fdata(dtype="f"), 2, axis)
    save(Path("other.nii"), voxels, np.diag([*np.roll([3, 1, 1], axis), 1]))
    result = check("tricubic", "other.nii")
    assert result.plane == plane and result.coverage is None and abs(result.gain) < 0.5
    assert (result.psnr, result.cubic) == pytest.approx((axial.psnr, axial.cubic), abs=0.01)


def test_a_gap_is_read_from_the_sidecar_and_reaches_the_model_and_the_average(builtin, restored):
    touching = check("tricubic", thick_scan())
    Path("scan.json").write_text('{"SliceThickness": 2}')
    gapped = check("tricubic", "scan.nii")
    assert (gapped.thickness, gapped.spacing) == (2, 3) and gapped.psnr != touching.psnr
    assert check("tricubic", "scan.nii", thickness=3).psnr == touching.psnr
    check(builtin, "scan.nii")
    assert restored[-1].degradation.ratio[2] == pytest.approx(6)
    assert restored[-1].degradation.width[2] == pytest.approx(31**0.5)


def test_fine_pixels_are_brought_to_the_size_that_predict_would_give(builtin, restored):
    scan = thick_scan(pixel=0.5)
    assert (check(builtin, scan).pixel, check(builtin, scan, spacing="0.5,0.5,1").pixel) == (1, 0.5)
    assert [geometry.lr_shape for geometry in restored] == [(10, 9, 6), (20, 18, 6)]


def test_a_hot_voxel_does_not_decide_the_score():
    image = nib.load(thick_scan())
    voxels = image.get_fdata(dtype="f")
    voxels[10, 9, 5] = 1e6
    hot = check("tricubic", save(Path("hot.nii"), voxels, image.affine))
    assert hot.psnr == pytest.approx(check("tricubic", "scan.nii").psnr, abs=0.1)
    assert "extreme values" in hot.warnings[0]


@pytest.mark.parametrize(
    ("count", "spacing", "terms"),
    [(10, 6, ("training range", 12, 10)), (10, 1, ("no thick", 2)), (7, 3, ("only", 7, 2))],
)
def test_a_check_that_shows_little_gets_a_warning(builtin, count, spacing, terms):
    result = check(builtin, thick_scan(count=count, spacing=spacing, pixel=0.99))
    assert lines_naming("\n".join(result.warnings), "scan.nii", *terms)


def test_slices_just_inside_the_training_range_get_no_warning(builtin):
    assert check(builtin, thick_scan(spacing=3.75)).warnings == []


def test_a_model_with_a_fixed_factor_is_checked_at_that_factor(trained, restored):
    voxels = np.moveaxis(nib.load(thick_scan()).get_fdata(dtype="f")[::2, ::2], 2, 0)
    result = check(
        trained, save(Path("sagittal.nii"), voxels, np.diag([6, 4, 4, 1])), "sample.steps=1"
    )
    assert restored[0].hr_shape == (24, 40, 36)  # in axial slices, as it was trained
    assert result.plane == "sagittal" and result.coverage is None
    assert lines_naming("\n".join(result.warnings), "training range", 12, 4)


@pytest.mark.parametrize(
    ("arguments", "terms"),
    [
        (["few.nii"], ["few.nii", "5", "6"]),
        (["ends.nii"], ["ends.nii", "no tissue"]),
        (["4d.nii"], ["4d.nii", "input.volume"]),
        (["4d.nii", "input.volume=all"], ["4d.nii", "input.volume"]),
        (["missing.nii"], ["missing.nii"]),
        (["scan.nii", "data.factor=2,2,1"], ["data.factor", "no new slices"]),
        (["scan.nii", "--thickness", 30], ["--thickness"]),
        (["scan.nii", "--adapt", 1], ["--adapt"]),
        (["scan.nii", "--picture", "scan.nii"], ["--picture"]),
        (["scan.nii", "few.nii", "--picture", "a.png"], ["--picture", "--out"]),
        (["scan.nii", "--jobs", 2], ["--out"]),
        (["scan.nii", "--out", "taken"], ["taken", "report.html"]),
        (["scan.nii", "few.nii", "--out", "new", "--jobs", 2], ["few.nii", "input.skip_bad"]),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(as_json, tmp_path, arguments, terms):
    image = nib.load(thick_scan())
    voxels = image.get_fdata(dtype="f")
    thick_scan("few.nii", count=5)
    save(Path("4d.nii"), np.stack([voxels, voxels], 3), image.affine)
    save(Path("ends.nii"), voxels * (np.arange(12) < 2), image.affine)
    Path("taken").mkdir()
    Path("taken/report.html").touch()
    before = set(tmp_path.rglob("*"))
    printed, said = as_json("tricubic", *arguments, code=2)
    assert printed == "" and all(term in said for term in terms), said
    assert set(tmp_path.rglob("*")) == before


def test_coverage_is_explained_only_for_a_model_with_intervals(cli):
    assert "intervals" in cli("selfcheck", "builtin", thick_scan(), FP32)
    output = cli("selfcheck", "tricubic", thick_scan())
    assert "intervals" not in output and "lesion" in output


def test_one_scan_is_drawn(cli):
    output = cli("selfcheck", "tricubic", thick_scan(), "--picture", "new/check.png")
    assert has_line(output, "scan", f"{check('tricubic', 'scan.nii').psnr:.2f}")
    picture = np.asarray(Image.open("new/check.png"), float)
    top, middle = picture[40 : len(picture) // 4], picture[len(picture) // 3 : len(picture) // 2]
    assert top.std() > 20 and not np.ptp(top, axis=2).any() and np.ptp(middle, axis=2).any()


def test_a_folder_gets_a_table_although_one_scan_is_bad(cli, as_json):
    odd = "=a <b>#1"
    thick_scan(f"scans/{odd}.nii", seed=1)
    thick_scan("scans/bad.nii", count=4)
    write_series(Path("scans/dicom"), nib.load(thick_scan()).get_fdata() + 5, thickness=2.5)
    results, said = as_json("tricubic", "scans", "--out", "check", code=2)
    by_name = {result["scan"]: result for result in results}
    assert by_name["bad"]["gain"] is None and "bad.nii" in by_name["bad"]["error"]
    assert by_name["dicom"]["thickness"] == 2.5 and has_line(said, "Error", "2 of 3")
    assert by_name[odd]["gain"] == check("tricubic", f"scans/{odd}.nii").gain

    rows = {row["scan"]: row for row in read_csv(Path("check/selfcheck.csv"))}
    assert float(rows[f"'{odd}"]["gain"]) == by_name[odd]["gain"] and rows["bad"]["gain"] == ""
    page = Path("check/report.html").read_text()
    assert odd not in page and "bad.nii" in page and "cannot show" in page
    assert 'src="scans/%3Da%20%3Cb%3E%231.png"' in page and Path(f"check/scans/{odd}.png").exists()
    output = cli("selfcheck", "tricubic", "scans", "--out", "check", "input.skip_bad=true")
    assert has_line(output, "Warning", "bad.nii") and has_line(output, "bad", "failed")


def test_a_repeated_check_does_only_what_has_changed(restored):
    def run(model="tricubic", **options):
        restored.clear()
        return selfcheck_scans(model, "scans", out="check", **options), len(restored)

    for seed in (0, 1):
        thick_scan(f"scans/{seed}.nii", seed=seed)
    first, _ = run()
    assert run() == (first, 0)
    Path("check/scans/0.json").write_text("{")
    Path("check/scans/1.png").unlink()
    assert run() == (first, 2)
    thick_scan("scans/1.nii", seed=2)
    second, count = run()
    assert count == 1 and second[0] == first[0] and second[1].gain != first[1].gain
    assert run(thickness=2)[1] == run("bicubic", thickness=2)[1] == 2
    Path("scans/1.nii").unlink()
    run()
    assert [row["scan"] for row in read_csv(Path("check/selfcheck.csv"))] == ["0"]


def test_a_table_never_takes_another_commands_results(monkeypatch):
    selfcheck_scans("tricubic", thick_scan(), out="check")
    check_scans = CheckBatch.check
    monkeypatch.setattr(CheckBatch, "check", lambda b, *a: check_scans(replace(b, request=""), *a))
    with pytest.raises(UserError, match="--out"):
        selfcheck_scans("bicubic", "scan.nii", out="check")
    assert not Path("check/selfcheck.csv").exists()


@pytest.mark.integration
@pytest.mark.slow
def test_local_jobs_give_the_same_results(as_json, status):
    for seed in range(3):
        thick_scan(f"scans/{seed}.nii", seed=seed, count=4 if seed == 1 else 12)
    command = ("tricubic", "scans", "--out", "check", "--jobs", 2, "input.skip_bad=true")
    assert as_json(*command, "--dry-run")[0] == "" and not Path("check").exists()
    results, said = as_json(*command)
    assert [r["gain"] for r in results] == [r.gain for r in selfcheck_scans("tricubic", "scans")]
    assert len(lines_naming(said, "Warning", "1.nii")) == 1
    assert status("check").states == ["done", "done"]


@needs_real_data
@pytest.mark.integration
@pytest.mark.slow
def test_a_real_scan_scores_as_an_independent_scorer_found(builtin):
    result = check(builtin, REAL_DATA / "prostate_planes/ProstateX-0217/3_t2_tse_sag.nrrd")
    assert (result.cubic, result.gain) == pytest.approx((23.80, 1.49), abs=0.2)
