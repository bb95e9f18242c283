"""Repeating a run from its model (`-c MODEL`), and what a run and its model record."""

import json
import shutil
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
import yaml

import srdbm_dist as srdbm
from srdbm_dist.config import load_config, preset_names
from srdbm_dist.config.loading import ModelSource
from srdbm_dist.config.repeating import model_layer, portable_settings
from srdbm_dist.config.unused_keys import unused_training_key_warnings
from srdbm_dist.errors import UserError
from srdbm_dist.inference.export import export_run
from srdbm_dist.models.card import ModelCard, ParentReference
from srdbm_dist.tracking import command_line
from srdbm_dist.tracking.model_files import build_training_record, without_private_names
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.training.provenance import record_request
from srdbm_dist.training.repeating import training_config
from tests.messages import has_line
from tests.support import BRIDGE, MICRO, phantom, read_json, save, tracked_runs, write_manifest

UNTRACKED = "tracking.enabled=false"
PATIENT = "Zebulon"


@pytest.fixture
def edited(trained):
    """Copies the shared run's model, with a card as if the run had had some other history."""

    def edit(metadata=None, settings=(), source=MICRO, **fields):
        folder = shutil.copytree(trained / "model", Path("edited"), dirs_exist_ok=True)
        record = build_training_record(load_config(source, settings), metadata or {})
        card = ModelCard.read(trained / "model")
        card.model_copy(update={"training": record, **fields}).write(folder)
        return folder

    return edit


def weights(run):
    """Return the bytes of a run's weights."""
    return Path(run, "model/model.safetensors").read_bytes()


def test_the_registry_alone_repeats_a_run_and_its_model_names_no_subject(cli, client, monkeypatch):
    splits = ("train", "train", "val", "test")
    scans = [save(Path(f"{PATIENT}{n}.nii").absolute(), phantom(n)) for n in range(4)]
    rows = [(f"{PATIENT}{n}", scans[n], split) for n, split in enumerate(splits)]
    store = srdbm.prepare_store(
        write_manifest(Path("cohort.csv"), rows), f"{PATIENT}0/store", load_config(MICRO)
    )
    settings = ("-c", MICRO, "train.steps=3", "seed=5", "train.micro_batch=4", "train.device=cpu")
    private = (f"input.match=*{PATIENT}*", f"train.stage_dir={Path(PATIENT).absolute()}")
    words = ["train", str(store), "--out", f"{PATIENT}1", "--register", "brain", *settings]
    words += [*private, "tracking.enabled=true"]
    monkeypatch.setattr(sys, "argv", ["/opt/bin/srdbm", *words])
    monkeypatch.setenv("LOGNAME", "marie")
    cli(*words)
    original, metadata = weights(f"{PATIENT}1"), read_json(Path(f"{PATIENT}1/run.json"))
    cli("train", store, "--out", "tuned", "--init", f"{PATIENT}1", "-c", MICRO, "train.steps=1")
    shutil.rmtree(f"{PATIENT}1")

    assert "Warning" not in cli(
        "train", store, "--out", "again", "-c", "models:/brain/1", UNTRACKED
    )
    assert weights("again") == original
    again = yaml.safe_load(Path("again/config.yaml").read_text())
    assert (again["train"]["stage_dir"], again["train"]["device"]) == (None, "auto")
    cli("models", "export", "brain/1", "--out", "exported")
    cli("models", "export", "tuned", "--out", "exported-tuned")
    assert training_config("exported") == training_config("models:/brain/1")
    (registered,) = Path("mlartifacts").glob("*/artifacts/model")
    for folder in (registered, Path("exported"), Path("exported-tuned")):
        files = [path for path in folder.rglob("*") if path.is_file()]
        assert len(files) >= 2
        for text in (PATIENT, "marie", str(Path.cwd())):
            assert [path for path in files if text.encode() in path.read_bytes()] == []

    (command,) = metadata["commands"]
    assert command["command"].startswith(f"srdbm train {store} --out {PATIENT}1")
    assert metadata["subjects"] == {
        "train": [f"{PATIENT}0", f"{PATIENT}1"],
        "val": [f"{PATIENT}2"],
        "test": [f"{PATIENT}3"],
    }
    assert read_json(registered.with_name("run.json"))["subjects"] == metadata["subjects"]
    (run,) = tracked_runs(client)
    assert (run.info.user_id, run.data.tags["mlflow.user"]) == ("marie", "marie")
    assert run.data.tags["mlflow.source.name"] == command["command"]
    assert run.data.tags["library.torch"] == version("torch")
    assert run.data.tags["hardware"].startswith("1 CPU thread of ")
    assert "3 steps on 2 scans of 2 subjects" in client.get_model_version("brain", "1").description


@pytest.mark.parametrize("preset", preset_names())
def test_the_settings_of_every_preset_survive_in_a_model(preset):
    # The rate is the bare default, which the method's own preset must not replace.
    config = load_config(preset, ["train.lr=2e-4", "seed=3"])
    kept = json.loads(json.dumps(portable_settings(config)))
    again = load_config(ModelSource("model", model_layer("model", kept), ()))
    assert {key: again.flat()[key] for key in kept} == kept
    assert set(unused_training_key_warnings(again)) <= set(unused_training_key_warnings(config))


def test_a_fine_tuning_is_repeated_with_its_parent(cli, trained, store):
    changes = ("train.steps=2", "sample.steps=10", "method.l1_weight=3")
    cli("train", store, "--out", "tuned", "--init", trained, "-c", MICRO, *changes)
    output = cli("train", store, "--out", "x", "-c", "tuned", "--dry-run")
    assert has_line(output, "Warning", "tuned", "fine-tuned", "--init")
    output = cli("train", store, "--out", "again", "-c", "tuned", "--init", trained, UNTRACKED)
    assert "Warning" not in output and weights("again") == weights("tuned")
    assert ModelCard.read(Path("again/model")).sample.steps == 10  # the default, not the parent's


