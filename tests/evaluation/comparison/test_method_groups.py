"""A comparison ranks slice and slab methods apart, and marks LPIPS training and the ceiling."""

import re
from pathlib import Path

import numpy as np
import pytest
import zarr

from srdbm_dist import compare_evaluations, evaluate_model, load_config, train_model
from tests.figures import draw_figures_once, skip_figures
from tests.support import MICRO, SLAB, phantom, read_csv, read_json, save

CEILING = "one-slice-ceiling"


@pytest.mark.integration
@pytest.mark.lpips
def test_the_ceiling_is_the_mean_of_the_true_slices_and_predicts_nothing(
    cli, client, store, tmp_path
):
    cli("evaluate", CEILING, store, "-o", "eval", "eval.lesions=true", "--jobs", 1)
    for row in read_csv(tmp_path / "eval/slices.csv"):
        group = zarr.open_group(store / "volumes.zarr" / row["scan"], mode="r")
        hr, index = group["hr"][:], int(row["slice"])
        low, high = np.percentile(hr, [1, 99])
        pair = hr[..., index], hr[..., index - index % 4 :][..., :4].mean(2)
        error = np.subtract(*(np.clip((image - low) / (high - low), 0, 1) for image in pair))
        assert float(row["psnr"]) == pytest.approx(-10 * np.log10(np.mean(error**2)), abs=1e-3)
    largest = read_json(tmp_path / "eval/summary.json")["lesions"]["model"]["bright"]["12"]
    assert 0.7 < largest["recovered"] < 1
    scan = save(tmp_path / "lr.nii", phantom(0))
    output = cli("predict", CEILING, scan, "-o", "hr.nii", code=2)
    assert CEILING in output and "models:/" in output


@pytest.mark.slow
@pytest.mark.integration
@pytest.mark.lpips
def test_groups_are_ranked_apart_and_training_on_lpips_is_marked(store, trained):
    perceptual = load_config(SLAB, ["method.lpips_weight=0.5", "train.steps=1"])
    models = {"slab": train_model(store, "run", perceptual), "slice": trained}
    models |= {name: name for name in ("tricubic", "bicubic", CEILING)}
    config = load_config(MICRO, ["eval.whole_volume=false"])
    with skip_figures():
        evaluations = [evaluate_model(model, store, name, config) for name, model in models.items()]
    with draw_figures_once():
        out = compare_evaluations(evaluations, "out")
    rows = {row["method"]: row for row in read_csv(out / "table.csv")}
    assert [row["sees"] for row in rows.values()] == ["slab", "slice", "slab", "slice", "slice"]
    assert sorted(row["psnr_place"] for row in rows.values()) == ["", "1", "2", "3", "4"]
    assert rows[CEILING]["psnr_place"] == rows[CEILING]["seconds_per_volume"] == ""

    body = Path(out, "table.tex").read_text().split(r"\midrule")[1:]
    names = [re.findall(r"^ +\{(.*?)\}(\S*)", part, re.MULTILINE) for part in body]
    assert names == [
        [("slab", r"$^\ddagger$"), ("tricubic", "")],
        [("slice", ""), ("bicubic", ""), (CEILING, "")],
    ]
    for part, heading, rivals in zip(body, ("neighbouring", "one slice"), names, strict=True):
        best = max(float(rows[name]["psnr_mean"]) for name, _ in rivals[:2])
        assert heading in part and rf"\mathbf{{{best:.2f}}}" in part
    page = (out / "report.html").read_text()
    assert page.count(" ‡</td>") == 1 and "<td>slab ‡" in page and "one slice" in page
