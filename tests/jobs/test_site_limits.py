"""Submissions keep to a site's limits, and no valid job is refused."""

import os
import re
from pathlib import Path

import pytest

from tests.messages import has_line, mentions
from tests.slurm import (
    HELD,
    dev_cluster,
    drain,
    jobs,
    profile,
    queue,
    shown,
    slurm,
    using,
    wrap_command,
)
from tests.support import MICRO, wait_until

pytestmark = [pytest.mark.slurm_version, pytest.mark.usefixtures("strict_site")]


def test_a_job_may_take_the_longest_of_its_partitions(cli, store):
    command = ("train", store, "--out", "run", "-c", MICRO, "--dry-run", "--on")
    assert "--time=720\n" in cli(*command, profile(train={"partition": "short,main"}))
    site = profile(train={"partition": "short,main", "time": 60, **HELD})
    cli(*command[:-2], "--on", site)
    assert len(queue()) == 1


@pytest.mark.slow
def test_a_drained_node_refuses_only_what_could_never_run(cli, store):
    command = ("train", store, "--out", "run", "-c", MICRO, "--nodes")
    slurm("scontrol", "update", "node=node2", "state=drain", "reason=repair")
    try:
        for nodes, wanted in ((3, {}), (2, {"gpus": 3}), (2, {"cpus": 3})):
            refusal = cli(*command, nodes, "--on", profile(train=wanted), code=2)
            assert mentions(refusal, "Slurm", "train", nodes) and not queue()
        assert has_line(cli(*command, 2, "--on", profile(train=HELD)), "Warning", "train", "nodes")
        assert len(queue()) == 1
    finally:
        slurm("scontrol", "update", "node=node2", "state=resume")


@pytest.mark.slow
@pytest.mark.lpips
def test_arrays_shrink_to_the_limits_and_a_chain_is_whole_or_absent(cli, status, manifest):
    command = ("pipeline", manifest, "-c", MICRO, "--on", profile(prepare=HELD), "--out")
    assert has_line(cli(*command, "free"), "prepare", "4 tasks")
    cli("cancel", "free")
    limit = ("sacctmgr", "-i", "modify", "user", "root", "set")
    try:
        slurm(*limit, "MaxSubmitJobs=4")
        assert mentions(cli(*command, "study", code=2), "limit", "submitted")
        assert not queue()
        slurm(*limit, "MaxSubmitJobs=6")
        assert has_line(cli(*command, "study"), "prepare", "2 tasks")
        assert len(jobs()) == 5 and status("study").states == ["queued"] * 5
    finally:
        slurm(*limit, "MaxSubmitJobs=-1")


def test_several_nodes_and_one_sqlite_file_earn_a_warning(cli, store, monkeypatch):
    command = ("train", store, "--out", "run", "-c", MICRO, "--on", "slurm", "--dry-run")
    tracked = (*command, "--nodes", 2, "tracking.enabled=true")
    assert has_line(cli(*tracked), "Warning", "mlflow.db", "SQLite")
    assert "Warning" not in cli(*command, "--nodes", 2)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "postgresql://lab:se/cr@t@127.0.0.1/runs?password=x")
    monkeypatch.setenv("SBATCH_EXPORT", "NONE")
    script = cli(*tracked)
    assert "Warning" not in script and "se/cr" not in script and "password" not in script
    assert re.search("--export=.*MLFLOW_TRACKING_URI", script)


@pytest.fixture
def limit():
    """Sets limits on the QOSs "limited" and "wide", or on root's association, for one test.

    Root's jobs have the QOS "limited" by default, and the partition "hidden" has the QOS "wide".
    """
    owners = {"user": ("user", "root"), "limited": ("qos", "limited"), "wide": ("qos", "wide")}

    def set_limits(owner, *limits):
        slurm("sacctmgr", "-i", "modify", *owners[owner], "set", *limits)

    slurm("sacctmgr", "-i", "add", "qos", "limited,wide")
    set_limits("user", "QOS=normal,limited,wide", "DefaultQOS=limited")
    wait_until(lambda: "QOS=wide" in slurm("scontrol", "show", "assoc_mgr", "flags=qos"))
    slurm("scontrol", "update", "partition=hidden", "qos=wide")
    yield set_limits
    if left := queue():
        slurm("scancel", *left)
        drain()
    slurm("scontrol", "update", "partition=hidden", "qos=")
    set_limits("user", "QOS=normal", "DefaultQOS=normal", "MaxWall=-1", "MaxTRES=cpu=-1")
    slurm("sacctmgr", "-i", "delete", "qos", "limited,wide")


def test_the_default_time_and_cpus_fit_the_qos_so_that_the_job_runs(cli, store, limit):
    limit("limited", "MaxWall=45", "MaxTRES=cpu=1")
    cli("train", store, "--out", "run", "-c", MICRO, "--on", "slurm")
    (job,) = queue()
    assert {"TimeLimit=00:45:00", "CPUs/Task=1"} <= set(shown(job).split())
    wait_until(lambda: "RUNNING" in shown(job), 20)


def test_the_default_time_fits_both_a_partition_and_that_partitions_qos(cli, store, limit):
    limit("wide", "MaxWall=45")
    site = profile(train={"partition": "short,hidden"})
    assert "--time=45\n" in cli(
        "train", store, "--out", "run", "-c", MICRO, "--on", site, "--dry-run"
    )


