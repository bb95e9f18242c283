"""Scoring another tool's results with `srdbm evaluate files:DIR`."""

import shutil
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from srdbm_dist import evaluate_model, export_inputs, load_config, prepare_store
from srdbm_dist.data.store.contents import Store
from srdbm_dist.data.store.volumes import read_array
from srdbm_dist.errors import UserError
from srdbm_dist.evaluation.export_inputs import read_target_grid
from srdbm_dist.evaluation.result_files import request_for_files
from srdbm_dist.evaluation.result_placement import place_result
from srdbm_dist.evaluation.scoring import score_task_scans
from srdbm_dist.imaging.geometry import Volume
from tests.messages import lines_naming, warnings_in
from tests.support import MICRO, phantom, read_csv, read_json, save, tracked_runs, write_manifest

# The axes point to posterior, superior and left, and are turned by 10 degrees.
OBLIQUE = nib.affines.from_matvec(
    nib.eulerangles.euler2mat(np.radians(10)) @ [[0, 0, -1], [-1, 0, 0], [0, 1, 0]], [7, -20, 3]
)
OTHER_AXIS_ORDER = [[2, -1], [0, 1], [1, -1]]
QUICK = "eval.slice_stride=7", "eval.whole_volume=false", "tracking.enabled=false"


def run_scipy_tool(inputs, out, change=lambda image: image, zoom=1):
    """Interpolate exported inputs as another tool would, with none of srdbm's code."""
    Path(out).mkdir(exist_ok=True)
    for path in inputs.glob("*.nii.gz"):
        lr, grid = nib.load(path), nib.load(inputs / "target-grids" / path.name)
        affine = grid.affine @ nib.affines.from_matvec(np.eye(3) / zoom, [0.5 / zoom - 0.5] * 3)
        shape = [round(zoom * side) for side in grid.shape]
        mapping = np.linalg.inv(lr.affine) @ affine
        voxels = ndimage.affine_transform(lr.get_fdata(), mapping, 0, shape, mode="nearest")
        image = nib.Nifti1Image(voxels.astype(np.float32), affine)
        nib.save(change(image).as_reoriented(OTHER_AXIS_ORDER), Path(out, path.name))
    return f"files:{out}"


def with_voxels(function):
    return lambda image: nib.Nifti1Image(function(image.get_fdata()), image.affine)


def moved(zooms=(1, 1, 1), mm=(0, 0, 0)):
    """Return a change that scales an image about its centre, and shifts it in the world."""

    def change(image):
        centre = nib.affines.apply_affine(image.affine, np.subtract(image.shape, 1) / 2)
        transform = nib.affines.from_matvec(np.eye(3) * zooms, centre - zooms * centre + mm)
        return nib.Nifti1Image(image.get_fdata(), transform @ image.affine)

    return change


def psnr_gap(folder):
    """Return the results' mean PSNR less that of the built-in tricubic interpolation."""
    summary = read_json(Path(folder, "summary.json"))
    return summary["metrics"]["psnr"]["mean"] - summary["baselines"]["tricubic"]["psnr"]["mean"]


def load_first(model, store, fit_intensity=False, truth_gain=1):
    """Place and check the result of a store's first test scan, without scoring it."""
    config, opened = load_config(MICRO), Store.open(store)
    request = request_for_files(
        model, store, Path("eval"), config, label=None, fit_intensity=fit_intensity
    )
    scan = opened.scans("test")[0]
    hr, lr, mask = (read_array(store, scan, name) for name in ("hr", "lr", "mask"))
    return request.results.load(opened, scan, truth_gain * hr, lr, mask)


@pytest.fixture(scope="module")
def inputs(store, tmp_path_factory):
    return export_inputs(store, tmp_path_factory.mktemp("inputs"))


@pytest.fixture(scope="module")
def thick(tmp_path_factory):
    """A store of one oblique scan with thick coronal slices, and its exported inputs."""
    folder = tmp_path_factory.mktemp("thick")
    scan = save(folder / "a.nii", phantom(1, (46, 40, 38)), OBLIQUE)
    settings = "data.plane=coronal", "data.slice_spacing=3.3", "data.kernel=gaussian"
    store = prepare_store(
        write_manifest(folder / "m.csv", [("a/b", scan, "test")]),
        folder / "store",
        load_config(MICRO, ["data.split=0,0,1", *settings]),
    )
    return store, export_inputs(store, folder / "inputs")


