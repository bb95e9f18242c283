"""Only a model's own files are copied out of its folder."""

import shutil
from pathlib import Path

import pytest

from tests.restricted import names_in
from tests.support import MICRO, phantom, save

MODEL_FILES = ["config.json", "model.safetensors"]


@pytest.fixture
def cluttered_run(trained, tmp_path):
    """A finished run whose model folder also holds a note, and a link to scans."""
    run = shutil.copytree(trained, tmp_path / "run")
    Path("scans").mkdir()
    Path("scans/patient.nii").write_text("voxels")
    (run / "model/notes.txt").write_text("private")
    (run / "model/scans").symlink_to(tmp_path / "scans")
    return run


def test_init_copies_only_the_model(cli, cluttered_run, store):
    weights = cluttered_run / "model/model.safetensors"
    weights.symlink_to(weights.rename("blob").absolute())  # as in a download cache
    cli("train", store, "--out", "tuned", "--init", "run", "-c", MICRO, "train.steps=1")
    assert names_in("tuned/parent-model") == MODEL_FILES
    copy = Path("tuned/parent-model/model.safetensors")
    assert not copy.is_symlink() and copy.read_bytes() == Path("blob").read_bytes()


@pytest.mark.slow
def test_prediction_jobs_get_only_the_model(cli, cluttered_run):
    save(Path("low.nii.gz"), phantom(0, (7, 9, 3)))
    cli("predict", "run", "low.nii.gz", "--out", "high", "--jobs", 1)
    (weights,) = Path("high").rglob("model.safetensors")
    assert names_in(weights.parent) == MODEL_FILES


def test_only_the_model_is_registered_and_a_partial_export_is_completed(
    cli, client, cluttered_run, store
):
    cli("train", store, "--out", "run", "--register", "brain", "-c", MICRO, "tracking.enabled=true")
    (uploaded,) = Path("mlartifacts").glob("*/artifacts/model/data/model")
    assert names_in(uploaded) == MODEL_FILES

    (uploaded / "notes.txt").write_text("private")  # as a release uploaded it
    cli("train", store, "--out", "new", "--init", "models:/brain/1", "-c", MICRO, "train.steps=1")
    assert names_in("new/parent-model") == MODEL_FILES

    Path("out").mkdir()
    Path("out", ".partial-" + "0" * 32).touch()  # as a killed release leaves it
    Path("out/model.safetensors").write_text("somebody else's weights")
    assert "--out" in cli("models", "export", "brain", "--out", "out", code=2)
    shutil.copy("run/model/model.safetensors", "out")
    cli("models", "export", "brain", "--out", "out")
    assert Path("out/config.json").read_bytes() == Path("run/model/config.json").read_bytes()
