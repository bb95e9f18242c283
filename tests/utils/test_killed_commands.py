"""A command that is killed while it writes can be repeated, and then leaves no temporary files."""

import shutil
from pathlib import Path

import pytest

from tests.forkserver import run_forked
from tests.io.dicom_writer import write_series
from tests.restricted import kill_while_writing, partial_files
from tests.support import MICRO, phantom, save

pytestmark = [pytest.mark.slow, pytest.mark.integration]


def assert_recovers(name, *command):
    """Kill a command just before `name` is complete, repeat it, and look for leftovers."""
    kill_while_writing(name, *command)
    assert partial_files()
    run_forked(*command)
    assert partial_files() == []


def test_prepare(manifest):
    assert_recovers("*.tar", "prepare", manifest, "--out", "store", "-c", MICRO, "--jobs", 1)


@pytest.mark.parametrize("name", ["step-*.safetensors", "train.0.json"])
def test_train(store, name):
    assert_recovers(name, "train", store, "--out", "run", "-c", MICRO)


@pytest.mark.lpips
def test_evaluate_and_compare(trained, store):
    settings = ("-c", MICRO, "--jobs", 1)
    assert_recovers("report.html", "evaluate", trained, store, "--out", "ours", *settings)
    assert_recovers("*.npy", "evaluate", "tricubic", store, "--out", "theirs", *settings)
    assert_recovers("statistics.csv", "compare", "ours", "theirs", "--out", "comparison")


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("high.nii.gz", "raw/sub-01/anat/sub-01_T1w.nii.gz --out high.nii.gz"),
        ("*.nii.gz", "raw --out high"),
        ("*.png", "raw --out high --picture pictures"),
        ("*.nii.gz", "raw --out high --format bids"),
        ("high", "series --out high --format dicom"),
    ],
)
def test_predict(name, arguments):
    voxels = phantom(0, (12, 10, 6))
    Path("raw/sub-01/anat").mkdir(parents=True)
    Path("raw/dataset_description.json").write_text('{"Name": "raw", "BIDSVersion": "1.9.0"}')
    save(Path("raw/sub-01/anat/sub-01_T1w.nii.gz"), voxels)
    write_series(Path("series"), voxels.clip(0).astype("int16"))
    assert_recovers(name, "predict", "tricubic", *arguments.split())


@pytest.mark.parametrize("name", ["model.safetensors", "config.json"])
def test_export(cli, client, store, trained, name):
    shutil.copytree(trained, "run")
    cli("train", store, "--out", "run", "--register", "brain", "-c", MICRO, "tracking.enabled=true")
    assert_recovers(name, "models", "export", "brain/1", "--out", "exported")
    exported, original = (
        {file.name: file.read_bytes() for file in folder.iterdir()}
        for folder in (Path("exported"), trained / "model")
    )
    assert exported == original