@pytest.mark.lpips
def test_scipys_tricubic_in_another_axis_order_scores_as_the_built_in_one(cli, store, inputs):
    model, label = run_scipy_tool(inputs, "scipy"), "<b>SciPy</b>"
    assert not warnings_in(cli("evaluate", model, store, "-o", "a", *QUICK, "--label", label))
    cli("evaluate", "tricubic", store, "-o", "b", *QUICK)
    ours, theirs = (read_csv(Path(out, "patients.csv")) for out in "ab")
    assert [float(row["psnr"]) for row in ours] == pytest.approx(
        [float(row["psnr"]) for row in theirs], abs=0.05
    )
    summary, report = read_json(Path("a/summary.json")), Path("a/report.html").read_text()
    assert (summary["method"], summary["label"]) == ("files", label)
    assert "copied exactly" in report and "resampled" not in report and label not in report

    cli("compare", "a", "b", "--out", "comparison")
    assert {row["n"] for row in read_csv(Path("comparison/statistics.csv"))} == {"2"}


@pytest.mark.lpips
@pytest.mark.parametrize("zoom", [1, 1.5])
def test_oblique_thick_slices_are_placed_and_resampling_is_reported(thick, zoom):
    store, inputs = thick
    model = run_scipy_tool(inputs, "scipy", zoom=zoom)
    out = evaluate_model(model, store, "eval", load_config(MICRO, ["eval.slice_stride=7"]))
    summary = read_json(out / "summary.json")
    assert not summary["warnings"] and summary["volumes"]["model"]["seconds_per_volume"] is None
    if zoom == 1:  # a finer result is smoothed against aliasing, so its score differs
        assert abs(psnr_gap(out)) < 0.05
    for text in (summary["methods"], (out / "report.html").read_text()):
        assert ("resampled" in text) == (zoom != 1)
    assert [row["resampled"] for row in read_csv(out / "files.csv")] == [str(zoom != 1)]


@given(st.permutations(range(3)), st.tuples(*[st.sampled_from([-1, 1])] * 3), st.integers(0, 3))
def test_any_axis_order_and_margin_is_copied_exactly(thick, order, signs, margin):
    store = Store.open(thick[0])
    (scan,) = store.scans("test")
    grid, voxels = read_target_grid(store, scan), np.random.default_rng(0).random(scan.shape, "f")
    affine = grid.affine @ nib.affines.from_matvec(np.eye(3), [-margin] * 3)
    image = nib.Nifti1Image(np.pad(voxels, margin), affine)
    image = image.as_reoriented(np.column_stack([order, signs]))
    result = Volume(image.get_fdata(dtype=np.float32), image.affine)
    placed = place_result(result, grid, read_array(store.path, scan, "lr"), store.geometry(scan))
    np.testing.assert_array_equal(placed.voxels, voxels)
    assert placed.covered.all() and not placed.is_resampled


@given(st.floats(0.8, 2), st.sampled_from([0, 0.3]), st.floats(-0.5, 0.5))
def test_a_ramp_in_the_world_is_the_same_ramp_from_any_grid(thick, spacing, angle, offset):
    def ramp(shape, affine):
        world = nib.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
        return (world @ [1, 2, 3]).astype(np.float32)

    store = Store.open(thick[0])
    (scan,) = store.scans("test")
    grid, side = read_target_grid(store, scan), round(36 / spacing)
    matrix = spacing * nib.eulerangles.euler2mat(angle, angle)
    origin = np.divide(scan.shape, 2) + offset - matrix @ np.full(3, side / 2)
    affine = grid.affine @ nib.affines.from_matvec(matrix, origin)
    result = Volume(ramp([side] * 3, affine), affine)
    placed = place_result(result, grid, read_array(store.path, scan, "lr"), store.geometry(scan))
    middle = tuple(slice(n // 2 - 4, n // 2 + 4) for n in scan.shape)
    expected = ramp(scan.shape, grid.affine)
    np.testing.assert_allclose(placed.voxels[middle], expected[middle], atol=0.02)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (moved(mm=(0.5, 0, 0)), ["shifted", "0.5, 0.0, 0.0"]),
        (moved(mm=(0, -1, 0)), ["shifted", "0.0, -1.0, 0.0"]),
        (moved((1, 1, 1.06)), ["stretched"]),
        (moved((-1, 1, 1)), ["does not match"]),
        (with_voxels(lambda voxels: voxels / 1000), ["rescaled", "--fit-intensity"]),
        (with_voxels(lambda voxels: voxels * 1.1), ["rescaled"]),
        (with_voxels(lambda voxels: voxels[:19]), ["covers only"]),
    ],
)
def test_a_misplaced_or_rescaled_result_is_named(thick, change, words):
    store, inputs = thick
    warnings = load_first(run_scipy_tool(inputs, "tool", change), store).record["warnings"]
    assert lines_naming("\n".join(warnings), "tool/a%2Fb.nii.gz", *words), warnings


