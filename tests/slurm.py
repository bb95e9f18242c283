"""Real Slurm daemons for the tests, and ways to inspect and disturb their jobs."""

import os
import random
import re
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
import yaml

from tests.support import ROOT, last_step, wait_until

MESSAGE_TIMEOUT = 3
STRICT_SITE = (
    *("--accounting", "MaxArraySize=4", f"MessageTimeout={MESSAGE_TIMEOUT}"),
    "PartitionName=abrupt PriorityTier=1 PreemptMode=CANCEL",
    "PartitionName=hidden Hidden=YES MaxTime=2:00:00",
    "PartitionName=short MaxTime=10",
    "PartitionName=patient PriorityTier=1 PreemptMode=REQUEUE GraceTime=30",
    *("AccountingStorageTRES=gres/gpu", "SelectTypeParameters=CR_CPU_Memory", "DefMemPerCPU=1000"),
)
HELD = {"options": ["hold"]}
SCRIPT = ROOT / "slurm" / "dev_cluster.sh"


def require(*programs):
    """Skip without root or these programs. Under SRDBM_REQUIRE_SLURM, fail instead."""
    path = os.environ["PATH"] + ":/usr/sbin"
    if os.geteuid() or not all(shutil.which(program, path=path) for program in programs):
        give_up = pytest.fail if os.environ.get("SRDBM_REQUIRE_SLURM") else pytest.skip
        give_up(f"the test cluster needs root, and {', '.join(programs)}; see .ci/run")


@contextmanager
def dev_cluster(*policies, version=""):
    """Run a two-node cluster, and yield the path of its slurm.conf.

    Slurm's version is the one that SRDBM_TEST_SLURM names, or `version`, or the installed one.
    """
    version = os.environ.get("SRDBM_TEST_SLURM", version)
    has_accounting, has_hosts = "--accounting" in policies, "--hosts" in policies
    require("slurmctld", "munged")
    if has_accounting:
        require("slurmdbd", "mariadbd")
    if has_hosts:
        require("ip", "nsenter", "unshare")
    # A job's id sets the port of its ranks, so clusters that run side by side need different ids.
    policies = (f"FirstJobId={random.SystemRandom().randrange(1, 14_000)}", *policies)
    with tempfile.TemporaryDirectory(prefix="slurm-") as folder:
        Path(folder).chmod(0o755)
        chosen = os.environ | {"SRDBM_TEST_SLURM": version}
        subprocess.run([SCRIPT, "up", folder, *policies], check=True, env=chosen)
        assert len(processes_naming(folder)) >= (6 if has_accounting else 4)
        try:
            assert f"version {version}" in Path(folder, "slurmctld.log").read_text()
            yield f"{folder}/slurm.conf"
        finally:
            subprocess.run([SCRIPT, "down", folder], check=True)
        wait_until(lambda: not processes_naming(folder), 10)


def processes_naming(folder):
    """Return the live processes whose command lines name a file in a folder."""
    processes = psutil.process_iter(["cmdline"])
    return [p for p in processes if f"{folder}/" in " ".join(p.info["cmdline"] or [])]


def point_at(conf, patch):
    """Set the variables of a cluster's `env` file, which choose its controller and its version."""
    command = ["bash", "-c", 'source "$0" && echo "$PATH"', Path(conf).with_name("env")]
    patch.setenv("PATH", slurm(*command).strip())
    patch.setenv("SLURM_CONF", conf)


def host_command(action, *arguments):
    """Return the command of dev_cluster.sh that acts on a host of the present cluster."""
    return list(map(str, [SCRIPT, action, Path(os.environ["SLURM_CONF"]).parent, *arguments]))


@contextmanager
def using(conf, monkeypatch):
    """Point Slurm's commands at a cluster, and afterwards cancel the jobs that are left."""
    point_at(conf, monkeypatch)
    yield
    if left := queue():
        slurm("scancel", *left)
        drain()


def slurm(*command):
    """Run a Slurm command, and return its output."""
    return subprocess.run(
        list(map(str, command)), capture_output=True, text=True, check=True
    ).stdout


def queue():
    """Return the ids of the pending and running jobs."""
    return slurm("squeue", "-h", "--all", "-o", "%A").split()


def drain():
    """Wait until the queue is empty."""
    wait_until(lambda: not queue(), 300, interval=0.5)


def profile(**sections):
    """Write a site profile in the working folder, and return its name."""
    Path("site.yaml").write_text(yaml.safe_dump(sections))
    return "site.yaml"


