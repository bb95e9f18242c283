"""`srdbm compare --common-subjects`, on real evaluations of stores that overlap."""

import json
import shutil
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from srdbm_dist import compare_evaluations, evaluate_model, load_config, prepare_store
from srdbm_dist.errors import UserError
from srdbm_dist.evaluation.comparison.results import EvaluationResult
from tests.figures import skip_figures
from tests.messages import has_line, lines_naming, warnings_in
from tests.support import MICRO, phantom, read_csv, read_json, save

pytestmark = [pytest.mark.integration, pytest.mark.lpips]
SETTINGS = ("eval.whole_volume=false", "eval.slice_stride=9")
SHARED = ["s2", "s3", "s4"]


@pytest.fixture(autouse=True)
def _without_figures():
    with skip_figures():
        yield


@skip_figures()
def evaluate(folder, model, seeds, *settings, split="test"):
    """Evaluate on a new store of phantoms, whose seeds are given by (subject, session)."""
    folder.mkdir()
    lines = ["subject,session,path,split"]
    for (subject, session), seed in seeds.items():
        path = save(folder / f"{subject}{session}.nii", phantom(seed))
        lines.append(f"{subject},{session},{path.name},{split}")
    (folder / "scans.csv").write_text("\n".join(lines))
    shares = "data.split=0,0,1" if split == "test" else "data.split=0,1,0"
    config = load_config(MICRO, [*SETTINGS, shares, f"eval.split={split}", *settings])
    store = prepare_store(folder / "scans.csv", folder / "store", config)
    return evaluate_model(model, store, folder / "eval", config)


def cohort(*numbers):
    return {(f"s{number}", ""): number for number in numbers}


@pytest.fixture(scope="module")
def overlapping(tmp_path_factory):
    """Evaluations of s0 to s4, and of s2 to s5 in another store and another split."""
    folder = tmp_path_factory.mktemp("overlapping")
    return (
        evaluate(folder / "a", "tricubic", cohort(0, 1, 2, 3, 4)),
        evaluate(folder / "b", "bicubic", cohort(2, 3, 4, 5), split="val"),
    )


@pytest.fixture(scope="module")
def impostor(tmp_path_factory):
    """An evaluation whose s3 is another person."""
    return evaluate(
        tmp_path_factory.mktemp("impostor") / "c", "bicubic", cohort(2) | {("s3", ""): 9}
    )


def edited(folder, name, change):
    """Copy an evaluation to `name`, and let `change` edit its summary."""
    path = shutil.copytree(folder, Path(name)) / "summary.json"
    summary = read_json(path)
    change(summary)
    path.write_text(json.dumps(summary))
    return path.parent


def as_released(folder, name):
    return edited(folder, name, lambda summary: summary.pop("scan_digests"))


def shared_values(path, column):
    rows = [row for row in read_csv(path) if row.get("method", "model") == "model"]
    return np.array([float(row[column]) for row in rows if row["subject"] in SHARED])


def test_every_figure_is_over_the_shared_subjects_and_the_others_are_named(cli, overlapping):
    assert "--common-subjects" in cli("compare", *overlapping, "-o", "out", code=2)
    warnings = "\n".join(
        warnings_in(cli("compare", *overlapping, "-o", "out", "--common-subjects"))
    )
    assert has_line(warnings, "a", "s0", "s1") and has_line(warnings, "b", "s5")
    assert has_line(warnings, "few", 3) and "release" not in warnings
    assert has_line(warnings, "splits", "test for a", "val for b")
    record = read_json(Path("out/compare.json"))
    assert (record["subjects"], record["left_out"]) == (SHARED, {"a": ["s0", "s1"], "b": ["s5"]})

    for row, folder in zip(read_csv(Path("out/table.csv")), overlapping, strict=True):
        psnr = shared_values(folder / "patients.csv", "psnr")
        seconds = shared_values(folder / "volumes.csv", "seconds_per_volume")
        ours = [float(row[key]) for key in ("psnr_mean", "psnr_std", "seconds_per_volume")]
        assert ours == pytest.approx([psnr.mean(), psnr.std(ddof=1), seconds.mean()], rel=1e-9)
    for row in read_csv(Path("out/statistics.csv")):
        a, b = (shared_values(folder / "patients.csv", row["metric"]) for folder in overlapping)
        ours = [float(row[key]) for key in ("n", "p", "mean_difference")]
        assert ours == pytest.approx([3, stats.wilcoxon(a, b).pvalue, (a - b).mean()])
    page = unescape(Path("out/report.html").read_text())
    median = SHARED[np.argsort(shared_values(overlapping[0] / "patients.csv", "psnr"))[1]]
    assert f" of {median}, the middle" in page and '"text">s0, s1</td>' in page
    assert "over 3 patients" in Path("out/table.tex").read_text()

    refusal = cli("compare", *overlapping, "-o", "x", "--common-subjects", "--subject=s0", code=2)
    assert lines_naming(refusal, "--subject", "s2, s3, s4")


