"""A Slurm job runs with the code, options, setup lines and interpreter that were submitted."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from srdbm_dist.jobs.job import Job
from srdbm_dist.jobs.launcher import Launcher
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.workflow import Stage, Workflow
from tests.messages import has_line, mentions
from tests.slurm import (
    HELD,
    await_steps,
    drain,
    jobs,
    profile,
    queue,
    shown,
    slurm,
)
from tests.support import MICRO, ROOT, last_step, read_json, run

pytestmark = pytest.mark.usefixtures("strict_site")


@pytest.mark.slow
def test_queued_jobs_keep_their_code_and_new_jobs_take_the_newer(manifest, tmp_path):
    for part in ("srdbm_dist", "configs"):
        shutil.copytree(ROOT / part, tmp_path / "checkout" / part)
    checkout = {"env": os.environ | {"PYTHONPATH": str(tmp_path / "checkout")}}
    command = ("prepare", manifest, "--out", "store", "-c", MICRO, "--jobs", 1, "--on")
    held = (*command, profile(prepare=HELD))
    run(*held, **checkout)
    (tmp_path / "checkout/srdbm_dist/reports/templates/store.html").write_text("edited")
    repeated = run(*held, **checkout)
    slurm("scontrol", "release", jobs()["prepare"])
    drain()
    assert "edited" not in (tmp_path / "store/report.html").read_text()
    (snapshot,) = tmp_path.glob("store/jobs/code-*")
    old_digest = snapshot.name.removeprefix("code-")
    assert re.search(f"Warning.*{old_digest}", repeated)

    (tmp_path / "store/store.json").unlink()
    assert old_digest in run(*command, "slurm", "--wait", **checkout)
    assert (tmp_path / "store/report.html").read_text() == "edited"


@pytest.mark.slurm_version
def test_sbatch_variables_are_defaults_and_override_nothing(cli, store, monkeypatch):
    site_wide = {"JOB_NAME": "mine", "TIMELIMIT": "7", "ARRAY_INX": "0-1", "NO_REQUEUE": "1"}
    for name, value in (site_wide | {"PARTITION": "short", "MEM_PER_CPU": "5"}).items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    for out, wanted, expected in (
        ("a", {}, ("Partition=short", "TimeLimit=00:10:00", "MinMemoryCPU=5M")),
        ("b", {"partition": "main", "memory": "1G"}, ("Partition=main", "MinMemoryNode=1G")),
    ):
        cli("train", store, "--out", out, "-c", MICRO, "--on", profile(train=HELD | wanted))
        (job,) = queue()
        assert {*expected, "Requeue=1"} <= set(shown(job).split()) and "Array" not in shown(job)
        assert mentions(cli("cancel", out), "train") and not queue()


@pytest.mark.slurm_version
def test_repeated_options_all_count(cli, store):
    site = profile(
        defaults={"options": ["hold", "mail-type=END", "comment=first", "cpus-per-task=2"]},
        train={"options": ["mail-type=FAIL", "comment=lost", "comment=last", "cpus-per-task=1"]},
    )
    command = ("train", store, "--out", "run", "-c", MICRO, "--on", site)
    assert re.findall(r"--cpus-per-task=(\d)", cli(*command, "--dry-run")) == ["1", "1"]
    assert has_line(cli(*command), "Warning", "site.yaml", "comment=lost")
    assert {"MailType=END,FAIL", "Comment=last", "CPUs/Task=1"} <= set(shown(*queue()).split())


def test_a_failing_setup_line_ends_the_job(cli, store, tmp_path):
    (tmp_path / "tolerant.sh").write_text("false\ntrue\n")
    lines = ["source tolerant.sh", "[ -f nothing ] && echo never", "modul load cuda", "touch next"]
    command = ("train", store, "--out", "run", "-c", MICRO, "--wait")
    output = cli(*command, "--on", profile(train={"setup": lines}), code=1)
    assert has_line(output, "setup", 127, "modul load cuda")
    assert "modul: command not found" in output and not (tmp_path / "next").exists()


@pytest.mark.slow
def test_a_random_py_in_the_working_folder_is_not_imported(cli, manifest, tmp_path):
    (tmp_path / "random.py").write_text("raise SystemExit('imported')")
    for on in ("slurm", "local"):
        cli("prepare", manifest, "--out", on, "-c", MICRO, "--on", on, "--jobs", 2, "--wait")
        assert len(read_json(tmp_path / on / "store.json")["scans"]) == 6


@pytest.mark.slow
@pytest.mark.slurm_version
@pytest.mark.parametrize(
    ("python", "cause"),
    [
        ([sys.executable, "-S"], "start.*No module named"),
        (["no-such-container", "exec"], "start.*no-such-container: not found"),
        (["env", "-i", sys.executable], "--cleanenv"),
    ],
    ids=["no libraries", "no command", "no variables"],
)
def test_an_interpreter_that_cannot_start_is_explained(cli, store, python, cause):
    command = ("train", store, "--out", "run", "-c", MICRO, "--wait")
    assert re.search(cause, cli(*command, "--on", profile(train={"python": python}), code=1))


def test_an_error_before_the_work_is_the_cause_that_status_shows(cli, store):
    site = profile(train={"setup": ["for file in run/jobs/*.pkl; do echo > $file; done"]})
    cli("train", store, "--out", "run", "-c", MICRO, "--on", site, "--wait", code=1)
    assert "UnpicklingError" in cli("status", "run")


@pytest.fixture
def image(tmp_path):
    """A real container that borrows this machine's programs, less Slurm's."""
    if not shutil.which("apptainer"):
        pytest.skip("needs Apptainer")
    root = tmp_path / "image"
    (root / "etc").mkdir(parents=True)
    for name in ("bin", "lib", "lib64"):
        (root / name).symlink_to(f"usr/{name}")
    borrowed = ["/usr", sys.base_prefix, sys.prefix, os.environ["HOME"], tmp_path.parents[1]]
    masked = [f"/dev/null:{shutil.which(name)}" for name in ("scontrol", "squeue")]
    command = [
        "apptainer",
        "exec",
        "--no-privs",
        "--bind",
        ",".join(map(str, borrowed + masked)),
        str(root),
    ]
    if subprocess.run([*command, "true"]).returncode:
        pytest.skip("Apptainer cannot run containers here")
    assert subprocess.run([*command, "scontrol", "--version"]).returncode
    return [*command, sys.executable]


@pytest.mark.slow
def test_two_nodes_train_and_requeue_in_apptainer(cli, image, store, tmp_path):
    site = profile(defaults={"python": image, "gpus": 0, "srun_options": ["label"]})
    out, settings = tmp_path / "run", ("-c", MICRO, "train.steps=80", "train.micro_batch=2")
    command = ("train", store, "--out", out, *settings, "--on", site, "--nodes", 2)
    cli(*command)
    (job,) = queue()
    await_steps(out)
    slurm("scancel", "--signal=USR2", job)
    cli(*command, "--wait")
    log = (out / "jobs" / f"{job}_0_log.out").read_text()
    assert re.search(r"(?m)^0: .*Resuming", log) and last_step(out) == 80


NOTEBOOK = {"MPLBACKEND": "module://matplotlib_inline.backend_inline", "FORCE_COLOR": "1"}


@pytest.mark.lpips
@pytest.mark.slow
@pytest.mark.parametrize("on", ["slurm", "local"])
def test_a_command_from_a_notebook_cell_writes_its_report(store, tmp_path, on):
    from_a_cell = {"env": os.environ | NOTEBOOK}
    assert subprocess.run([sys.executable, "-c", "import matplotlib"], **from_a_cell).returncode
    command = ("evaluate", "bicubic", store, "--out", "eval", "tracking.enabled=false")
    run(*command, "--jobs", 1, "--wait", "--on", on, **from_a_cell)
    assert (tmp_path / "eval/report.html").exists()


def test_a_job_that_a_notebook_submits_gets_none_of_its_display_settings(tmp_path, monkeypatch):
    for name, value in NOTEBOOK.items():
        monkeypatch.setenv(name, value)
    placement = Placement.parse(profile(gather={"setup": ["env >variables"]}))
    job = Job("report", "gather", tmp_path / "out", repr)
    Launcher(placement, wait=True).launch(Workflow(job.out, [Stage(job.out, [job])]))
    names = {line.partition("=")[0] for line in (tmp_path / "variables").read_text().splitlines()}
    assert "OMP_NUM_THREADS" in names and not names & NOTEBOOK.keys()