def restarts(job):
    """Return how often a job has been requeued."""
    return int(re.search(r"Restarts=(\d+)", slurm("scontrol", "show", "job", job))[1])


def await_requeue(job, count):
    """Wait until a job is pending after its requeue number `count`."""
    wait_until(
        lambda: (
            restarts(job) == count and "PENDING" in slurm("squeue", "-h", "-j", job, "-o", "%T")
        ),
        interval=0.3,
    )


def preempt():
    """Queue a short job that needs both nodes whole, and preempts the jobs that are on them."""
    slurm("sbatch", "-p", "urgent", "-N2", "-c2", "-o", "/dev/null", "--wrap", "true")


def await_steps(out, count=5):
    """Wait until a run has taken `count` more steps."""
    goal = last_step(out) + count
    wait_until(lambda: last_step(out) >= goal)


def rank_process(job, rank):
    """Return the Python process of one task of a job that this test queued."""
    for process in psutil.process_iter(["environ", "cmdline"]):
        variables, command = process.info["environ"] or {}, process.info["cmdline"] or []
        wanted = {
            "SLURM_CONF": os.environ["SLURM_CONF"],
            "SLURM_JOB_ID": job,
            "SLURM_PROCID": str(rank),
        }
        is_task = command[1:2] == ["-u"]
        if wanted.items() <= variables.items() and is_task:
            return process
    raise LookupError(rank)


def warn_of_the_limit(job):
    """Signal the time limit to every task, as slurmd does. scancel would need the controller."""
    wanted = {"SLURM_CONF": os.environ["SLURM_CONF"], "SLURM_JOB_ID": job, "SLURM_STEP_ID": "0"}
    for process in list(psutil.process_iter(["environ"])):
        if wanted.items() <= (process.info["environ"] or {}).items():
            with suppress(psutil.NoSuchProcess):
                process.send_signal(signal.SIGUSR2)


def jobs():
    """Return the ids of the queued jobs, by srdbm's names for them."""
    rows = (line.split() for line in slurm("squeue", "-h", "--all", "-o", "%F %j").splitlines())
    return {name.split("-")[1]: number for number, name in rows}


def shown(job):
    """Return the output of `scontrol show job`."""
    return slurm("scontrol", "show", "job", job)


def wrap_command(program, shim, first_lines):
    """Write a script into the folder `shim` that runs these shell lines, and then `program`."""
    (shim / program).write_text(f'#!/bin/bash\n{first_lines}\nexec {shutil.which(program)} "$@"\n')
    (shim / program).chmod(0o755)


def record_calls(program, folder, monkeypatch):
    """Wrap a Slurm command on the PATH, and return a file with one line for each call of it."""
    shim = Path(tempfile.mkdtemp(dir=folder))
    calls = shim / "calls"
    calls.touch()
    wrap_command(program, shim, f'echo "$*" >>{calls}')
    monkeypatch.setenv("PATH", str(shim), prepend=os.pathsep)
    return calls


@contextmanager
def paused_controller():
    """Suspend slurmctld, so that requests to it time out."""
    pid_file = Path(os.environ["SLURM_CONF"]).with_name("slurmctld.pid")
    controller = psutil.Process(int(pid_file.read_text()))
    controller.suspend()
    try:
        yield
    finally:
        controller.resume()


@contextmanager
def pausing_at(folder, program, when, seconds=MESSAGE_TIMEOUT + 1):
    """Yield a PATH on which `program`'s first call that matches `when` pauses the controller.

    `when` is a shell pattern for the arguments. The command and its time-out are real.
    With `seconds` of None, the pause lasts to the end.
    """
    shim = Path(tempfile.mkdtemp(dir=folder))
    shim.chmod(0o777)
    wait_for_the_pause = (
        f'if [[ "$*" == {when} && ! -e {shim}/asked ]]; then\n'
        f"touch {shim}/asked; until [[ -e {shim}/paused ]]; do sleep 0.05; done\nfi"
    )
    wrap_command(program, shim, wait_for_the_pause)
    is_over = threading.Event()

    def pause():
        while not (shim / "asked").exists():
            if is_over.is_set():
                return
            time.sleep(0.05)
        with paused_controller():
            (shim / "paused").touch()
            is_over.wait(seconds)

    thread = threading.Thread(target=pause)
    thread.start()
    try:
        yield f"{shim}:{os.environ['PATH']}"
    finally:
        is_over.set()
        thread.join()
    assert (shim / "paused").exists()
