"""Training and the commands around it, where the login node and each compute node is its own host.

As on Debian and Ubuntu, each host's own name resolves to 127.0.1.1. The hosts run Slurm 24.11,
unless SRDBM_TEST_SLURM names another version.
"""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest

from srdbm_dist.jobs.job import Job
from srdbm_dist.jobs.launcher import Launcher
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.workflow import Stage, Workflow
from tests.forkserver import run_forked
from tests.messages import has_line, mentions
from tests.slurm import (
    await_requeue,
    await_steps,
    drain,
    host_command,
    jobs,
    preempt,
    profile,
    queue,
    restarts,
    slurm,
    wrap_command,
)
from tests.support import MICRO, SRDBM, assert_identical, last_step, read_json, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("separate_hosts")]

SETTINGS = ("-c", MICRO, "train.steps=120", "train.micro_batch=3", "train.checkpoint_every=10")
TRAIN_MODEL = """
import sys
from srdbm_dist import load_config, train_model
train_model(sys.argv[1], "run", load_config(sys.argv[2], ["train.stall_seconds=60"]))
"""


def control(action, node="node2"):
    """Cut, restore, kill or start a node."""
    slurm(*host_command(action, node))


def has_no_messages_to_send():
    """Return whether the controller has delivered, or given up, all its messages to the nodes."""
    statistics = slurm(*host_command("run", "login", "sdiag"))
    return re.findall(r"(?m)^Agent (?:queue size|count): +(\d+)", statistics) == ["0", "0"]


def start_on(host, *command, **variables):
    """Start a command on a host, with some further environment variables."""
    settings = (f"{name}={value}" for name, value in variables.items())
    return subprocess.Popen(
        host_command("run", host, "env", *settings, *command),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process, code=0):
    """Wait for a process, check its exit code, and return all that it printed."""
    output, _ = process.communicate(timeout=200)
    assert process.returncode == code, output
    return output


@pytest.fixture(scope="module")
def undisturbed(store, tmp_path_factory):
    """A run of SETTINGS on two ranks of one machine, without Slurm."""
    out = tmp_path_factory.mktemp("undisturbed") / "run"
    run_forked("train", store, "--out", out, "--ranks-per-node", 2, *SETTINGS)
    return out


@pytest.mark.lpips
@pytest.mark.xdist_group("undisturbed")
def test_a_pipeline_outlives_a_preemption_and_a_lost_node(
    cli, status, client, manifest, undisturbed, tmp_path
):
    site = profile(defaults={"array_size": 1}, train={"partition": "graceful", "cpus": 2})
    command = ("pipeline", manifest, "--out", "study", "--on", site, "--nodes", 2, *SETTINGS)
    cli(*command, "tracking.enabled=true")
    job, run = jobs()["train"], tmp_path / "study/run"
    await_steps(run)
    preempt()
    await_requeue(job, 1)
    await_steps(run, 12)
    control("crash")
    wait_until(lambda: restarts(job) == 2, interval=1)
    # A real node takes minutes to boot. One that is back sooner gets the signal that was meant to
    # end the lost rank, and Slurm then delivers it to the new rank.
    wait_until(has_no_messages_to_send, interval=1)
    control("boot")
    drain()

    assert status("study").states == ["done"] * 5 and Path("study/eval/report.html").exists()
    assert (run / f"jobs/{job}_0_log.out").read_text().count("Resuming") == 2
    assert_identical(run, undisturbed)
    (version,) = client.search_model_versions()
    assert any(key.endswith(".psnr") for key in version.tags)


@pytest.mark.xdist_group("undisturbed")
def test_training_waits_out_a_short_cut_and_resumes_after_a_long_one(
    cli, store, undisturbed, tmp_path
):
    command = ("train", store, "--out", "run", "--on", "slurm", "--nodes", 2, *SETTINGS)
    cli(*command)
    (job,), run = queue(), tmp_path / "run"
    await_steps(run)
    control("disconnect")
    time.sleep(1)
    step_at_the_cut = last_step(run)
    time.sleep(3)
    assert last_step(run) == step_at_the_cut
    control("connect")
    await_steps(run, 12)
    assert restarts(job) == 0

    control("disconnect")
    wait_until(lambda: restarts(job) == 1, interval=1)
    control("connect")
    cli(*command, "--wait")
    assert_identical(run, undisturbed)


def profile_with_a_fault_on_node2(fault):
    """Write a profile whose `python` first runs some shell code if it is on node2."""
    script = f'if [ "$(hostname)" = node2 ]; then {fault}; fi; exec "$@"'
    return profile(train={"python": ["sh", "-c", script, "sh", sys.executable], "gpus": 0})


