"""`srdbm compare`, and the campaign scripts in launch/."""

import csv
import re
import shutil
from functools import partial
from html import unescape

import numpy as np
import pytest
from PIL import Image
from scipy import stats

from srdbm_dist import Config, compare_evaluations, evaluate_model, load_config, prepare_store
from tests.evaluation.comparison.reference import statsmodels_holm
from tests.figures import draw_figures_once, skip_figures
from tests.forkserver import run_script_forked
from tests.messages import lines_naming
from tests.scripts import run_in_process
from tests.support import (
    MICRO,
    SLAB,
    campaign,
    make_cohort,
    metrics_of,
    read_csv,
    read_json,
    weights_of,
)

METRICS = ("psnr", "ssim", "gmsd", "lpips")
SCORING = ("eval.whole_volume=false", "eval.slice_stride=9")


@pytest.fixture(scope="module")
@skip_figures()
def evaluations(trained, tmp_path_factory):
    folder = tmp_path_factory.mktemp("evaluations")
    config = load_config(MICRO, [*SCORING, "data.split=0,0,1"])
    store = prepare_store(make_cohort(folder, ["test"] * 8), folder / "store", config)
    models = {"tricubic": "tricubic", "bicubic": "bicubic", "micro": trained}
    return [evaluate_model(model, store, folder / name, config) for name, model in models.items()]


@pytest.fixture
def reproduce_paper(capfd, monkeypatch):
    """Runs the script in this process, with one task for each evaluation."""
    monkeypatch.setattr("srdbm_dist.jobs.placement.usable_cores", lambda: 1)
    return partial(run_in_process, capfd, "launch/reproduce_paper.py")


def unused_key_warnings(output):
    """Return the warnings that name a setting. Others, such as of a small cohort, are expected."""
    keys = [key for key in Config().flat() if "." in key]
    return [line for key in keys for line in lines_naming(output, "Warning", key)]


def altered(folder, name, file, change):
    """Copy an evaluation to `name`, and apply `change` to the rows of the CSV files in `file`."""
    shutil.copytree(folder, name)
    for each in file.split():
        rows = read_csv(folder / each)
        with open(f"{name}/{each}", "w", newline="") as target:  # noqa: PTH123
            writer = csv.DictWriter(target, rows[0])
            writer.writeheader()
            writer.writerows(change(rows))
    return name


