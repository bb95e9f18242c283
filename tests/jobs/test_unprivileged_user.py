"""A user without root runs a pipeline on a hidden partition, through a container wrapper."""

import json
import os
import re
import shutil
import site
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from tests.messages import mentions
from tests.slurm import (
    await_steps,
    jobs,
    paused_controller,
    pausing_at,
    profile,
    shown,
    warn_of_the_limit,
)
from tests.support import MICRO, ROOT, Status, last_step, wait_until

pytestmark = pytest.mark.usefixtures("strict_site")

USER = {"user": "nobody", "group": "nogroup", "extra_groups": []}


def link_or_copy(source, target):
    """Hard-link a file, or copy it across file systems."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)


def within_reach(folder, home):
    """Return `folder`, or a copy in `home` if only root can read the original."""
    if subprocess.run(["test", "-r", folder], cwd="/", **USER).returncode == 0:
        return Path(folder)
    copy = home / Path(folder).name
    unneeded = shutil.ignore_patterns("site-packages") if folder == sys.base_prefix else None
    return shutil.copytree(folder, copy, True, unneeded, link_or_copy)


@pytest.fixture
def home(manifest, lpips_weights, empty_database):
    """An ordinary user's folder, with a checkout and a `python` that imports it."""
    with tempfile.TemporaryDirectory() as name, tempfile.TemporaryDirectory() as programs:
        home = Path(name)
        Path(programs).chmod(0o755)
        base = within_reach(sys.base_prefix, Path(programs))
        libraries = within_reach(site.getsitepackages()[0], Path(programs))
        for part in ("srdbm_dist", "configs"):
            shutil.copytree(ROOT / part, home / "checkout" / part)
        shutil.copytree(manifest.parent, home / "scans")
        (home / "cache").mkdir()
        shutil.copy(lpips_weights["alexnet"], home / "cache")
        shutil.copy(MICRO, home)
        shutil.copy(empty_database, home / "chosen.db")
        (home / "python").write_text(
            f"#!/bin/bash\nexport LD_LIBRARY_PATH={base}/lib HOME={home}\n"
            f"export PYTHONPATH={home}/checkout:{libraries}\n"
            f'{base}/bin/python{sys.version_info.major}.{sys.version_info.minor} "$@"\nexit $?\n'
        )
        (home / "container").write_text('#!/bin/bash\nPATH=/nowhere "$@"\nexit $?\n')
        for script in ("python", "container"):
            (home / script).chmod(0o755)
        subprocess.run(["chown", "-R", "nobody", home], check=True)
        yield home


@pytest.mark.slow
def test_an_ordinary_user_learns_a_hidden_partitions_limit(home, monkeypatch):
    monkeypatch.chdir(home)
    command = [home / "python", "-m", "srdbm_dist", "prepare", "scans/cohort.csv", "--out", "store"]
    site = profile(prepare={"partition": "hidden", "time": 121})
    result = subprocess.run([*command, "--on", site, "--dry-run"], capture_output=True, **USER)
    assert result.returncode == 2 and mentions(result.stderr.decode(), 120, "prepare.time")


@pytest.mark.slow
def test_a_pipeline_reaches_its_report_and_its_model(home, monkeypatch):
    monkeypatch.chdir(home)
    variables = {
        "SLURM_CONF": os.environ["SLURM_CONF"],
        "SBATCH_EXPORT": "NONE",
        "SRDBM_CACHE": "cache",
        "MLFLOW_TRACKING_URI": "sqlite:///chosen.db",
        "OMP_NUM_THREADS": "1",
    }

    def srdbm(*words, path=os.environ["PATH"]):
        command = [home / "python", "-m", "srdbm_dist", *map(str, words)]
        environment = variables | {"PATH": path}
        result = subprocess.run(command, env=environment, capture_output=True, text=True, **USER)
        assert result.returncode == 0, result.stderr
        return result.stdout + result.stderr

    python = [str(home / "container"), str(home / "python")]
    on = profile(defaults={"partition": "hidden", "python": python, "array_size": 2, "gpus": 0})
    command = ("pipeline", "scans/cohort.csv", "--out", "study", "--on", on, "--nodes", 2)
    command += (
        "-c",
        "micro.yaml",
        "train.steps=80",
        "train.micro_batch=2",
        "tracking.enabled=true",
    )
    with pausing_at(home, "sbatch", "*train*.sh") as path:
        srdbm(*command, path=path)
    submitted = Status(json.loads(srdbm("status", "study", "--json"))).jobs
    assert len({job["slurm_id"] for job in submitted}) == 5
    train = jobs()["train"]
    assert {"TimeLimit=02:00:00", "Partition=hidden"} <= set(shown(train).split())

    with (home / "checkout/srdbm_dist/training/loop/training_loop.py").open("a") as source:
        source.write("\nraise SystemExit('the edited source ran')\n")
    (home / "checkout/srdbm_dist/reports/templates/evaluation.html").write_text("edited")
    await_steps(home / "study/run")
    log = home / f"study/run/jobs/{train}_0_log.out"
    with paused_controller():
        warn_of_the_limit(train)
        wait_until(lambda: "answer" in log.read_text())
    output = srdbm(*command, "--wait")

    (snapshot,) = (home / "study/run/jobs").glob("code-*")
    digest = snapshot.name.removeprefix("code-")
    assert re.search(f"Warning.*{digest}", output)
    assert "report.html" in output and "PSNR" in (home / "study/eval/report.html").read_text()
    assert last_step(home / "study/run") == 80 and "Resuming" in log.read_text()
    assert re.search(r"models:/srdbm/1 .* 80 +\d+\.\d\d", srdbm("models", "list"))
    assert not (home / "mlflow.db").exists()
    assert not Status(json.loads(srdbm("status", "study", "--json"))).mlflow_gaps
    with closing(sqlite3.connect(home / "chosen.db")) as database:
        tags = set(database.execute("SELECT key, value FROM tags"))
    assert {("code_digest", digest), ("slurm.job_id", train), ("slurm.restarts", "1")} <= tags
