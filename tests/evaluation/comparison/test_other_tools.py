"""Comparing another tool's results with a model's, from real evaluations with labels and groups."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import stats

from srdbm_dist import evaluate_model, export_inputs, load_config, prepare_store
from srdbm_dist.evaluation.comparison.plots import draw_trade_off
from srdbm_dist.evaluation.comparison.results import EvaluationResult
from tests.figures import skip_figures
from tests.messages import has_line
from tests.support import MICRO, phantom, read_csv, read_json, save, write_manifest

SITES = {"s0": "north", "s1": "north", "s2": "north", "s3": "south", "s4": "south"}


def prepare_cohort(folder, config):
    """Prepare the subjects of SITES, each with a bright lesion, which all but s0 have labelled."""
    lesion = np.zeros(phantom(0).shape, np.uint8)
    lesion[16:22, 14:20, 8:14] = 3
    labels = save(folder / "lesion.nii", lesion)
    rows = [
        (subject, save(folder / f"{n}.nii", phantom(n) + 80 * lesion), site, labels if n else "")
        for n, (subject, site) in enumerate(SITES.items())
    ]
    manifest = write_manifest(folder / "cohort.csv", rows, ("subject", "path", "site", "labels"))
    return prepare_store(manifest, folder / "store", config)


def psnr_by_subject(path):
    return {row["subject"]: float(row["psnr"]) for row in read_csv(path)}


@pytest.mark.slow
@pytest.mark.integration
@pytest.mark.lpips
@skip_figures()
def test_another_tool_is_tested_overall_in_regions_and_in_groups(cli, trained, tmp_path):
    settings = ["data.split=0,0,1", "eval.slice_stride=9"]
    config = load_config(MICRO, settings)
    store = prepare_cohort(tmp_path, config)
    export_inputs(store, "inputs")
    for subject in SITES:  # the tool returns its input at another intensity scale
        image = nib.load(next(Path("inputs").rglob(f"{subject}.nii.gz")))
        save(Path("results", f"{subject}.nii.gz"), image.get_fdata() / 500, image.affine)
    grouped = load_config(MICRO, [*settings, "eval.group_by=site"])
    ours = evaluate_model(trained, store, "ours", grouped)
    tool = evaluate_model("files:results", store, "tool", config, fit_intensity=True)
    cli("compare", ours, tool, "--out", "out")

    for file, statistics, cohorts in (
        ("patients.csv", "statistics.csv", [list(SITES)]),
        ("regions.csv", "region_statistics.csv", [["s1", "s2", "s3", "s4"]]),
        ("patients.csv", "group_statistics.csv", [["s0", "s1", "s2"], ["s3", "s4"]]),
    ):
        a, b = (psnr_by_subject(folder / file) for folder in (ours, tool))
        rows = [row for row in read_csv(Path("out", statistics)) if row["metric"] == "psnr"]
        for row, subjects in zip(rows, cohorts, strict=True):
            gaps = [a[subject] - b[subject] for subject in subjects]
            found = [float(row[key]) for key in ("n", "p", "mean_difference")]
            assert found == pytest.approx([len(gaps), stats.wilcoxon(gaps).pvalue, np.mean(gaps)])
    means = [row["ssim_mean"] for row in read_csv(Path("out/group_table.csv"))[::2]]
    expected = [float(row["ssim"]) for row in read_csv(ours / "groups.csv")]
    assert list(map(float, means)) == pytest.approx(expected)

    model, other = read_csv(Path("out/table.csv"))
    assert {model["psnr_place"], other["psnr_place"]} == {"1", "2"}
    for key in ("parameters", "steps", "gflop_per_volume", "seconds_per_volume", "device", "sees"):
        assert model[key] and not other[key], key
    notes = "\n".join(read_json(Path("out/compare.json"))["notes"])
    assert has_line(notes, "tool:", "5 of its 5", "resampled") and has_line(notes, "tool:", "gain")
    page = Path("out/report.html").read_text()
    assert "results (tool) is not known" in page and "None" not in page.split("<h2>Cost")[1]
    twice = [EvaluationResult.read(label, tool) for label in "ab"]
    assert not draw_trade_off(twice).axes[0].texts  # these would be numbers of sampling steps
