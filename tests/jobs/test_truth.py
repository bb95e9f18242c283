"""What srdbm says of a job is true, and no request is dropped."""

import os
import re
import shutil
import socket
import time
from pathlib import Path

import pytest

from tests.slurm import (
    HELD,
    await_requeue,
    await_steps,
    dev_cluster,
    drain,
    jobs,
    paused_controller,
    pausing_at,
    profile,
    queue,
    restarts,
    shown,
    slurm,
    warn_of_the_limit,
)
from tests.support import (
    MICRO,
    metrics_of,
    read_csv,
    read_json,
    tracked_runs,
    wait_until,
    write_manifest,
)

pytestmark = pytest.mark.usefixtures("strict_site")


def dependency(job):
    return re.findall(r"afterok:(\d+)", shown(job))


@pytest.mark.lpips
def test_a_pipeline_queues_what_is_missing_behind_what_is_there(cli, manifest):
    site = profile(prepare=HELD)
    cli("prepare", manifest, "--out", "study/store", "-c", MICRO, "--on", site)
    slurm("scancel", jobs()["finalise"])
    command = ("pipeline", manifest, "--out", "study", "-c", MICRO, "--on", site)
    output = cli(*command)
    assert output.count("Queued job") == 4 and "Report" not in output
    chain = [jobs()[name] for name in ("prepare", "finalise", "train", "evaluate", "gather")]
    assert [dependency(job) for job in chain[1:]] == [[job] for job in chain[:-1]]
    assert cli("status", "study").count(" queued (job") == 5


@pytest.mark.lpips
def test_a_repeat_that_asks_for_something_else_is_not_dropped(cli, manifest):
    command = ("pipeline", manifest, "--out", "study", "-c", MICRO, "--on", profile(prepare=HELD))
    cli(*command)
    chain = jobs().values()
    assert "--nodes: 1 there, 2 now" in cli(*command, "--nodes", 2, code=2)
    assert '--register: "srdbm" there, "new" now' in cli(*command, "--register", "new", code=2)
    fewer = [(r["subject"], manifest.parent / r["path"], "train") for r in read_csv(manifest)]
    other = write_manifest(Path("other.csv"), [*fewer[:-1], (*fewer[-1][:2], "test")])
    assert "the list of scans" in cli("pipeline", other, *command[2:], code=2)
    assert re.search(r"Warning: They keep.*\n.*train.workers", cli(*command, "train.workers=3"))
    assert "Warning" not in cli(*command) and set(jobs().values()) == set(chain)

    cli("cancel", "study")
    assert cli(*command).count("Queued job") == 5 and not set(jobs().values()) & set(chain)


@pytest.mark.lpips
@pytest.mark.slow
def test_training_and_evaluation_wait_for_a_queued_store(cli, manifest, tmp_path):
    on = ("--on", profile(prepare=HELD, defaults={"array_size": 1}))
    cli("prepare", manifest, "--out", "store", "-c", MICRO, "data.kernel=linear", *on)
    train = ("train", "store", "--out", "run", "-c", MICRO, *on)
    assert "other data settings" in cli(*train, "data.kernel=gaussian", code=2)
    cli(*train)
    assert dependency(jobs()["train"]) == [jobs()["finalise"]]
    cli("evaluate", "run", "store", "--out", "eval", "tracking.enabled=false", *on)
    slurm("scontrol", "release", jobs()["prepare"])
    drain()
    assert read_json(tmp_path / "run/model/config.json")["domain"]["kernel"] == "linear"
    assert read_json(tmp_path / "eval/summary.json")["subjects"] == 2


@pytest.mark.lpips
@pytest.mark.slow
@pytest.mark.parametrize(
    ("program", "when"), [("sbatch", "*train*.sh"), ("sinfo", "*")], ids=["sbatch", "sinfo"]
)
def test_a_controller_that_times_out_loses_nothing(
    cli, manifest, tmp_path, monkeypatch, program, when
):
    site = profile(prepare=HELD, train={"partition": "short"})
    with pausing_at(tmp_path, program, when) as path:
        monkeypatch.setenv("PATH", path)
        output = cli("pipeline", manifest, "--out", "study", "-c", MICRO, "--on", site)
    assert output.count("Queued job") == 5 == len(set(slurm("squeue", "-ho", "%F").split()))
    assert dependency(jobs()["evaluate"]) == [jobs()["train"]]
    assert "TimeLimit=00:10:00" in shown(jobs()["train"])
    cli("cancel", "study")
    assert not queue()


@pytest.mark.lpips
@pytest.mark.slow
def test_a_job_whose_id_never_came_is_found_and_joined(cli, manifest, tmp_path, monkeypatch):
    site = profile(prepare=HELD, controller_seconds=1)
    command = ("pipeline", manifest, "--out", "study", "-c", MICRO, "--on", site)
    with pausing_at(tmp_path, "sbatch", "*train*.sh", seconds=None) as path:
        monkeypatch.setenv("PATH", path)
        assert "may have queued only some" in cli(*command, code=1)
        assert "I cannot ask Slurm" in cli("status", "study/run")
    train = wait_until(lambda: jobs().get("train"))
    assert f"queued (job {train})" in cli("status", "study/run")
    assert cli(*command).count("Queued job") == 2 and dependency(jobs()["evaluate"]) == [train]


