"""Finding, ranking, promoting and exporting registered models."""

import getpass
import json
import random
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import srdbm_dist as srdbm
from srdbm_dist.errors import UserError
from tests.messages import has_line
from tests.support import MICRO, WITHOUT_HEAVY_IMPORTS, phantom, read_json, tracked_runs

pytestmark = pytest.mark.integration

TRACKED = ("-c", MICRO, "tracking.enabled=true")


@pytest.fixture
def register(client):
    """Registers a version with scores such as val={"psnr": 30}. A cohort's id is its name."""
    client.create_registered_model("brain")

    def add(tags=None, **scores):
        every = {"srdbm.weights_sha256": "0", "method": "swinir", "method_label": "SwinIR"}
        for label, own in scores.items():
            about = {"cohort": label, "subjects": 2} | own
            prefix = f"eval.{label.partition('_')[0]}-{label}"
            every |= {f"{prefix}.{key}": str(value) for key, value in about.items()}
        client.create_model_version("brain", "none", tags=every | (tags or {}))

    return add


def numbers(versions):
    """Return the version numbers."""
    return [version.number for version in versions]


def test_the_best_is_by_validation_in_the_metrics_direction(register, cli):
    register(val={"psnr": 30, "lpips": 0.05}, test={"psnr": 35})
    register(val={"psnr": 31, "lpips": 0.09}, test={"psnr": 34})
    register(test={"psnr": 36})
    register(val={"psnr": 40, "seen_scans": 1}, train={"psnr": 50})
    register(val={"psnr": "nan", "lpips": None})
    best = srdbm.best_model("brain")
    assert (best.uri, best.split, best.value) == ("models:/brain/2", "val", 31)
    assert srdbm.best_model("brain", "lpips").uri == "models:/brain/1"
    assert srdbm.best_model("brain", split="test").uri == "models:/brain/3"
    assert has_line(cli("models", "best", "brain"), "Warning", 3, 5, "val")
    assert "psnr" in cli("models", "best", "brain", "--metric", "dice", code=2)
    assert "eval.split=val" in cli("models", "best", "brain", "--metric", "gmsd", code=2)


def test_scores_on_other_subjects_are_never_compared(register):
    register(val_easy={"psnr": 40})
    register(val_hard={"psnr": 21, "store": "site/hard"})
    register(val_hard={"psnr": 20, "store": "site/hard"})
    assert srdbm.best_model("brain").uri == "models:/brain/2"
    assert srdbm.best_model("brain", cohort="val_easy").uri == "models:/brain/1"
    assert numbers(srdbm.list_models(sort="psnr")) == [2, 3, 1]
    assert numbers(srdbm.list_models(cohort="hard")) == [2, 3]


def test_one_validation_score_does_not_outrank_a_real_comparison(register):
    register(val={"psnr": 30}, test={"psnr": 30})
    register(test={"psnr": 31})
    assert srdbm.best_model("brain").split == "test"


def test_a_version_is_ranked_by_its_default_sampling(register):
    register(val={"psnr": 30}, val_one={"psnr": 33, "cohort": "val", "sampling": "sample.steps=1"})
    register(val={"psnr": 31})
    assert srdbm.best_model("brain").uri == "models:/brain/2"


def test_filters_by_method_and_spacing(register):
    register({"spacing": "0.8-0.9x0.8-0.9x1", "input_spacing": "3.2-3.6x3.2-3.6x4"})
    register({"spacing": "0.5x0.5x3", "method": "srdbm", "method_label": "3D regression"})
    register({"spacing": "any", "input_spacing": "any"})
    assert numbers(srdbm.list_models(spacing="0.87,0.87,1")) == [1, 3]
    assert numbers(srdbm.list_models(spacing=0.5)) == [3]
    assert numbers(srdbm.list_models(input_spacing=(3.5, 3.5, 4))) == [1, 3]
    assert numbers(srdbm.list_models(sort="spacing")) == [3, 2, 1]
    for method in ("srdbm", "3d*"):
        assert numbers(srdbm.list_models(method=method)) == [2]
    with pytest.raises(UserError, match=r"--spacing.*1,x"):
        srdbm.list_models(spacing="1,x")


def test_no_page_of_the_registry_is_missed(register, client, monkeypatch):
    monkeypatch.setattr("srdbm_dist.tracking.registry.client.PAGE", 3)
    scores = random.Random(0).sample(range(20, 40), 11)
    for score in scores:
        register(val={"psnr": score})
    for name in "abcd":
        client.create_registered_model(name)
        client.create_model_version(name, "none")
    client.set_registered_model_alias("d", "last", "1")
    assert srdbm.best_model("brain").version.number == 1 + np.argmax(scores)
    every = srdbm.list_models()
    assert len(every) == 15 and every[-1].aliases == ["last"]


def test_latest_and_removing_an_alias(register, cli):
    register(), register()
    assert srdbm.find_model("brain@latest").number == 2
    assert srdbm.promote_model("brain/1").aliases == ["champion"]
    assert "brain@latest" in cli("models", "unalias", "brain@latest", code=2)
    assert "models:/brain/1" in cli("models", "unalias", "brain", "champion")
    assert "brain@champion" in cli("models", "show", "brain@champion", code=2)