@pytest.mark.integration
@pytest.mark.lpips
def test_statistics_and_tables_follow_from_the_patients_files(cli, evaluations, trained, tmp_path):
    assert "out/report.html" in cli("compare", *evaluations, "--out", "out")
    out = tmp_path / "out"
    tests, table = read_csv(out / "statistics.csv"), read_csv(out / "table.csv")
    assert list(tests[0])[:5] == ["method", "metric", "n", "p", "p_holm"] and len(tests) == 8
    assert [row["method"] for row in table] == ["tricubic", "bicubic", "micro"]
    latex, html = ((out / name).read_text() for name in ("table.tex", "report.html"))
    for metric in METRICS:
        scores = np.array(
            [[float(row[metric]) for row in read_csv(e / "patients.csv")] for e in evaluations]
        )
        p = [stats.wilcoxon(scores[0], other).pvalue for other in scores[1:]]
        own = [row for row in tests if row["metric"] == metric]
        assert [float(row["p"]) for row in own] == pytest.approx(p)
        corrected = statsmodels_holm(p)
        assert [float(row["p_holm"]) for row in own] == pytest.approx(corrected)
        for row, gap in zip(own, scores[0] - scores[1:], strict=True):
            interval = stats.bootstrap(
                [gap], np.mean, method="percentile", rng=1
            ).confidence_interval
            ours = [float(row[f"mean_difference_{end}"]) for end in ("low", "high")]
            assert ours == pytest.approx(interval, abs=0.06 * gap.std())
        stds = [float(row[f"{metric}_std"]) for row in table]
        assert stds == pytest.approx(scores.std(1, ddof=1))

        scale, digits = {"psnr": (1, 2), "ssim": (1, 4)}.get(metric, (100, 2))
        means = sorted(scale * scores.mean(1), reverse=scale == 1)
        best, second = (f"{mean:.{digits}f}" for mean in means[:2])
        assert rf"\mathbf{{{best}}}" in latex and rf"\underline{{{second}}}" in latex
        assert f"<b>{best}</b>" in html and f"<u>{second}</u>" in html

    assert int(table[2]["parameters"]) == sum(w.size for w in weights_of(trained).values())
    assert float(table[2]["gflop_per_slice"]) > 0 and table[0]["parameters"] == ""
    assert f"<td>{float(table[2]['seconds_per_volume']):,.2f}</td>" in html
    assert html.count("data:image/png") == 3
    # Eight patients are enough, so the only notes are those about the trained model.
    assert all(note.startswith("micro") for note in read_json(out / "compare.json")["notes"])
    for name in ("box_plots", "trade_off", "qualitative"):
        assert np.asarray(Image.open(out / f"{name}.png")).std() > 10
        assert (out / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    assert "complete" in cli("status", out)


@pytest.mark.slow
@pytest.mark.integration
@pytest.mark.lpips
def test_equal_methods_share_first_place_and_labels_stay_text(cli, evaluations, tmp_path):
    odd = r"=[a]_50% & $\x{$ <script>"
    shutil.copytree(evaluations[0], "copy")
    cli("compare", f"{odd}={evaluations[0]}", "copy", "--out", "out", "--subject", "s3")
    tests = read_csv(tmp_path / "out/statistics.csv")
    assert {(t["p"], t["p_holm"], t["rank_biserial"]) for t in tests} == {("1.0", "1.0", "0.0")}
    assert tests[0]["reference"] == "'" + odd
    latex, html = ((tmp_path / "out" / name).read_text() for name in ("table.tex", "report.html"))
    assert r"{=[a]\_50\% \& \$\textbackslash{}x\{\$ \textless{}script\textgreater{}} &" in latex
    assert (latex.count(r"\mathbf"), latex.count(r"^{\dagger}")) == (8, 4)
    assert "<script>" not in html and re.search(r"(?i)slice \d+\b[^<]* s3\b", html)


@pytest.mark.integration
@pytest.mark.lpips
@pytest.mark.parametrize("patients", [1, 3])
@draw_figures_once()
def test_a_tiny_cohort_is_compared_and_called_too_small(evaluations, tmp_path, patients):
    def few(rows):
        return [row for row in rows if row["subject"] < f"s{patients}"]

    names = [
        altered(e, f"{e.name}/result", "patients.csv slices.csv", few) for e in evaluations[:2]
    ]
    (tmp_path / names[0] / "examples.npz").unlink()
    out = compare_evaluations(names, "out")
    first = read_csv(out / "statistics.csv")[0]
    assert (first["method"], int(first["n"])) == ("bicubic/result", patients)
    assert float(first["p"]) == 2 / 2**patients
    (note,) = read_json(out / "compare.json")["notes"]
    assert lines_naming(note, patients, 6)  # as many as a significant difference needs
    assert note in unescape((out / "report.html").read_text())


@pytest.mark.integration
@pytest.mark.lpips
def test_what_cannot_be_paired_or_read_is_refused(cli, evaluations, tmp_path):
    first, second, _ = evaluations
    both = "patients.csv slices.csv"
    cases = {
        ("subjects", " s0"): altered(
            second, "a", both, lambda rows: [r for r in rows if r["subject"] != "s0"]
        ),
        ("slices", 1, " s0"): altered(second, "b", "slices.csv", lambda rows: rows[1:]),
        ("c/patients.csv", "psnr"): altered(
            second, "c", "patients.csv", lambda rows: [r | {"psnr": "nan"} for r in rows]
        ),
        ("d/patients.csv", "slices.csv"): altered(
            second, "d", "patients.csv", lambda rows: rows[1:]
        ),
        ("voxels",): shutil.copytree(second, "e"),
        ("srdbm status",): shutil.copytree(second, "f", ignore=lambda *_: ["summary.json"]),
        ("nowhere", "srdbm evaluate"): "nowhere",
        ("tricubic", "LABEL=EVAL"): first,
        ("''", "LABEL=EVAL"): f"={second}",
    }
    summary = tmp_path / "e/summary.json"
    summary.write_text(summary.read_text().replace(read_json(summary)["settings"]["scans"], "0"))
    for names, other in cases.items():
        output = cli("compare", first, other, "--out", "out", code=2)
        assert lines_naming(output, *names), output
    assert "two" in cli("compare", first, "--out", "out", code=2)
    output = cli("compare", first, second, "-o", "out", "--subject", "x", code=2)
    assert lines_naming(output, "--subject", "s0, s1")
    assert not (tmp_path / "out").exists()
    assert "report.html" in cli("compare", first, second, "--out", "a", code=2)


@pytest.mark.integration
@pytest.mark.lpips
@skip_figures()
def test_a_pipeline_of_bicubic_trains_nothing_and_is_named_after_its_folder(
    cli, manifest, tmp_path
):
    cli(
        "pipeline",
        manifest,
        "-o",
        "plain",
        "-c",
        MICRO,
        "method.name=bicubic",
        *SCORING,
        "--jobs=1",
    )
    assert not (tmp_path / "plain/run").exists()
    evaluate_model("tricubic", "plain/store", "other", load_config(MICRO, SCORING))
    out = compare_evaluations(["plain", "other"], "out")
    assert read_json(out / "compare.json")["methods"] == ["plain", "other"]


@pytest.mark.integration
@pytest.mark.lpips
@pytest.mark.slow
@skip_figures()
def test_the_campaign_checks_every_method_first_and_continues(
    reproduce_paper, store, trained, tmp_path
):
    command = (store, "--out", "paper", "-c", MICRO, "--methods")
    refusal = reproduce_paper(*command, "srdbm,pix2pix", "train.engine=zero1", code=2)
    assert "train.engine" in refusal and not (tmp_path / "paper").exists()
    shutil.copytree(trained, tmp_path / "paper/runs/srdbm")
    assert lines_naming(reproduce_paper(*command, "srdbm,bicubic"), "runs/srdbm", "complete")
    assert read_json(tmp_path / "paper/comparison/compare.json")["methods"] == ["SR-DBM", "Bicubic"]


@pytest.mark.integration
@pytest.mark.lpips
@pytest.mark.slow
def test_the_campaign_prepares_and_names_a_method_for_what_it_trained(manifest, tmp_path):
    settings = ("-c", SLAB, "method.terminal_share=1", "train.steps=2", "--parallel", 2)
    result = campaign(
        "reproduce_paper.py", manifest, "-o", "paper", *settings, "--methods=srdbm,bicubic"
    )
    assert result.returncode == 0 and not unused_key_warnings(result.stdout), result.stdout
    assert read_json(tmp_path / "paper/store/store.json")["settings"]["trim_slices"] == 2
    assert read_json(tmp_path / "paper/evals/bicubic/evaluate.json")["eval.slice_stride"] == 5
    assert "\n    {3D regression} &" in (tmp_path / "paper/comparison/table.tex").read_text()


@pytest.mark.integration
@pytest.mark.slow
def test_the_ablation_tables_what_finished_and_fails_for_the_rest(store, tmp_path):
    words = ("--out", "ablation", "--steps", 2, "--only", "adam,nearest", "--parallel", 2)
    (tmp_path / "ablation/adam/jobs/train.log").mkdir(parents=True)  # found only once it starts
    assert not unused_key_warnings(run_script_forked("launch/ablation.py", store, *words, code=1))
    adam, nearest = (tmp_path / "ablation/ablation.md").read_text().splitlines()[2:]
    psnr = metrics_of(tmp_path / "ablation/nearest")[-1]["val_psnr"]
    assert "| failed |" in adam and f"| {psnr:.2f} |" in nearest


@pytest.mark.integration
@pytest.mark.lpips
@pytest.mark.slow
def test_the_campaign_scores_and_registers_each_methods_best_rate(
    reproduce_paper, client, store, tmp_path
):
    command = (store, "-o", "fair", "-c", MICRO, "--methods=srdbm,one-slice-ceiling", *SCORING)
    command += ("--rates=0.001,1,0.01", "--also-steps=1,2", "--parallel=2", "tracking.enabled=true")
    for words, names in {
        "train.validation_slices=0": ("--rates", "train.validation_slices"),
        "--also-steps=101": ("method.timesteps", 101),
        "--rates=nan": ("--rates", "nan"),
    }.items():
        assert lines_naming(reproduce_paper(*command, words, code=2), *names)
        assert not (tmp_path / "fair").exists()
    assert not unused_key_warnings(run_script_forked("launch/reproduce_paper.py", *command))

    # The other rates are too low to learn anything in twelve steps.
    trials = read_csv(tmp_path / "fair/search.csv")
    chosen = [(float(row["lr"]), row["is_chosen"]) for row in trials]
    assert chosen == [(2e-6, "False"), (2e-3, "True"), (2e-5, "False")]
    card = read_json(tmp_path / "fair/runs/srdbm-lr0.002/model/config.json")
    for name in ("srdbm", "srdbm-steps1"):
        assert (
            read_json(tmp_path / "fair/evals" / name / "summary.json")["run_id"] == card["run_id"]
        )
    (version,) = client.search_model_versions()
    assert (version.name, version.tags["srdbm.run"]) == ("srdbm", card["run_id"])
    table = read_csv(tmp_path / "fair/comparison/table.csv")
    steps = {row["method"]: row["steps"] for row in table}
    assert steps == {"SR-DBM": "2", "SR-DBM, 1 step": "1", "One-slice ceiling": ""}


@pytest.mark.integration
@pytest.mark.lpips
@pytest.mark.slow
def test_a_short_search_is_followed_by_a_whole_run(store, tmp_path):
    command = (store, "-o", "fair", "-c", MICRO, "--methods=srdbm,bicubic", *SCORING)
    command += ("--rates=0.001,0.5", "--search-share=0.5", "--parallel=2")
    run_script_forked("launch/reproduce_paper.py", *command)
    assert [row["step"] for row in read_csv(tmp_path / "fair/search.csv")] == ["6", "6"]
    whole = tmp_path / "fair/runs/srdbm"
    assert load_config(whole / "config.yaml").train.lr == 1e-3 and len(metrics_of(whole)) == 12
    scored = read_json(tmp_path / "fair/evals/srdbm/summary.json")["run_id"]
    assert scored == read_json(whole / "run.json")["id"]