@pytest.mark.lpips
@pytest.mark.slow
def test_a_failed_rollback_keeps_the_first_error(cli, manifest, tmp_path, monkeypatch):
    site = profile(prepare=HELD, defaults={"array_size": 1}, controller_seconds=1)
    limit = ("sacctmgr", "-i", "modify", "user", "root", "set")
    slurm(*limit, "MaxSubmitJobs=2")
    try:
        with pausing_at(tmp_path, "scancel", "*", seconds=None) as path:
            monkeypatch.setenv("PATH", path)
            output = cli("pipeline", manifest, "--out", "study", "-c", MICRO, "--on", site, code=2)
    finally:
        slurm(*limit, "MaxSubmitJobs=-1")
    assert "MaxSubmitJobLimit" in output and "could not be taken back" in output


def test_without_squeue_a_job_is_unknown_and_is_left_alone(cli, store, tmp_path, monkeypatch):
    command = ("train", store, "-c", MICRO, "--out")
    cli(*command, "run", "--on", profile(train=HELD))
    shutil.copytree("run", "copy")
    with monkeypatch.context() as patch:
        patch.setenv("PATH", str(tmp_path))
        assert re.search(r"train +unknown.*\n.*cannot ask Slurm: squeue", cli("status", "run"))
        assert "may still be at work" in cli("cancel", "run", code=1)
        assert "may still be at work" in cli(*command, "run", code=1)
        assert "Model: copy" in cli(*command, "copy")
    assert "train     queued" in cli("status", "run")


@pytest.mark.lpips
def test_a_job_sent_to_a_named_cluster_is_asked_for_there(cli, manifest, tmp_path, monkeypatch):
    command = ("pipeline", manifest, "--out", "study", "-c", MICRO, "--on")
    named = {"options": ["clusters=srdbm-dev"]}
    assert "on another cluster" in cli(*command, profile(train=named), code=2)
    site = profile(defaults=named, prepare=HELD)
    cli(*command, site)
    # A login node of another cluster: it shares the accounting, and not the controller.
    conf = Path(os.environ["SLURM_CONF"]).read_text()
    with socket.socket() as closed, monkeypatch.context() as patch:
        closed.bind(("127.0.0.1", 0))
        own = f"SlurmctldPort={closed.getsockname()[1]}"
        (tmp_path / "other.conf").write_text(re.sub(r"SlurmctldPort=\d+", own, conf))
        patch.setenv("SLURM_CONF", str(tmp_path / "other.conf"))
        assert cli("status", "study").count(" queued (job") == 5
        cli("cancel", "study")
    assert not queue()


def test_another_clusters_slurm_is_not_taken_at_its_word(cli, store, monkeypatch):
    cli("train", store, "--out", "run", "-c", MICRO, "--on", profile(train=HELD))
    with dev_cluster("ClusterName=other") as other, monkeypatch.context() as patch:
        patch.setenv("SLURM_CONF", other)
        assert re.search(r"unknown.*\n.*another cluster, srdbm-dev", cli("status", "run"))


@pytest.fixture
def training(cli, client, lpips_weights, store, tmp_path):
    """The id of a job on two nodes, for which an evaluation waits."""
    out, site = tmp_path / "run", profile(train={"partition": "abrupt", "cpus": 2})
    settings = ("-c", MICRO, "train.steps=1000000", "train.stall_seconds=15")
    settings += ("tracking.enabled=true", "train.log_every=1")
    cli("train", store, "--out", out, "--on", site, "--nodes", 2, *settings)
    cli("evaluate", out, store, "--out", "eval", "--on", site, "--jobs", 1)
    await_steps(out)
    return jobs()["train"]


@pytest.mark.slow
def test_a_suspension_is_neither_a_hang_nor_training_time(cli, training, tmp_path):
    out = tmp_path / "run"
    slurm("scontrol", "suspend", training)
    time.sleep(20)
    status = cli("status", out)
    slurm("scontrol", "resume", training)
    time.sleep(2)
    await_steps(out)
    first, *_, last = (row for row in metrics_of(out) if "train_seconds" in row)
    assert last["train_seconds"] - first["train_seconds"] < last["time"] - first["time"] - 10
    assert restarts(training) == 0 and "suspended by Slurm" in status


@pytest.mark.slow
def test_a_job_that_preemption_cancels_comes_back_with_its_chain(cli, client, training, tmp_path):
    slurm("sbatch", "-p", "urgent", "-N2", "-c2", "-o", "/dev/null", "--wrap", "true")
    await_requeue(training, 1)
    assert "queued" in cli("status", "run") and "evaluate" in jobs()

    def tags():
        found = tracked_runs(client) if client.get_experiment_by_name("srdbm") else []
        return found[0].data.tags if found else {}

    wait_until(lambda: tags().get("slurm.restarts") == "1", interval=0.5)
    assert (tags()["slurm.job_id"], tags()["slurm.nodes"]) == (training, "2")


@pytest.mark.slow
def test_a_requeue_outlasts_a_silent_controller_and_a_cancel_reaches_mlflow(cli, client, training):
    wait_until(
        lambda: client.get_experiment_by_name("srdbm") and tracked_runs(client), interval=0.5
    )
    log = Path(f"run/jobs/{training}_0_log.out")
    with paused_controller():
        warn_of_the_limit(training)
        wait_until(lambda: re.search("does not answer|Cannot requeue", log.read_text()))
    await_requeue(training, 1)
    slurm("scontrol", "hold", training)
    assert "evaluate" in jobs() and tracked_runs(client)[0].info.status == "SCHEDULED"
    cli("cancel", "run")
    assert tracked_runs(client)[0].info.status == "KILLED"
    assert "behind" not in cli("status", "run")