def test_init_prints_the_settings_that_it_changed(cli, trained, store):
    words = ("--init", trained, "-c", "srdbm", "train.lr=1", "--dry-run")
    output = cli("train", store, "--out", "x", *words)
    assert "network.width=4 (was 64)" in output and "train.lr=1.0 (was" not in output


ENDED = {"reason": "finish", "step": 12, "cooldown_steps": 2, "model_step": 12}


@pytest.mark.parametrize(
    ("history", "word"),
    [
        ({"metadata": {"ending": ENDED}}, "srdbm finish"),
        ({"metadata": {"ending": ENDED | {"reason": "schedule", "step": 20}}}, "srdbm finish"),
        ({"metadata": {"ending": ENDED | {"reason": "patience"}, "total_steps": 20}}, None),
        ({"metadata": {"extensions": [{"rewarm_steps": 2}, {"rewarm_steps": 0}]}}, "extended"),
        ({"metadata": {"extensions": [{"rewarm_steps": 0}]}}, None),
        ({"metadata": {"total_steps": 20}}, "checkpoint of step 12"),
        ({"settings": ["train.minutes=1"]}, "train.minutes"),
        ({"settings": ["train.first_stage=first"], "source": BRIDGE}, "train.first_stage"),
    ],
)
def test_a_warning_says_when_the_settings_do_not_repeat_the_model(
    cli, edited, store, history, word
):
    output = cli("sweep", store, "--out", "x", "-c", edited(**history), "--seeds", 2, "--dry-run")
    assert output.count("Warning: -c edited") == bool(word)
    assert not word or has_line(output, "Warning: -c edited", word)


def test_unknown_settings_and_other_mistakes_are_refused(cli, edited, store):
    model = edited(training=None)
    assert f"of {model} are unknown" in cli("train", store, "--out", "x", "-c", model, code=2)
    assert "not a model" in cli("train", store, "--out", "x", "-c", store, code=2)
    assert "Presets:" in cli("train", store, "--out", "x", "-c", "fats", code=2)
    assert "models:/brain@best" in cli("train", store, "--out", "x", "-c", "brain@best", code=2)
    with pytest.raises(UserError, match="training_config"):
        load_config("models:/brain/1")
    with pytest.raises(UserError, match="no weights"):
        export_run("bicubic", "x")
    assert not Path("x").exists()


def test_an_unfinished_run_gives_its_settings():
    RunFolder(Path("run")).claim(load_config(MICRO, ["train.lr=0.5", "train.workers=7"]))
    config = training_config("run", ["seed=1"])
    assert (config.train.lr, config.train.workers, config.seed) == (0.5, 2, 1)


def test_a_path_stays_in_a_card_only_if_it_names_no_subject():
    card = ModelCard.read(srdbm.models.card.BUILTIN_FOLDER)
    method = card.method.model_copy(update={"vgg19": "/data/sub-07/vgg19.pth"})
    card = card.model_copy(update={"method": method})
    assert without_private_names(card, ["1", "sub-0"]) == card
    for subjects in (["sub-07"], None):
        assert "sub-07" not in without_private_names(card, subjects).model_dump_json()


def test_an_old_model_without_its_run_is_exported_without_its_parents_folder(edited):
    parent = ParentReference(label=f"{PATIENT}/run", weights_sha256="0" * 64)
    exported = export_run(edited(training=None, parent=parent), "exported")
    assert PATIENT not in (exported / "config.json").read_text()


def test_the_users_command_is_recorded_without_credentials(monkeypatch, tmp_path):
    run = RunFolder(Path("run"))

    def record(*argv):
        monkeypatch.setattr(sys, "argv", list(argv))
        record_request(run, load_config(MICRO), None)
        return [entry["command"] for entry in run.read_metadata()["commands"]]

    for _ in range(2):
        typed = record("bin/srdbm", "train", "a b", "x=https://me:secret@host/")
    assert typed == ["srdbm train 'a b' 'x=https://me:***@host/'"]
    assert record("mine.py", "secret") == [*typed, "python mine.py"]
    monkeypatch.setattr(command_line, "PACKAGE", tmp_path / "srdbm_dist")
    Path("srdbm-version.txt").touch()  # as in the copy of the package that a Slurm job runs
    assert record("jobs/code-0", "call.pkl") == [*typed, "python mine.py"]


def test_a_checkpoint_is_exported_with_the_settings_of_its_run(cli, store):
    settings = ("-c", MICRO, "train.steps=4", "train.checkpoint_every=2")
    cli("train", store, "--out", "run", *settings)
    cli("models", "export", "run@2", "--out", "early")
    assert srdbm.load_model("early").card.steps_trained == 2
    for model in ("run@2", "early"):
        output = cli("train", store, "--out", "x", "-c", model, "--dry-run")
        assert has_line(output, "Warning", "checkpoint of step 2")
    assert "Warning" not in cli("train", store, "--out", "again", "-c", "run@best", UNTRACKED)
    assert weights("again") == weights("run")

    cli("train", store, "--out", "run", "--extend", "-c", "run", "train.steps=6", UNTRACKED)
    output = cli("train", store, "--out", "x", "-c", "run", "--dry-run")
    assert has_line(output, "Warning", "extended")


def test_another_method_brings_its_own_recipe(trained):
    config = training_config(trained, ["method.name=swinir"])
    assert (config.network, config.train.steps) == (load_config("swinir").network, 12)
