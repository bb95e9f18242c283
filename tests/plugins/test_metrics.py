"""A plugin's metric in evaluations and comparisons, and the consent that an evaluation needs."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import srdbm_dist as srdbm
from srdbm_dist import compare_evaluations, evaluate_model, load_config, train_model
from srdbm_dist.config.plugins.registry import BUILT_IN, BUILT_IN_NAMES, IN_PROGRAM
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import UserError
from srdbm_dist.evaluation.jobs import plan_evaluation_after_training
from srdbm_dist.evaluation.request import EvaluationRequest
from srdbm_dist.evaluation.scoring import score_task_scans
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.metrics.definitions import METRICS
from srdbm_dist.metrics.plugin_metrics import find_plugin_metric
from srdbm_dist.tracking.run_folder import RunFolder
from tests.figures import draw_figures_once, skip_figures
from tests.metrics.expected import tricubic_errors
from tests.plugins.metric_plugins import LABEL, NETWORK, write_metric
from tests.support import read_csv, read_json

pytestmark = pytest.mark.lpips  # every evaluation scores LPIPS

QUICK = ["eval.slice_stride=5", "eval.whole_volume=false", "tracking.enabled=false"]


def scoring(plugin=None, name="mae"):
    extra = [f"plugins=[{plugin}]", f"eval.extra_metrics=[{name}]"] if plugin else []
    return load_config(None, [*QUICK, *extra])


def load_metric(*plugins):
    config = load_config(None, [f"plugins=[{','.join(map(str, plugins))}]"])
    return find_plugin_metric("mae", "eval.extra_metrics", config.plugins)


@pytest.fixture(scope="module")
def evaluations(store, tmp_path_factory):
    """Tricubic and bicubic with a metric that overwrites its inputs, and bicubic without it."""
    folder = tmp_path_factory.mktemp("extra-metrics")
    body = "prediction -= target; target[:] = 0; mask[:] = 0; return abs(prediction).mean()"
    config = scoring(write_metric(folder, body))
    with skip_figures():
        for name in ("tricubic", "bicubic"):
            evaluate_model(name, store, folder / name, config)
        evaluate_model("bicubic", store, folder / "plain", scoring())
    return folder


@pytest.fixture(scope="module")
def custom_run(store, tmp_path_factory):
    """A run with a plugin's network, whose plugins also have a metric. Their files are gone."""
    folder = tmp_path_factory.mktemp("custom")
    (folder / "small.py").write_text(NETWORK)
    plugins = [folder / "small.py", write_metric(folder)]
    settings = ["train.steps=2", "train.crop=16", "train.crop_depth=16", "train.workers=0"]
    settings += [
        "method.losses.l2=0.5",
        "network.name=small",
        "train.validation_slices=0",
        "tracking.enabled=false",
    ]
    config = load_config("custom", [f"plugins=[{plugins[0]},{plugins[1]}]", *settings])
    run = train_model(store, folder / "run", config)
    for path in plugins:
        path.unlink()
    return run


def test_built_in_metrics_are_registered_as_plugins_are():
    assert tuple(BUILT_IN.metrics) == tuple(METRICS) == BUILT_IN_NAMES["metric"]
    target = np.full((40, 40), 0.5, np.float32)
    assert BUILT_IN.metrics["psnr"].function(target + 0.1, target) == pytest.approx(20, abs=1e-4)
    assert BUILT_IN.metrics["lpips"].function(target, target) == 0


def test_the_metric_is_in_every_table_and_in_the_report(store, evaluations):
    out = evaluations / "tricubic"
    expected = np.array([tricubic_errors(store, n).mean((0, 1))[[2, 7, 12, 17]] for n in (4, 5)])
    for path, values in (
        (out / "slices.csv", expected.ravel()),
        (out / "patients.csv", expected.mean(1)),
        (evaluations / "bicubic" / "baselines.csv", expected.ravel()),
    ):
        assert [float(row["mae"]) for row in read_csv(path)] == pytest.approx(values, rel=1e-4)
    summary, page = read_json(out / "summary.json"), (out / "report.html").read_text()
    assert summary["metrics"]["mae"]["mean"] == pytest.approx(expected.mean(), rel=1e-4)
    assert f"LPIPS and {LABEL} on 8 slices" in summary["methods"]
    assert "<th>&lt;MAE&gt; $x_{ &amp; 1}$ ↓</th>" in page and "<MAE>" not in page
    assert f"<td>{expected.mean():#.4g} " in page


def test_the_metric_changes_no_other_score_or_setting(evaluations):
    plain, extra = (read_json(evaluations / n / "summary.json") for n in ("plain", "bicubic"))
    assert plain["metrics"] == {name: extra["metrics"][name] for name in METRICS}
    assert not any("metric" in key for key in plain["settings"])


