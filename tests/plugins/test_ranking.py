"""Choosing a checkpoint, a sweep's trial or a registered version by a plugin's metric."""

from pathlib import Path

import pytest

import srdbm_dist as srdbm
from srdbm_dist.config.plugins import importing
from srdbm_dist.errors import UserError
from srdbm_dist.tracking.tags import evaluation_tags
from tests.figures import skip_figures
from tests.plugins.metric_plugins import LABEL, write_metric
from tests.support import MICRO, metrics_of, read_csv, read_json

EVERY_STEP = ["train.validate_every=1", "train.validation_slices=1", "train.best_metric=mae"]


def scripted_metric(*scores, higher=False):
    """Write a metric that gives each of some expressions in turn, on the test's small slices."""
    Path("script.py").write_text(f"scores = iter({scores!r})")
    body = "from script import scores; return eval(next(scores)) if len(target) < 99 else 0"
    return write_metric(".", body, higher=higher)


@pytest.mark.parametrize(("higher", "best", "last"), [(False, 3, 5), (True, 1, 3)])
def test_patience_and_the_best_checkpoint_follow_the_direction(
    cli, store, monkeypatch, higher, best, last
):
    plugin = scripted_metric(*"321456", higher=higher)
    config = srdbm.load_config(MICRO, [f"plugins=[{plugin}]", *EVERY_STEP, "train.patience=2"])
    run = srdbm.train_model(store, "run", config)
    assert [row["val_mae"] for row in metrics_of(run)] == [3, 2, 1, 4, 5][:last]

    monkeypatch.setattr(importing, "_registries", {})
    cli("status", run)
    cli("models", "export", f"{run}@best", "--out", "best")
    assert read_json(Path("best/config.json"))["steps_trained"] == best
    assert not importing._registries


def test_a_metric_that_fails_in_a_validation_does_not_end_the_run(store, caplog):
    words = [f"plugins=[{scripted_metric('1 / 0', '7')}]", *EVERY_STEP, "train.steps=2"]
    run = srdbm.train_model(store, "run", srdbm.load_config(MICRO, words))
    assert [row.get("val_mae") for row in metrics_of(run)] == [None, 7]
    assert "scores.py, line 5: The metric mae failed: ZeroDivisionError" in caplog.text


def test_a_faulty_best_metric_is_refused_before_training(cli, store):
    words = f"plugins=[{write_metric('.', 'return target')}]", *EVERY_STEP
    printed = cli("train", store, "--out", "run", "-c", MICRO, *words, code=2)
    assert "line 4: The metric mae returned an array" in printed and not Path("run").exists()


@pytest.mark.slow
@pytest.mark.lpips
def test_a_sweep_ranks_by_the_metric(cli, store):
    # Higher is declared better, so that the ranking is the opposite of that by error.
    plugin = write_metric(".", "return 1e-6 * ((prediction - target) ** 2).mean()", "Mse", True)
    words = f"plugins=[{plugin}]", "train.steps=4", "eval.whole_volume=false"
    grid = "--grid", "train.lr=[2e-3,1e-6]", "--parallel", 2
    printed = cli("sweep", store, "--out", "s", "-c", MICRO, *grid, "--metric", "Mse", *words)

    rows = read_csv(Path("s/trials.csv"))
    best = max(rows, key=lambda row: float(row["Mse"]))
    assert best == min(rows, key=lambda row: float(row["psnr"]))
    assert f"Best by {LABEL}: train.lr={best['train.lr']}" in printed
    page = Path("s/report.html").read_text()
    assert "1}$ ↑</th>" in page and "<MAE>" not in page
    assert f"<b>{float(best['Mse']):.11f}"[:-2] in page


@pytest.mark.integration
@pytest.mark.lpips
@skip_figures()
def test_the_registry_ranks_by_the_metric(cli, client, store, caplog):
    words = [f"plugins=[{write_metric('.')}]", "eval.extra_metrics=[mae]", "eval.split=val"]
    config = srdbm.load_config(MICRO, [*words, "tracking.enabled=true"])
    summary = read_json(srdbm.evaluate_model("bicubic", store, "eval", config) / "summary.json")
    (run,) = client.search_runs([client.get_experiment_by_name("srdbm").experiment_id])
    assert run.data.metrics["mae"] == summary["metrics"]["mae"]["mean"]
    client.create_registered_model("brain")

    def register(score, **record):
        summary["metrics"]["mae"]["mean"] = score
        summary["extra_metrics"]["mae"] |= record
        tags = evaluation_tags(summary, run.info.run_id) | {"srdbm.weights_sha256": "0"}
        client.create_model_version("brain", "none", tags=tags | {"method_label": "SwinIR"})

    for score in (0.3, 0.1, 0.2):
        register(score)
    assert [version.number for version in srdbm.list_models(sort="mae")] == [2, 3, 1]
    assert f"brain/2  {LABEL} 0.1," in cli("models", "best", "--metric", "mae")
    assert f"{LABEL} 0.3" in cli("models", "list", "--sort", "mae")
    assert f"{LABEL} 0.2" in cli("models", "show", "brain")
    assert "different code" not in caplog.text
    register(0.4, code="0123456789ab")
    assert "different code" in cli("models", "best", "--metric", "mae")
    register(0.5, higher_is_better=True)
    with pytest.raises(UserError, match="disagree on whether a higher mae"):
        srdbm.best_model("brain", "mae")