def test_the_api_reads_each_evaluation_once(overlapping, monkeypatch):
    labels, read = [], EvaluationResult.read
    monkeypatch.setattr(
        EvaluationResult, "read", lambda label, folder: labels.append(label) or read(label, folder)
    )
    compare_evaluations(overlapping, "out", common_subjects=True)
    assert labels == ["a", "b"]


@pytest.mark.parametrize("is_released", [False, True])
def test_another_person_under_the_same_id_is_refused(overlapping, impostor, is_released):
    other = as_released(impostor, "old") if is_released else impostor
    with pytest.raises(UserError, match=r"other voxels under the same id: s3\n"):
        compare_evaluations([overlapping[0], other], "out", common_subjects=True)
    assert not Path("out").exists()


def test_a_released_evaluation_is_paired_with_a_note_on_what_was_checked(overlapping):
    old = as_released(overlapping[1], "old")
    for checked in ("one slice", "only by id"):
        out = compare_evaluations([old, overlapping[0]], "out", common_subjects=True)
        assert lines_naming("\n".join(read_json(out / "compare.json")["notes"]), "old is", checked)
        (old / "examples.npz").unlink(missing_ok=True)


@pytest.mark.parametrize(
    ("seeds", "setting", "named"),
    [
        (cohort(2), "data.kernel=gaussian", "data.kernel=gaussian, not box"),
        (cohort(2), "eval.slice_stride=5", "other slices"),
        (cohort(7), "seed=0", "no subject"),
    ],
)
def test_other_degradation_other_slices_or_no_overlap_is_refused(
    overlapping, tmp_path, seeds, setting, named
):
    other = evaluate(tmp_path / "c", "bicubic", seeds, setting)
    with pytest.raises(UserError, match=named):
        compare_evaluations([overlapping[0], other], "out", common_subjects=True)


def test_a_subject_who_gained_a_session_is_left_out(tmp_path):
    seeds = {("s0", "x"): 0, ("s1", "x"): 1}
    before = evaluate(tmp_path / "before", "tricubic", seeds)
    after = evaluate(tmp_path / "after", "bicubic", seeds | {("s1", "y"): 2})
    with pytest.raises(UserError, match="--common-subjects"):
        compare_evaluations([before, after], "out")
    out = compare_evaluations([before, after], "out", common_subjects=True)
    record = read_json(out / "compare.json")
    assert record["left_out"] == {"before": ["s1"], "after": ["s1"]}
    assert lines_naming("\n".join(record["notes"]), "s1", "different scans")


@pytest.mark.parametrize(("slices", "expected"), [(22, "5.0"), (30, "")])
def test_operations_are_shown_only_if_counted_for_one_size(overlapping, slices, expected):
    cost = {"parameters": 7, "gflop_per_volume": 5.0, "slice_shape": [40, 36], "slices": 22}
    folders = [
        edited(overlapping[0], "a", lambda summary: summary.update(cost=cost)),
        edited(overlapping[1], "b", lambda summary: summary.update(cost=cost | {"slices": slices})),
    ]
    table = read_csv(compare_evaluations(folders, "out", common_subjects=True) / "table.csv")
    assert {(row["parameters"], row["gflop_per_volume"]) for row in table} == {("7", expected)}