@pytest.mark.parametrize(
    ("body", "name", "message"),
    [
        ("return 1 / 0", "mae", "line 5: The metric mae failed: ZeroDivisionError"),
        ("return abs(prediction - target)", "mae", "line 4: The metric mae returned an array"),
        ("return np.float32('nan')", "mae", "line 4: The metric mae returned nan"),
        ("return '0.1'", "mae", "line 4: The metric mae returned a str"),
        ("return 1", "scan", "line 4: A metric cannot be named scan"),
        ("return 1", "PSNR", "line 4: A metric cannot be named PSNR"),
    ],
)
def test_a_faulty_metric_is_refused_before_anything_is_written(cli, store, body, name, message):
    plugin = write_metric(".", body, name)
    words = f"plugins=[{plugin}]", f"eval.extra_metrics=[{name}]"
    printed = cli("evaluate", "tricubic", store, "--out", "eval", *words, code=2)
    assert f"{plugin}, {message}" in " ".join(printed.split())
    assert not Path("eval").exists()


def test_an_unknown_metric_is_refused_with_the_known_ones(store):
    with pytest.raises(UserError, match=r"no metric named mea is registered\. Did you mean mae"):
        evaluate_model("tricubic", store, "eval", scoring(write_metric("."), "mea"))
    assert not Path("eval").exists()


def test_the_trial_can_be_skipped_for_a_metric_that_needs_a_compute_node(cli, store):
    words = f"plugins=[{write_metric('.', 'return 1 / 0')}]", "eval.extra_metrics=[mae]"
    command = "evaluate", "builtin", store, "--out", "eval", "--dry-run", *words
    assert "train.check_plugins=false" in cli(*command, code=2)
    assert "does nothing" not in cli(*command, "train.check_plugins=false")


def test_a_fault_on_a_real_slice_names_the_slice(store):
    plugin = write_metric(".", "return 1 if len(target) > 100 else np.inf")
    with pytest.raises(UserError, match=r"returned inf(.|\n)*slice 2 of s4"):
        evaluate_model("tricubic", store, "eval", scoring(plugin))


def test_an_evaluation_is_not_continued_with_other_metrics(store, evaluations, tmp_path):
    config = scoring(write_metric("."))
    score_task_scans(EvaluationRequest("bicubic", "bicubic", store, tmp_path / "e", config), 0, 2)
    edited = scoring(write_metric(".", "return 2 * abs(prediction - target).mean()"))
    for out, now, message in (
        ("e", edited, "other code for the metric mae"),
        (evaluations / "bicubic", edited, "other code for the metric mae"),
        ("e", scoring(), r'extra_metrics: \["mae"\] there, \[\] now'),
        (evaluations / "plain", config, r'extra_metrics: \[\] there, \["mae"\] now'),
    ):
        with pytest.raises(UserError, match=message):
            evaluate_model("bicubic", store, out, now)


def test_the_code_hash_covers_the_files_that_the_metric_depends_on():
    plugin = write_metric(".", "from constants import SCALE; return SCALE")
    Path("constants.py").write_text("SCALE = 1")
    Path("other.py").write_text("import constants")
    alone = load_metric(plugin).code
    assert load_metric("other.py", plugin).code == alone
    Path("constants.py").write_text("SCALE = 2")
    assert load_metric(plugin).code != alone


def test_the_code_hash_of_a_programs_own_metric_follows_its_values(monkeypatch):
    monkeypatch.setattr(IN_PROGRAM, "metrics", {})

    def hash_with(power):
        calls = 0

        @srdbm.register_metric("mae", higher_is_better=False)
        def metric(prediction, target):
            nonlocal calls
            calls += 1
            return (abs(prediction - target) ** power).mean()

        for _ in range(power):
            load_metric().try_out()
        before = load_metric().code
        load_metric().try_out()
        assert load_metric().code == before
        return before

    assert hash_with(1) == hash_with(1) != hash_with(2)


@draw_figures_once()
def test_a_comparison_shows_the_metric_for_the_evaluations_that_have_it(evaluations):
    out = compare_evaluations([evaluations / n for n in ("bicubic", "plain", "tricubic")], "out")

    bicubic, plain, tricubic = read_csv(out / "table.csv")
    difference = float(bicubic["mae_mean"]) - float(tricubic["mae_mean"])
    assert difference < 0
    assert [row["mae_place"] for row in (bicubic, plain, tricubic)] == ["1", "", "2"]
    (test,) = (row for row in read_csv(out / "statistics.csv") if row["metric"] == "mae")
    assert test["method"] == "tricubic"
    assert float(test["mean_difference"]) == pytest.approx(difference)
    latex = (out / "table.tex").read_text()
    assert r"\$x\_\{ \& 1\}\$ $\downarrow$" in latex and r"& -- \\" in latex
    assert f"<b>{float(bicubic['mae_mean']):#.4g}</b>" in (out / "report.html").read_text()
    (note,) = (note for note in read_json(out / "compare.json")["notes"] if "mae" in note)
    assert "not scored for plain" in note and "eval.extra_metrics=[mae]" in note


