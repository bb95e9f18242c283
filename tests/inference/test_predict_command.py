"""`srdbm predict` makes the same checks in a dry run, and takes one scan as a job too."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from tests.support import phantom, save


@pytest.fixture
def scan(tmp_path):
    return save(tmp_path / "lr.nii.gz", phantom(0, (6, 6, 6))).name


@pytest.mark.parametrize("where", [(), ("--jobs", 2), ("--on", "slurm")], ids=str)
@pytest.mark.parametrize(
    ("model", "source", "named"),
    [("no-model", "lr.nii.gz", "no-model"), ("tricubic", "no-scan.nii", "no-scan.nii")],
)
def test_a_dry_run_refuses_a_missing_model_or_scan(cli, scan, where, model, source, named):
    assert named in cli("predict", model, source, "-o", "hr.nii", "--dry-run", *where, code=2)


def test_a_dry_run_of_one_scan_writes_nothing(cli, scan):
    assert "# Job predict: 1 task" in cli("predict", "tricubic", scan, "-o", "hr.nii", "--dry-run")
    assert [path.name for path in Path().iterdir()] == [scan]


@pytest.mark.integration
def test_one_scan_as_a_job_gives_the_same_file_and_has_a_status(cli, scan):
    cli("predict", "tricubic", scan, "-o", "here.nii")
    assert sorted(path.name for path in Path().iterdir()) == ["here.nii", scan]
    cli("predict", "tricubic", scan, "-o", "job.nii", "--jobs", 2)
    np.testing.assert_array_equal(*(nib.load(f"{n}.nii").get_fdata() for n in ("here", "job")))
    status = json.loads(cli("status", "job.nii", "--json"))
    assert (status["state"], status["stages"][0]["fraction"]) == ("done", 1)
