"""One entry in the table of metrics is all that evaluations and comparisons need."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from srdbm_dist import compare_evaluations, evaluate_model, load_config
from srdbm_dist.evaluation.request import EvaluationRequest
from srdbm_dist.evaluation.scoring import score_task_scans
from srdbm_dist.metrics.definitions import METRIC_NAMES, METRICS, Metric, get_metric, slice_by_slice
from tests.figures import skip_figures
from tests.metrics.expected import tricubic_errors
from tests.support import MICRO, phantom, read_csv, read_json

CONFIG = load_config(MICRO)
pytestmark = pytest.mark.lpips  # every evaluation scores LPIPS

MAE = Metric(
    name="mae",
    label="MAE ×100",
    higher_is_better=False,
    make_scorer=slice_by_slice(lambda truth, result: np.abs(truth - result).mean()),
    scale=100,
    digits=3,
)


@skip_figures()
def test_an_added_metric_is_scored_stored_and_reported(store, monkeypatch):
    monkeypatch.setitem(METRICS, "mae", MAE)
    assert "mae" in METRIC_NAMES and get_metric("mae") is MAE
    out = evaluate_model("tricubic", store, "eval", CONFIG)

    expected = np.array([tricubic_errors(store, n).mean((0, 1))[[2, 7, 12, 17]] for n in (4, 5)])
    slices, patients = read_csv(out / "slices.csv"), read_csv(out / "patients.csv")
    assert ",".join(slices[0]) == "subject,slice,psnr,ssim,gmsd,lpips,psnr_mask,mae,scan"
    assert [float(row["mae"]) for row in slices] == pytest.approx(expected.ravel(), rel=1e-4)
    assert [float(row["mae"]) for row in patients] == pytest.approx(expected.mean(1), rel=1e-4)
    mean = read_json(out / "summary.json")["metrics"]["mae"]["mean"]
    assert mean == pytest.approx(expected.mean(), rel=1e-4)
    page = (out / "report.html").read_text()
    assert "<th>MAE ×100 ↓</th>" in page and f"<td>{100 * mean:.3f} " in page
    assert "mae" not in read_csv(out / "planes.csv")[0]


@skip_figures()
def test_an_added_metric_can_join_the_orthogonal_planes_and_the_log(cli, store, monkeypatch):
    monkeypatch.setitem(METRICS, "mae", replace(MAE, in_orthogonal_planes=True, is_logged=True))
    out = evaluate_model("tricubic", store, "eval", load_config(MICRO, ["eval.slice_stride=1"]))

    has_anatomy = (phantom(4) != 0).mean((0, 2)) >= 0.05
    coronal = read_csv(out / "planes.csv")[0]
    assert (coronal["scan"], coronal["method"], coronal["plane"]) == ("s4", "model", "coronal")
    expected = tricubic_errors(store, 4)[:, has_anatomy].mean()
    assert float(coronal["mae"]) == pytest.approx(expected, rel=1e-4)
    page = (out / "report.html").read_text()
    assert "<th>Coronal PSNR (dB) ↑</th><th>SSIM ↑</th><th>MAE ×100 ↓</th>" in page
    mean = read_json(out / "summary.json")["metrics"]["mae"]["mean"]
    printed = cli("compare", f"a={out}", f"b={out}", "--out", "out")
    assert f", MAE ×100 {100 * mean:.3f}: a" in printed


@skip_figures()
def test_a_comparison_ranks_an_added_metric_in_its_direction(store, monkeypatch):
    monkeypatch.setitem(METRICS, "mae", MAE)
    folders = [evaluate_model(name, store, name, CONFIG) for name in ("tricubic", "bicubic")]
    for prefers_high, best, arrow in ((False, min, "downarrow"), (True, max, "uparrow")):
        monkeypatch.setitem(METRICS, "mae", replace(MAE, higher_is_better=prefers_high))
        out = compare_evaluations(folders, arrow)

        table = read_csv(out / "table.csv")
        means = [float(row["mae_mean"]) for row in table]
        places = {float(row["mae_mean"]): row["mae_place"] for row in table}
        assert places[best(means)] == "1" and sorted(places.values()) == ["1", "2"]
        assert f"<b>{100 * best(means):.3f}</b>" in (out / "report.html").read_text()
        assert rf"MAE $\times$100 $\{arrow}$" in (out / "table.tex").read_text()
        (test,) = (row for row in read_csv(out / "statistics.csv") if row["metric"] == "mae")
        assert float(test["mean_difference"]) == pytest.approx(means[0] - means[1])


@skip_figures()
def test_an_evaluation_from_before_a_metric_can_still_be_compared(store, monkeypatch):
    old = evaluate_model("bicubic", store, "old", CONFIG)
    monkeypatch.setitem(METRICS, "mae", MAE)
    assert evaluate_model("bicubic", store, "old", CONFIG) == old
    out = compare_evaluations([evaluate_model("tricubic", store, "new", CONFIG), old], "out")

    tested = [row["metric"] for row in read_csv(out / "statistics.csv")]
    assert tested == ["psnr", "ssim", "gmsd", "lpips"]
    notes = read_json(out / "compare.json")["notes"]
    assert any("mae is left out" in note and note.endswith("from old.") for note in notes)


@skip_figures()
def test_a_metric_that_only_some_scans_have_is_left_out(store, tmp_path, monkeypatch):
    score_task_scans(
        EvaluationRequest("tricubic", "tricubic", store, tmp_path / "eval", CONFIG), 0, 2
    )
    monkeypatch.setitem(METRICS, "mae", replace(MAE, in_orthogonal_planes=True, is_logged=True))
    out = evaluate_model("tricubic", store, tmp_path / "eval", CONFIG)

    summary = read_json(out / "summary.json")
    assert summary["subjects"] == 2 and "mae" not in summary["metrics"]
    assert "leaves out mae" in summary["warnings"][0]
    assert not any("mae" in read_csv(path)[0] for path in out.glob("*.csv"))


def test_headings_and_short_forms():
    assert [(metric.heading, metric.format_short(0.12345678)) for metric in METRICS.values()] == [
        ("PSNR (dB) ↑", "0.12 dB"),
        ("SSIM ↑", "SSIM 0.1235"),
        ("GMSD ×100 ↓", "GMSD 12.35%"),
        ("LPIPS ×100 ↓", "LPIPS 12.35%"),
        ("PSNR in mask (dB) ↑", "0.12 dB in the mask"),
    ]


@pytest.mark.parametrize("name", ["ssim", "psnr_mask"])
def test_a_thin_slice_has_no_ssim_and_an_empty_one_no_psnr_in_the_mask(name):
    blank = np.zeros((40, 10))
    assert METRICS[name].make_scorer("cpu")(blank, [blank, blank], blank > 0) == [None, None]


def test_the_table_imports_no_numerical_library():
    script = "import sys, srdbm_dist.metrics.definitions; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "scipy", "torch"} & set(modules)