def test_the_input_or_the_truth_is_not_taken_for_a_result(store, inputs):
    assert "input itself" in load_first(f"files:{inputs}", store).record["warnings"][0]
    for n in (4, 5):
        save(Path(f"truth/s{n}.nii"), phantom(n))
    assert "true scan itself" in load_first("files:truth", store).record["warnings"][0]


def test_an_input_that_was_only_saved_again_is_named(thick):
    store, inputs = thick
    image = with_voxels(np.round)(nib.load(inputs / "a%2Fb.nii.gz"))
    Path("tool").mkdir()
    nib.save(image.as_reoriented(OTHER_AXIS_ORDER), "tool/a%2Fb.nii")
    (warning,) = load_first("files:tool", store).record["warnings"]
    assert "input itself" in warning


def test_a_thin_slab_is_named_for_its_field_of_view_alone(store, inputs):
    model = run_scipy_tool(inputs, "tool", lambda image: image.slicer[:, :, 9:12])
    (warning,) = load_first(model, store).record["warnings"]
    assert "covers only" in warning


def test_the_fit_does_not_hide_an_inverted_contrast(thick):
    store, inputs = thick
    model = run_scipy_tool(inputs, "tool", with_voxels(lambda voxels: 1000 - voxels))
    (warning,) = load_first(model, store, fit_intensity=True).record["warnings"]
    assert "opposite contrast" in warning


def test_the_fit_is_not_advised_to_one_who_asked_for_it(thick):
    store, inputs = thick
    model = run_scipy_tool(inputs, "tool", moved(mm=(3, 0, 0)))
    warnings = "\n".join(load_first(model, store, fit_intensity=True).record["warnings"])
    assert "rescaled" in warnings and "add --fit-intensity" not in warnings


def test_the_fit_undoes_a_normalisation_and_does_not_sharpen(store, inputs):
    model = run_scipy_tool(inputs, "tool", with_voxels(lambda voxels: voxels / 500 - 1))
    result = load_first(model, store, fit_intensity=True)
    assert [result.record["gain"], result.record["offset"]] == pytest.approx([500, 500], rel=0.01)
    plain = load_first(run_scipy_tool(inputs, "plain"), store).voxels
    np.testing.assert_allclose(result.voxels, plain, atol=0.01 * plain.max())


def test_the_fit_ignores_what_a_result_does_not_cover(store, inputs):
    plain = run_scipy_tool(inputs, "plain", with_voxels(lambda v: v[:30]))
    normalised = run_scipy_tool(inputs, "tool", with_voxels(lambda v: v[:30] / 500 - 1))
    first, second = (load_first(m, store, fit_intensity=True) for m in (plain, normalised))
    np.testing.assert_allclose(first.voxels, second.voxels, atol=0.01)


def test_intensities_are_fitted_to_the_input_and_not_to_the_truth(store, inputs):
    model = run_scipy_tool(inputs, "tool")
    usual, brighter = (load_first(model, store, True, truth_gain=gain) for gain in (1, 2))
    np.testing.assert_array_equal(usual.voxels, brighter.voxels)
    assert not usual.record["warnings"]


@pytest.mark.lpips
@pytest.mark.slow
def test_the_fit_restores_the_scores_of_a_tool_that_normalises(cli, store, inputs):
    model = run_scipy_tool(inputs, "tool", with_voxels(lambda voxels: voxels / 500 - 1))
    output = cli("evaluate", model, store, "-o", "raw", *QUICK)
    assert lines_naming(output, "Warning", "s5.nii.gz", "--fit-intensity") and psnr_gap("raw") < -5
    assert "seems rescaled" in Path("raw/report.html").read_text()
    refusal = cli("evaluate", model, store, "-o", "raw", *QUICK, "--fit-intensity", code=2)
    assert "fit_intensity" in refusal
    cli("evaluate", model, store, "-o", "fitted", *QUICK, "--fit-intensity")
    assert abs(psnr_gap("fitted")) < 0.1


