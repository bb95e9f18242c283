"""Submissions keep to a site's limits, and no valid job is refused."""

import re

import pytest

from tests.messages import has_line, mentions
from tests.slurm import HELD, jobs, profile, queue, slurm
from tests.support import MICRO

pytestmark = pytest.mark.usefixtures("strict_site")


def test_a_job_may_take_the_longest_of_its_partitions(cli, store):
    command = ("train", store, "--out", "run", "-c", MICRO, "--dry-run", "--on")
    assert "--time=720\n" in cli(*command, profile(train={"partition": "short,main"}))
    site = profile(train={"partition": "short,main", "time": 60, **HELD})
    cli(*command[:-2], "--on", site)
    assert len(queue()) == 1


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
