"""The scripts in data_prep/, and that no DICOM header text reaches an output."""

import os
import subprocess
import sys

import numpy as np
import zarr

from tests.io.dicom_writer import write_series
from tests.support import MICRO, ROOT, phantom, read_json, save

# FSL cannot be installed with pip or apt. This takes BET's arguments, and thresholds its input.
BET_STAND_IN = f"""#!{sys.executable}
import sys, nibabel as nib
assert sys.argv[3:] == ["-m", "-n", "-f", "0.5"]
image = nib.load(sys.argv[1])
mask = (image.get_fdata() > 0).astype("u1")
nib.save(nib.Nifti1Image(mask, image.affine), sys.argv[2] + "_mask.nii.gz")
"""


def recipe(name, *arguments, path=""):
    command = [sys.executable, ROOT / "data_prep" / name, *arguments, "--jobs", "1"]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PATH": path})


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


def test_mp2rage_with_supplied_masks(tmp_path):
    mp2rage_cohort(tmp_path)
    refused = recipe("mp2rage.py", "my scans", "--out", "store")
    assert refused.returncode == 2 and "--masks" in refused.stderr
    for number in range(7):
        save(tmp_path / "masks" / f"sub-{number}_mask.nii", (phantom(number) > 0).astype(np.uint8))
    result = recipe("mp2rage.py", "my scans", "--out", "store", "--masks", "masks")
    assert result.returncode == 0, result.stderr
    assert_masked_and_split(tmp_path / "store")


def test_mp2rage_runs_bet_on_the_first_inversion(tmp_path):
    mp2rage_cohort(tmp_path)
    (tmp_path / "bet").write_text(BET_STAND_IN)
    (tmp_path / "bet").chmod(0o755)
    result = recipe("mp2rage.py", "my scans", "--out", "store", path=str(tmp_path))
    assert result.returncode == 0, result.stderr
    assert_masked_and_split(tmp_path / "store")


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