@pytest.mark.parametrize(
    ("fault", "code", "words"),
    [
        ("sleep 8; exec /missing/python", 1, ("Rank 1", "node2", "/missing/python: not found")),
        ("echo crashing; kill -SEGV $$", 1, ("Rank 1", "node2", "Segmentation fault")),
        ("sleep 8; export SLURM_JOB_GPUS=0", 2, ("train.device=cpu",)),
    ],
    ids=["no interpreter", "crash", "recorded error"],
)
def test_a_rank_that_fails_to_start_on_the_second_host_is_the_cause(
    cli, status, store, fault, code, words
):
    site = profile_with_a_fault_on_node2(fault)
    command = ("train", store, "--out", "run", "-c", MICRO, "--on", site, "--nodes", 2)
    output = cli(*command, "--wait", code=code)
    log = status("run").job("train")["log"]
    assert mentions(output, *words, log) and log.endswith("_1_log.out")
    assert Path(log).read_text() in cli("logs", "run")
    assert cli("logs", "run", "--rank", 1) == cli("logs", "run")


def test_a_node_that_lacks_the_output_folder_is_named(cli, store):
    Path("shared").mkdir()
    slurm(*host_command("run", "node2", "mount", "-t", "tmpfs", "-o", "ro", "none", "shared"))
    command = ("train", store, "--out", "shared/run", "-c", MICRO, "--on", "slurm", "--nodes", 2)
    assert has_line(cli(*command, "--wait", code=1), "Rank 1", "no log", "shared/run")


def test_a_job_is_not_requeued_for_a_rank_that_cannot_start(tmp_path):
    started = tmp_path / "started"

    def wait(task):
        started.touch()
        time.sleep(100)

    fault = f"until [ -e {started} ]; do sleep 0.1; done; exit 3"
    placement = Placement.parse(profile_with_a_fault_on_node2(fault))
    job = Job("check", "train", tmp_path / "out", wait, nodes=2)
    Launcher(placement).launch(Workflow(job.out, [Stage(job.out, [job])]))
    (job_id,) = queue()
    wait_until(lambda: not queue() or restarts(job_id), interval=0.3)
    assert not restarts(job_id)


def test_a_local_run_on_another_host_is_named_and_left_alone(cli, status, store, tmp_path):
    command = ("train", store, "--out", "run", "-c", MICRO)
    training = start_on("node2", *SRDBM, *command, "train.steps=1000000")
    await_steps(tmp_path / "run")
    assert has_line(cli("status", "run"), "train", "running", "node2")
    assert mentions(cli("cancel", "run", code=2), "is running", "node2")
    assert "Another" in cli(*command, "train.steps=1000000", "--on", "slurm", code=2)
    assert "Cancelled" in finish(start_on("node2", *SRDBM, "cancel", "run"))
    training.communicate(timeout=60)
    assert status("run").states == ["cancelled"] and "Nothing" in cli("cancel", "run")


def test_a_local_run_on_a_lost_host_is_unknown_and_can_be_continued(cli, status, store, tmp_path):
    command = ("train", store, "--out", "run", "-c", MICRO, "train.steps=100")
    training = start_on("node2", *SRDBM, *command)
    await_steps(tmp_path / "run")
    control("crash")
    training.communicate(timeout=60)
    assert status("run").states == ["unknown"] and "node2" in cli("status", "run")
    assert mentions(cli("cancel", "run", code=2), "may", "node2")
    assert has_line(cli(*command), "Warning", "node2")
    assert status("run").states == ["done"]


def train_under_srun_without_scontrol(store, master_address):
    """Train on both nodes from a user's own batch script, and return the job's log."""
    Path("bin").mkdir()
    wrap_command("scontrol", Path("bin"), "exit 127")
    train = f"{' '.join(SRDBM)} train {store} --out run -c {MICRO} train.stall_seconds=60 --on srun"
    script = f"export MASTER_ADDR={master_address} PATH=$PWD/bin:$PATH; srun -K1 {train}"
    slurm("sbatch", "-N2", "--ntasks-per-node=1", "-o", "job.out", "--wrap", script)
    drain()
    return Path("job.out").read_text()


def test_ranks_meet_under_srun_without_scontrol(store):
    log = train_under_srun_without_scontrol(store, "$(hostname)")
    assert Path("run/model").exists(), log
    assert read_json(Path("run/run.json"))["tags"]["ranks"] == 2


def test_a_master_address_on_the_loopback_is_refused(store):
    log = train_under_srun_without_scontrol(store, "$(hostname -i)")
    assert has_line(log, "Error", "MASTER_ADDR", "127.0.1.1")


@pytest.mark.parametrize("launcher", ["variables", "torchrun"])
def test_train_model_joins_ranks_on_two_hosts(store, launcher):
    Path("train.py").write_text(TRAIN_MODEL)
    port, processes = 20_000 + os.getpid() % 5000, []
    for rank, host in enumerate(("node1", "node2")):
        variables = {"RANK": rank, "WORLD_SIZE": 2, "MASTER_ADDR": "node1", "MASTER_PORT": port}
        options = []
        if launcher == "torchrun":
            variables, options = {}, ["-m", "torch.distributed.run", "--nnodes=2"]
            options += [f"--node-rank={rank}", "--master-addr=node1", f"--master-port={port}"]
        command = (sys.executable, *options, "train.py", store, MICRO)
        processes.append(start_on(host, *command, **variables))
    for process in processes:
        finish(process)
    assert Path("run/model").exists() and read_json(Path("run/run.json"))["tags"]["ranks"] == 2
