"""The scripts in data_prep/, and that no DICOM header text reaches an output."""

import os
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import zarr

from tests.io.dicom_writer import write_series
from tests.scripts import run_in_process
from tests.support import MICRO, ROOT, phantom, read_json, save

# FSL cannot be installed with pip or apt. This takes BET's arguments, and returns its input as
# the mask: only the first inversion is zero outside the brain.
BET_STAND_IN = f"""#!{sys.executable} -S
import shutil, sys
assert sys.argv[3:] == ["-m", "-n", "-f", "0.5"]
shutil.copyfile(sys.argv[1], sys.argv[2] + "_mask.nii.gz")
"""


def recipe(name, *arguments):
    """Run a script in a process of its own, with no other programs on the PATH."""
    command = [sys.executable, ROOT / "data_prep" / name, *arguments, "--jobs", "1"]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PATH": ""})


@pytest.fixture
def mp2rage(capfd, monkeypatch, tmp_path):
    """Run the MP2RAGE script in this process, with only the test's folder on the PATH."""
    monkeypatch.setenv("PATH", str(tmp_path))
    arguments = ("my scans", "--out", "store", "--jobs", 1)
    return partial(run_in_process, capfd, "data_prep/mp2rage.py", *arguments)


def mp2rage_cohort(tmp_path):
    for number in range(7):
        folder = tmp_path / "my scans" / f"sub-{number}" / "anat"
        save(folder / f"sub-{number}_T1map.nii.gz", phantom(number) + 50)
        save(folder / f"sub-{number}_inv-1_MP2RAGE.nii.gz", phantom(number))
        save(folder / f"sub-{number}_inv-2_MP2RAGE.nii.gz", phantom(number) + 1)


def assert_masked_and_split(store):
    assert {k: len(v) for k, v in read_json(store / "store.json")["splits"].items()} == {
        "train": 6,
        "val": 0,
        "test": 1,
    }
    expected = (phantom(3) + 50) * (phantom(3) > 0)
    np.testing.assert_array_equal(zarr.open_array(store / "volumes.zarr/sub-3/hr")[:], expected)


@pytest.mark.integration
def test_mp2rage_with_supplied_masks(mp2rage, tmp_path):
    mp2rage_cohort(tmp_path)
    assert "--masks" in mp2rage(code=2)
    for number in range(7):
        save(tmp_path / "masks" / f"sub-{number}_mask.nii", (phantom(number) > 0).astype(np.uint8))
    mp2rage("--masks", "masks")
    assert_masked_and_split(tmp_path / "store")


@pytest.mark.integration
def test_mp2rage_runs_bet_on_the_first_inversion(mp2rage, tmp_path):
    mp2rage_cohort(tmp_path)
    (tmp_path / "bet").write_text(BET_STAND_IN)
    (tmp_path / "bet").chmod(0o755)
    mp2rage()
    assert_masked_and_split(tmp_path / "store")


@pytest.mark.slow
@pytest.mark.integration
def test_prostatex_takes_the_last_axial_t2w_series(tmp_path):
    for patient in range(5):
        for number, name in enumerate(("t2_tse_sag", "t2_tse_tra", "t2_tse_tra", "t2_tse_cor"), 1):
            voxels = np.full((24, 24, 6), 100 * number + patient)
            voxels[0, 0] = 5
            write_series(
                tmp_path / "X" / f"X-{patient}" / "study" / str(number),
                voxels,
                name,
                number,
                str(patient),
            )
    result = recipe("prostatex.py", "X", "--out", "store", "data.max_background=1")
    assert result.returncode == 0, result.stderr
    contents = read_json(tmp_path / "store" / "store.json")
    assert [len(contents["splits"][split]) for split in ("train", "test")] == [4, 1]
    np.testing.assert_allclose(contents["scans"][0]["spacing"], [0.66, 0.66, 1.5])
    assert (
        np.median(zarr.open_array(tmp_path / "store/volumes.zarr/X-2/hr")[:]).round()
        == 2 * 302 - 10
    )


@pytest.mark.slow
@pytest.mark.integration
@pytest.mark.lpips
def test_no_dicom_header_text_reaches_any_output(cli, client, tmp_path):
    for patient in range(4):
        folder = tmp_path / "scans" / f"p{patient}" / "series"
        files = write_series(folder, phantom(patient) + 9, "Secretseries", patient=str(patient))
    files[5].unlink()
    settings = ("input.skip_bad=true", "tracking.enabled=true", "train.steps=2")
    cli("pipeline", "scans", "--out", "out/study", "-c", MICRO, "--jobs", 1, *settings)
    cli("predict", "out/study/run", "scans/p0", "--out", "out/p0.nii")
    written = [
        p for name in ("out", "mlartifacts") for p in (tmp_path / name).rglob("*") if p.is_file()
    ]
    assert len(written) > 40
    for path in [*written, tmp_path / "mlflow.db"]:
        assert b"Secret" not in path.read_bytes() and b"19310417" not in path.read_bytes(), path