@skip_figures()
def test_a_reference_without_the_metric_has_no_test_of_it(evaluations):
    out = compare_evaluations([evaluations / "plain", evaluations / "tricubic"], "out")
    assert "mae" not in {row["metric"] for row in read_csv(out / "statistics.csv")}
    assert [bool(row["mae_mean"]) for row in read_csv(out / "table.csv")] == [False, True]


@skip_figures()
def test_other_code_and_undefined_scores_are_noted(store, evaluations):
    limit = np.mean([tricubic_errors(store, n)[:, :, 2].mean() for n in (4, 5)])
    Path("calls.py").write_text("import itertools\ncounter = itertools.count()")
    # One call is the trial, and the first subject takes 4 slices of 2 methods.
    body = f"from calls import counter; return None if next(counter) < 9 else {limit}"
    other = evaluate_model("tricubic", store, "other", scoring(write_metric(".", body)))
    assert "undefined on every slice of 1 of the 2" in (other / "report.html").read_text()

    out = compare_evaluations([evaluations / "tricubic", other], "out")
    notes = " ".join(read_json(out / "compare.json")["notes"])
    assert "mae was scored with different code" in notes and "on 1 of the 2 patients" in notes
    second = read_csv(evaluations / "tricubic" / "patients.csv")[1]
    means = [float(row["mae_mean"]) for row in read_csv(out / "table.csv")]
    assert means == pytest.approx([float(second["mae"]), limit])


@skip_figures()
def test_a_metric_with_two_directions_is_not_ranked(evaluations):
    summary = shutil.copytree(evaluations / "bicubic", Path("other")) / "summary.json"
    text = summary.read_text()
    summary.write_text(text.replace('"higher_is_better": false', '"higher_is_better": true'))
    out = compare_evaluations([evaluations / "tricubic", "other"], "out")
    assert "mae_mean" not in read_csv(out / "table.csv")[0]
    assert "disagree on whether higher is better" in (out / "report.html").read_text()


def test_a_plugin_model_is_refused_before_anything_is_written(cli, store, custom_run):
    printed = cli("evaluate", custom_run, store, "--out", "eval", *QUICK, code=2)
    assert "plugins/small.py" in printed and "--trust-code" in printed
    with pytest.raises(UserError, match="trust_code=True"):
        evaluate_model(custom_run, store, "eval", scoring())
    assert not Path("eval").exists()


@pytest.mark.slow
def test_parallel_jobs_carry_the_consent_and_the_models_own_metric(cli, store, custom_run):
    words = *QUICK, "eval.extra_metrics=[mae]", "--trust-code", "--jobs", 2
    cli("evaluate", f"{custom_run}@last", store, "--out", "eval", *words)

    summary = read_json(Path("eval/summary.json"))
    expected = np.mean([tricubic_errors(store, n).mean((0, 1))[[2, 7, 12, 17]] for n in (4, 5)])
    assert summary["baselines"]["tricubic"]["mae"]["mean"] == pytest.approx(expected, rel=1e-4)
    assert summary["cost"]["parameters"] == 3 * 3 * 3 + 1
    for text in ("network (small) was defined in custom code", "l2 (weight 0.5)", "16 × 16 × 16"):
        assert text in summary["methods"]
    assert summary["extra_metrics"]["mae"]["code"] == load_metric(write_metric(".")).code


def test_a_run_that_is_still_training_needs_consent_too(store, custom_run):
    run = RunFolder(custom_run)
    inputs = run, run.config(), Store.open(store), Path("eval"), scoring(), Placement.parse("local")
    with pytest.raises(UserError, match=r"small\.py(.|\n)*--trust-code"):
        plan_evaluation_after_training(*inputs, 1)
    assert plan_evaluation_after_training(*inputs, 1, trust_code=True).jobs


@pytest.mark.slow
def test_a_pipeline_needs_no_consent_to_its_own_plugins(cli, manifest):
    Path("small.py").write_text(NETWORK)
    words = f"plugins=[small.py,{write_metric('.')}]", "eval.extra_metrics=[mae]", *QUICK
    tiny = "network.name=small", "train.steps=2", "train.crop=16", "train.crop_depth=16"
    command = "pipeline", manifest, "--out", "out", "-c", "custom", "data.trim_slices=2"
    cli(*command, *words, *tiny, "train.workers=0")
    scored = {row["method"] for row in read_csv(Path("out/eval/baselines.csv")) if row["mae"]}
    assert scored == {"bicubic", "tricubic"}