def test_unusable_files_are_named_before_anything_is_written(cli, store, inputs):
    command = "evaluate", run_scipy_tool(inputs, "tool"), store, "-o", "eval", *QUICK
    Path("tool/s5.nii.gz").rename("tool/s5_sr.nii.gz")
    output = cli(*command, code=2)
    assert "s5.nii.gz" in output and "s5_sr.nii.gz" in output and "s4" not in output
    Path("tool/s5.nii.gz").write_bytes(Path("tool/s4.nii.gz").read_bytes()[:2000])
    save(Path("tool/s4.nii.gz"), phantom(4), nib.affines.from_matvec(np.eye(3), [500, 0, 0]))
    output = cli(*command, code=2)
    assert lines_naming(output, "s4.nii.gz", "outside") and "s5.nii.gz" in output
    save(Path("tool/s4.nii"), phantom(4))
    assert "several" in cli(*command, code=2) and not Path("eval").exists()


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        (["files:absent"], "files:absent"),
        (["files:"], "files:DIR"),
        (["files:.", "eval.lesions=true"], "eval.lesions"),
        (["files:.", "--label", " "], "--label"),
        (["tricubic", "--label", "x"], "--label"),
        (["tricubic", "--fit-intensity"], "--fit-intensity"),
    ],
)
def test_options_that_do_not_suit_the_model_are_refused(cli, store, arguments, word):
    assert word in cli("evaluate", arguments[0], store, "-o", "eval", *arguments[1:], code=2)


def test_a_folder_of_results_without_the_prefix_is_explained(cli, store, inputs):
    assert "files:DIR" in cli("evaluate", inputs, store, "-o", "eval", code=2)


def test_a_result_is_found_however_its_accent_is_encoded():
    manifest = write_manifest(
        Path("m.csv"), [("Zo\u00eb", save(Path("a.nii"), phantom(1)), "test")]
    )
    store = prepare_store(manifest, "store", load_config(MICRO, ["data.split=0,0,1"]))
    model = run_scipy_tool(export_inputs(store, "inputs"), "tool")
    Path("tool/Zo\u00eb.nii.gz").rename("tool/Zoe\u0308.nii.gz")
    assert load_first(model, store).record["file"] == "Zoe\u0308.nii.gz"


def test_only_evaluate_takes_result_files(cli, inputs):
    assert "evaluate" in cli("predict", "files:x", inputs / "s4.nii.gz", "-o", "sr.nii", code=2)


@pytest.mark.lpips
def test_a_changed_file_never_passes_for_the_one_that_was_scored(cli, store, inputs):
    cli("evaluate", run_scipy_tool(inputs, "tool"), store, "-o", "eval", *QUICK)
    scores = Path("eval/patients.csv").read_bytes()
    shutil.move("tool", "moved")
    command = "evaluate", "files:moved", store, "-o", "eval", *QUICK
    cli(*command)
    planned = request_for_files(
        "files:moved", store, Path("other"), load_config(MICRO), label=None, fit_intensity=False
    )
    nib.save(moved(mm=(1, 0, 0))(nib.load("moved/s5.nii.gz")), "moved/s5.nii.gz")
    output = cli(*command, code=2)
    assert "s5.nii.gz" in output and "s4.nii.gz" not in output
    assert Path("eval/patients.csv").read_bytes() == scores
    with pytest.raises(UserError, match=r"s5\.nii\.gz has changed"):
        score_task_scans(planned, 1, 2)


@pytest.mark.lpips
@pytest.mark.slow
def test_each_tools_scores_get_an_mlflow_run_of_their_own(cli, client, store, inputs):
    for name, gain in (("a", 1), ("b", 1.01)):
        model = run_scipy_tool(inputs, "tool", with_voxels(partial(np.multiply, gain)))
        cli("evaluate", model, store, "-o", name, *QUICK, "tracking.enabled=true")
    assert {run.info.run_name[-1]: run.data.metrics["psnr"] for run in tracked_runs(client)} == {
        name: pytest.approx(read_json(Path(name, "summary.json"))["metrics"]["psnr"]["mean"])
        for name in "ab"
    }
