"""Scores for each value of a manifest column."""

import numpy as np
import pytest

from srdbm_dist import load_config, prepare_store
from srdbm_dist.evaluation.groups import group_warnings, summarise_groups
from srdbm_dist.evaluation.request import EvaluationRequest
from tests.figures import skip_figures
from tests.messages import lines_naming
from tests.support import MICRO, phantom, read_csv, save, write_manifest

HEADER = ("subject", "session", "path", "split", "contrast")
ODD = "=<b>T2</b>"
SCANS = [("a", "1", "items"), ("a", "2", ODD), ("a", "3", ODD), ("b", "1", ODD), ("c", "1", "")]


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    folder = tmp_path_factory.mktemp("groups")
    rows = [
        (subject, session, save(folder / f"{n}.nii", phantom(n)), "test", contrast)
        for n, (subject, session, contrast) in enumerate(SCANS)
    ]
    rows.append(("d", "1", save(folder / "d.nii", phantom(9)), "train", "T1w"))
    rows.append(("e", "1", save(folder / "e.nii", phantom(8)), "val", "T1w"))
    manifest = write_manifest(folder / "cohort.csv", rows, HEADER)
    prepare_store(manifest, folder / "store", load_config(MICRO))
    return folder


@pytest.mark.lpips
@skip_figures()
def test_each_group_is_the_mean_over_its_patients(cli, cohort, tmp_path):
    command = ("evaluate", "tricubic", cohort / "store", "--out", "eval", "-c", MICRO)
    output = cli(*command, "eval.group_by=Contrast")
    assert lines_naming(output, "Warning", "eval.group_by", "1 scan ", "(empty)")
    by_scan = {}
    for row in read_csv(tmp_path / "eval/slices.csv"):
        by_scan.setdefault(row["scan"], []).append(float(row["psnr"]))
    a1, a2, a3, b, c = by_scan.values()
    groups = read_csv(tmp_path / "eval/groups.csv")
    assert [(row["group"], row["subjects"], float(row["psnr"])) for row in groups] == [
        ("(empty)", "1", pytest.approx(np.mean(c))),
        (f"'{ODD}", "2", pytest.approx((np.mean(a2 + a3) + np.mean(b)) / 2)),
        ("items", "1", pytest.approx(np.mean(a1))),
    ]
    page = (tmp_path / "eval/report.html").read_text()
    assert "=&lt;b&gt;T2" in page and ODD not in page and f"{np.mean(a1):.2f}" in page
    assert "eval.group_by" in cli(*command, code=2)


def test_groups_are_in_the_order_of_their_numbers():
    ordered = ["1.25", "1.5", "3", "11.7", "bern", "Site 2", "Site 10"]
    of_scan = {name: name for name in sorted(ordered)}
    rows = [{"subject": name, "scan": name, "method": "model", "psnr": 1} for name in of_scan]
    assert list(summarise_groups("site", of_scan, rows, ["psnr"])["metrics"]) == ordered


def test_a_group_that_is_spelt_in_two_ways_gets_a_warning():
    assert not [*group_warnings("tesla", {"a": "3", "b": "3", "c": "1.5"})]
    (warning,) = group_warnings("tesla", {"a": "3", "b": "3.0", "c": "1.5"})
    assert "eval.group_by=tesla" in warning and "3 and 3.0" in warning


def test_sessions_are_groups_too(cohort, tmp_path):
    config = load_config(MICRO, ["eval.group_by=session"])
    request = EvaluationRequest("tricubic", "tricubic", cohort / "store", tmp_path, config)
    groups = request.groups(request.open_store())
    assert groups == {"a_1": "1", "a_2": "2", "a_3": "3", "b_1": "1", "c_1": "1"}


@pytest.mark.parametrize("command", ["evaluate", "pipeline", "sweep"])
def test_an_unknown_column_is_refused_before_anything_is_written(cli, cohort, tmp_path, command):
    inputs = {
        "evaluate": ("tricubic", cohort / "store"),
        "pipeline": (cohort / "cohort.csv",),
        "sweep": (cohort / "store", "--grid", "seed=0,1"),
    }
    output = cli(command, *inputs[command], "--out", "o", "-c", MICRO, "eval.group_by=site", code=2)
    assert "eval.group_by=site" in output and "Choose from contrast" in output
    assert not (tmp_path / "o").exists()