@pytest.mark.lpips
def test_a_version_tells_its_origin_and_predicts_once_exported(cli, client, store, tmp_path):
    cli("train", store, "--out", "first", "--register", "brain", *TRACKED)
    tuning = ("--init", "models:/brain@latest", "train.lr=1e-4", "--register", "brain")
    cli("train", store, "--out", "second", *TRACKED, *tuning)
    cli("evaluate", "second", store, "--out", "eval", *TRACKED, "sample.steps=1", "--jobs", 1)
    shown = json.loads(cli("models", "show", "brain", "--json"))
    assert (shown["parent"], shown["folder"]) == ("models:/brain/1", str(tmp_path / "second"))
    assert shown["store_fingerprint"] == read_json(store / "store.json")["fingerprint"]
    assert shown["code_version"].startswith(srdbm.__version__)
    assert (shown["spacing"], shown["input_spacing"]) == ("1x1x1", "4x4x4")
    assert shown["settings"]["train.lr"] == 1e-4
    (score,) = shown["scores"]
    assert score["sampling"] == ["sample.steps=1"] and score["cohort"]["store"].endswith("/store")
    assert "train.lr=0.0001" in cli("models", "show", "brain")

    for _ in range(2):
        cli("models", "export", "brain/2", "--out", "exported")
    assert "--out" in cli("models", "export", "brain/1", "--out", "exported", code=2)
    (tmp_path / "mlflow.db").unlink()
    lr = phantom(0, (7, 9, 3))
    np.testing.assert_array_equal(
        *(srdbm.load_model(m).upsample(lr) for m in ("exported", "second"))
    )


def test_every_command_prints_json_alone(register, capfd):
    register(val={"psnr": 30}), register()
    for words in ("list", "best brain", "show brain", "promote brain/1", "unalias brain@champion"):
        with pytest.raises(SystemExit, match="0"):
            srdbm.cli.main(["models", *words.split(), "--json"])
        found = json.loads(capfd.readouterr().out)
        assert (found[0] if words == "list" else found)["uri"].startswith("models:/brain/")


@pytest.mark.slow
def test_a_look_up_does_not_import_torch(register):
    register(val={"psnr": 30})
    command = [sys.executable, "-c", WITHOUT_HEAVY_IMPORTS, "models", "best", "brain", "-q"]
    assert subprocess.check_output(command, text=True) == "models:/brain/1\nloaded: ['mlflow']\n"


def test_ranking_on_test_subjects_gives_a_warning(register, cli):
    register(val={"psnr": 30}, test={"psnr": 30}), register(val={"psnr": 31}, test={"psnr": 29})
    assert "Warning" not in cli("models", "best")
    assert has_line(cli("models", "best", "--split", "test"), "Warning", "test", "eval.split=val")


def test_a_deleted_version_stays_deleted_and_an_alias_protects_one(cli, client, trained, store):
    shutil.copytree(trained, "brain")
    train = ("train", store, "--out", "brain", *TRACKED, "--register")
    cli(*train, "brain")
    assert has_line(cli("models", "export", "brain", "--out", "copy"), "Warning", "./brain")
    srdbm.promote_model("brain/1")
    assert "champion" in cli("models", "delete", "brain/1", code=2)
    srdbm.remove_alias("brain", "champion")
    for vague in ("brain", "brain@latest", "brain/latest", "brain/2"):
        cli("models", "delete", vague, code=2)
    assert numbers(srdbm.list_models()) == [1]

    cli("models", "delete", "models:/brain/1")
    for command in (("sync", "brain"), (*train, "brain")):
        assert has_line(cli(*command), "Warning", "models:/brain/1", "--register")
    assert srdbm.list_models() == []
    cli(*train, "other")
    assert srdbm.load_model("models:/other/1").card.steps_trained == 12


@pytest.mark.lpips
def test_an_evaluation_is_linked_to_its_run_under_the_cohorts_id(cli, client, trained, store):
    shutil.copytree(trained, "run")
    scoring = ("eval.split=val", "eval.whole_volume=false", "sample.steps=1", "--jobs", 1)
    cli("evaluate", "run", store, "--out", "before", *scoring)
    cli("train", store, "--out", "run", *TRACKED, "--register", "brain")
    cli("evaluate", "run", store, "--out", "after", *scoring, "eval.slice_stride=5")
    version = srdbm.find_model("brain")
    runs = {run.info.run_id: run for run in tracked_runs(client)}
    training, cohorts = runs.pop(version.run_id), {score.cohort.id for score in version.scores}
    assert len(cohorts) == 2 and {run.data.tags["cohort"] for run in runs.values()} == cohorts
    tags = client.get_model_version("brain", "1").tags
    for run in runs.values():
        cohort, (scored,) = run.data.tags["cohort"], run.inputs.dataset_inputs
        assert scored.dataset.digest == cohort and run.info.user_id == getpass.getuser()
        assert run.data.tags["training_run_id"] == run.data.tags["mlflow.parentRunId"]
        assert run.data.tags["training_run_id"] == version.run_id
        assert any(key.startswith(f"eval.val-{cohort}-") for key in tags)
    inputs = {each.tags[0].value: each.dataset.digest for each in training.inputs.dataset_inputs}
    assert inputs.keys() == {"training", "validation"} and inputs["validation"] in cohorts
    paragraph = read_json(Path("after/summary.json"))["methods"]
    assert "1 sampling step." in paragraph and "(one in 5)" in paragraph
    assert "12 steps on 3 scans of 3 subjects" in Path("after/report.html").read_text()
