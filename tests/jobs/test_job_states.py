"""Job states and dependencies stay correct through repeated commands, time-outs and preemption."""

import os
import re
import shutil
import socket
import time
from pathlib import Path

import pytest

from tests.messages import has_line, mentions
from tests.slurm import (
    HELD,
    await_requeue,
    await_steps,
    dev_cluster,
    drain,
    jobs,
    paused_controller,
    pausing_at,
    preempt,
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
    """Return the ids of the jobs that must succeed before this one starts."""
    return re.findall(r"afterok:(\d+)", shown(job))


@pytest.mark.slurm_version
@pytest.mark.lpips
def test_a_pipeline_queues_what_is_missing_behind_what_is_there(cli, status, manifest):
    site = profile(prepare=HELD)
    cli("prepare", manifest, "--out", "study/store", "-c", MICRO, "--on", site)
    prepare = jobs()["prepare"]
    slurm("scancel", jobs()["finalise"])
    command = ("pipeline", manifest, "--out", "study", "-c", MICRO, "--on", site)
    output = cli(*command)
    assert jobs()["prepare"] == prepare and "report.html" not in output
    assert len(set(slurm("squeue", "-ho", "%F").split())) == 5
    chain = [jobs()[name] for name in ("prepare", "finalise", "train", "evaluate", "gather")]
    assert [dependency(job) for job in chain[1:]] == [[job] for job in chain[:-1]]
    assert status("study").states == ["queued"] * 5


@pytest.mark.slow
@pytest.mark.lpips
def test_a_repeated_command_with_other_settings_is_refused_or_warned_of(cli, manifest):
    command = ("pipeline", manifest, "--out", "study", "-c", MICRO, "--on", profile(prepare=HELD))
    cli(*command)
    chain = jobs().values()
    assert has_line(cli(*command, "--nodes", 2, code=2), "--nodes", 1, 2)
    assert has_line(cli(*command, "--register", "new", code=2), "--register", "srdbm", "new")
    fewer = [(r["subject"], manifest.parent / r["path"], "train") for r in read_csv(manifest)]
    other = write_manifest(Path("other.csv"), [*fewer[:-1], (*fewer[-1][:2], "test")])
    assert "scans" in cli("pipeline", other, *command[2:], code=2)
    assert re.search(r"(?s)Warning.*train.workers", cli(*command, "train.workers=3"))
    assert "Warning" not in cli(*command) and set(jobs().values()) == set(chain)

    cli("cancel", "study")
    cli(*command)
    assert len(jobs()) == 5 and not set(jobs().values()) & set(chain)


@pytest.mark.lpips
@pytest.mark.slow
def test_training_and_evaluation_wait_for_a_queued_store(cli, manifest, tmp_path):
    on = ("--on", profile(prepare=HELD, defaults={"array_size": 1}))
    cli("prepare", manifest, "--out", "store", "-c", MICRO, "data.kernel=linear", *on)
    train = ("train", "store", "--out", "run", "-c", MICRO, *on)
    assert "data.kernel" in cli(*train, "data.kernel=gaussian", code=2)
    cli(*train)
    assert dependency(jobs()["train"]) == [jobs()["finalise"]]
    cli("evaluate", "run", "store", "--out", "eval", "tracking.enabled=false", *on)
    slurm("scontrol", "release", jobs()["prepare"])
    drain()
    assert read_json(tmp_path / "run/model/config.json")["domain"]["kernel"] == "linear"
    assert read_json(tmp_path / "eval/summary.json")["subjects"] == 2


@pytest.mark.slurm_version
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
    queued = set(slurm("squeue", "-ho", "%F").split())
    assert len(queued) == 5 and mentions(output, *queued)
    assert dependency(jobs()["evaluate"]) == [jobs()["train"]]
    assert "TimeLimit=00:10:00" in shown(jobs()["train"])
    cli("cancel", "study")
    assert not queue()


@pytest.mark.slurm_version
@pytest.mark.lpips
@pytest.mark.slow
def test_a_job_whose_sbatch_timed_out_is_found_and_reused(
    cli, status, manifest, tmp_path, monkeypatch
):
    site = profile(prepare=HELD, controller_seconds=1)
    command = ("pipeline", manifest, "--out", "study", "-c", MICRO, "--on", site)
    with pausing_at(tmp_path, "sbatch", "*train*.sh", seconds=None) as path:
        monkeypatch.setenv("PATH", path)
        assert mentions(cli(*command, code=1), "Slurm", "srdbm cancel")
        assert status("study/run").states == ["unknown"]
    train = wait_until(lambda: jobs().get("train"))
    assert has_line(cli("status", "study/run"), "queued", train)
    before = set(queue())
    cli(*command)
    assert set(queue()) - before == {jobs()["evaluate"], jobs()["gather"]}
    assert dependency(jobs()["evaluate"]) == [train]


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
    assert "MaxSubmitJobLimit" in output and "srdbm cancel" in output


def test_without_squeue_a_job_is_unknown_and_is_left_alone(
    cli, status, store, tmp_path, monkeypatch
):
    command = ("train", store, "-c", MICRO, "--out")
    cli(*command, "run", "--on", profile(train=HELD))
    shutil.copytree("run", "copy")
    with monkeypatch.context() as patch:
        patch.setenv("PATH", str(tmp_path))
        assert status("run").states == ["unknown"] and "squeue" in cli("status", "run")
        assert "squeue" in cli("cancel", "run", code=1)
        assert "squeue" in cli(*command, "run", code=1)
        cli(*command, "copy")
    assert Path("copy/model").exists() and status("run").states == ["queued"]


@pytest.mark.slow
@pytest.mark.slurm_version
@pytest.mark.lpips
def test_a_job_sent_to_a_named_cluster_is_asked_for_there(
    cli, status, manifest, tmp_path, monkeypatch
):
    command = ("pipeline", manifest, "--out", "study", "-c", MICRO, "--on")
    named = {"options": ["clusters=srdbm-dev"]}
    assert mentions(cli(*command, profile(train=named), code=2), "clusters", "defaults.options")
    site = profile(defaults=named, prepare=HELD)
    cli(*command, site)
    # A login node of another cluster: it shares the accounting, and not the controller.
    conf = Path(os.environ["SLURM_CONF"]).read_text()
    with socket.socket() as closed, monkeypatch.context() as patch:
        closed.bind(("127.0.0.1", 0))
        own = f"SlurmctldPort={closed.getsockname()[1]}"
        (tmp_path / "other.conf").write_text(re.sub(r"SlurmctldPort=\d+", own, conf))
        patch.setenv("SLURM_CONF", str(tmp_path / "other.conf"))
        assert status("study").states == ["queued"] * 5
        cli("cancel", "study")
    assert not queue()


@pytest.mark.slow
@pytest.mark.slurm_version
def test_a_job_of_another_cluster_is_reported_as_unknown(cli, status, store, monkeypatch):
    cli("train", store, "--out", "run", "-c", MICRO, "--on", profile(train=HELD))
    with dev_cluster("ClusterName=other") as other, monkeypatch.context() as patch:
        patch.setenv("SLURM_CONF", other)
        assert status("run").states == ["unknown"] and "srdbm-dev" in cli("status", "run")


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


@pytest.mark.slurm_version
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
    assert restarts(training) == 0 and "suspended" in status


@pytest.mark.slurm_version
@pytest.mark.slow
def test_a_job_that_preemption_cancels_comes_back_with_its_chain(
    cli, status, client, training, tmp_path
):
    preempt()
    await_requeue(training, 1)
    assert status("run").states == ["queued"] and "evaluate" in jobs()

    def tags():
        found = tracked_runs(client) if client.get_experiment_by_name("srdbm") else []
        return found[0].data.tags if found else {}

    wait_until(lambda: tags().get("slurm.restarts") == "1", interval=0.5)
    assert (tags()["slurm.job_id"], tags()["slurm.nodes"]) == (training, "2")


@pytest.mark.slurm_version
@pytest.mark.slow
def test_a_requeue_outlasts_a_silent_controller_and_a_cancel_reaches_mlflow(
    cli, status, client, training
):
    wait_until(
        lambda: client.get_experiment_by_name("srdbm") and tracked_runs(client), interval=0.5
    )
    log = Path(f"run/jobs/{training}_0_log.out")
    with paused_controller():
        warn_of_the_limit(training)
        wait_until(lambda: re.search("answer|Cannot requeue", log.read_text()))
    await_requeue(training, 1)
    slurm("scontrol", "hold", training)
    assert "evaluate" in jobs() and tracked_runs(client)[0].info.status == "SCHEDULED"
    cli("cancel", "run")
    assert tracked_runs(client)[0].info.status == "KILLED"
    assert not status("run").mlflow_gaps