def slurm_starts(nodes, section):
    """Queue a bare job with a profile section's requests, and return whether Slurm starts it."""
    names = {"cpus": "cpus-per-task", "memory": "mem", "gpus": "gpus-per-node"}
    options = [
        f"--{names.get(key, key)}={value}" for key, value in section.items() if key != "options"
    ]
    options += [f"--{option}" for option in section.get("options", ())]
    command = ("sbatch", "--parsable", "-o", "/dev/null", "-N", nodes, *options, "--wrap", "true")
    job = slurm(*command).strip()
    verdict = "JobState=(RUNNING|COMPLET)|Reason=(QOS|Assoc|PartitionTime)"
    has_started = wait_until(lambda: re.search(verdict, shown(job)), 20)[1]
    slurm("scancel", job)
    return bool(has_started)


# Each case has limits, a number of nodes, a profile's section, and the words of the refusal.
LIMIT_CASES = {
    "time": ({"limited": "MaxWall=30"}, 1, {"time": 31}, ("MaxWall", "limited", 30, 31)),
    "time at the limit": ({"limited": "MaxWall=30"}, 1, {"time": 30}, None),
    "another QOS": ({"limited": "MaxWall=30"}, 1, {"time": 60, "qos": "normal"}, None),
    "association": ({"user": "MaxWall=20"}, 1, {"time": 30}, ("MaxWall", "account", 20)),
    "QOS over association": (
        {"user": "MaxWall=20", "limited": "MaxWall=40"},
        1,
        {"time": 30},
        None,
    ),
    "partition's QOS first": (
        {"wide": "MaxWall=20", "limited": "MaxWall=40"},
        1,
        {"time": 30, "partition": "hidden"},
        ("MaxWall", "wide"),
    ),
    "OverPartQOS": (
        {"wide": "MaxWall=20", "limited": "MaxWall=40 Flags=OverPartQOS"},
        1,
        {"time": 30, "partition": "hidden"},
        None,
    ),
    "partition's time": ({}, 1, {"time": 30, "partition": "short", "qos": "wide"}, ("partition",)),
    "partition's time lifted": (
        {"limited": "Flags=PartitionTimeLimit"},
        1,
        {"time": 30, "partition": "short"},
        None,
    ),
    "nodes": ({"limited": "MaxTRES=node=1"}, 2, {}, ("MaxTRES", "node", "--nodes")),
    "GPUs of a user": ({"limited": "MaxTRESPU=gres/gpu=1"}, 2, {"gpus": 1}, ("gres/gpu", 2)),
    "GPUs as gres": (
        {"limited": "MaxTRESPerNode=gres/gpu=1"},
        1,
        {"options": ["gres=gpu:2"]},
        ("per node",),
    ),
    "no GPU": ({"limited": "MinTRES=gres/gpu=1"}, 1, {}, ("MinTRES", "gres/gpu")),
    "memory": ({"limited": "MaxTRES=mem=3G"}, 2, {"memory": "2G"}, (4096, 3072)),
    "memory that fits": ({"limited": "MaxTRES=mem=3G"}, 2, {"memory": "1500"}, None),
    "CPU minutes": ({"limited": "MaxTRESMins=cpu=50"}, 2, {"time": 30}, ("MaxTRESMins", 60, 50)),
    "LimitFactor": ({"user": "MaxTRES=cpu=1", "limited": "LimitFactor=2"}, 2, {}, None),
    "UsageFactorSafe": (
        {"limited": "MaxWall=30 UsageFactor=2 Flags=UsageFactorSafe"},
        1,
        {"time": 20},
        ("MaxWall",),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limits", "nodes", "section", "words"), LIMIT_CASES.values(), ids=LIMIT_CASES
)
def test_exactly_the_jobs_that_slurm_would_never_start_are_refused(
    cli, store, limit, limits, nodes, section, words
):
    for owner, values in limits.items():
        limit(owner, *values.split())
    section = {"time": 5, "cpus": 1} | section
    assert slurm_starts(nodes, section) == (words is None)
    drain()
    site = profile(defaults=HELD, train=section)
    command = ("train", store, "--out", "run", "-c", MICRO, "--on", site, "--nodes", nodes)
    output = cli(*command, code=2 if words else 0)
    if words:
        assert mentions(output, "Slurm", *words) and not queue() and not Path("run").exists()


@pytest.mark.slow
def test_without_sacctmgr_the_job_is_queued_and_status_names_the_limit(
    cli, store, limit, tmp_path, monkeypatch
):
    limit("limited", "MaxWall=30")
    with monkeypatch.context() as patch:
        wrap_command("sacctmgr", tmp_path, "echo 'Permission denied' >&2; exit 1")
        patch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
        output = cli("train", store, "--out", "run", "-c", MICRO, "--on", "slurm")
    assert has_line(output, "Warning", "QOS", "sacctmgr")
    wait_until(lambda: "QOSMaxWall" in shown(*queue()), 20)
    assert has_line(cli("status", "run"), "queued", "QOSMaxWallDurationPerJobLimit", "never")


@pytest.mark.slow
def test_a_site_whose_plugin_may_choose_the_qos_gets_a_warning_only(cli, store, monkeypatch):
    command = ("train", store, "-c", MICRO, "--out")
    policies = ("--accounting", "JobSubmitPlugins=require_timelimit")
    with dev_cluster(*policies) as conf, monkeypatch.context() as patch, using(conf, patch):
        slurm("sacctmgr", "-i", "modify", "qos", "normal", "set", "MaxWall=30")
        output = cli(*command, "default", "--on", profile(train={"time": 60}))
        assert has_line(output, "Warning", "MaxWall", "another QOS") and len(queue()) == 1
        named = profile(train={"time": 60, "qos": "normal"})
        assert "MaxWall" in cli(*command, "named", "--on", named, code=2)
