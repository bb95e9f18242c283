"""The launcher runs stages in the order of their dependencies, and within its limit."""

import json
import re
from functools import partial
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from srdbm_dist.errors import UserError
from srdbm_dist.jobs.job import Job
from srdbm_dist.jobs.launcher import Launcher
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.slurm.profile import Profile
from srdbm_dist.jobs.workflow import Stage, Workflow
from tests.jobs.toy_jobs import record_times
from tests.support import ROOT


def toy_stage(folder, name, *needs, fails=False):
    out = folder / name
    job = Job(name, "gather", out, partial(record_times, out, fails))
    return Stage(out, [job], needs=[folder / each for each in needs])


@given(st.data(), st.integers(1, 8))
def test_chains_keep_exactly_the_dependencies_of_the_stages(data, count):
    needs = [data.draw(st.sets(st.integers(0, n - 1))) if n else set() for n in range(count)]
    stages = [Stage(Path(str(n)), needs=[Path(str(m)) for m in needs[n]]) for n in range(count)]
    chains = Workflow(Path("out"), stages).chains()
    awaited = {}
    for chain in chains:
        before = {int(chains[index].stages[-1].out.name) for index in chain.needs}
        for stage in chain.stages:
            awaited[int(stage.out.name)], before = before, {int(stage.out.name)}
    assert awaited == dict(enumerate(needs))


def test_a_stage_cannot_need_a_later_one(tmp_path):
    with pytest.raises(ValueError, match="second"):
        Workflow(tmp_path, [toy_stage(tmp_path, "first", "second")]).chains()


@pytest.mark.integration
def test_a_failure_stops_only_its_dependents_and_the_limit_holds(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    stage = partial(toy_stage, tmp_path)
    stages = [stage("a"), stage("b"), stage("c"), stage("bad", fails=True)]
    stages += [stage("joined", "a", "b"), stage("blocked", "bad", "c")]
    with pytest.raises(UserError, match=r"(?s)bad.*on purpose.*blocked"):
        Launcher(Placement()).launch(Workflow(tmp_path, stages, max_parallel=2))
    spans = {p.parent.name: json.loads(p.read_text()) for p in tmp_path.glob("*/times.json")}
    assert spans.keys() == {"a", "b", "c", "joined"}
    assert spans["joined"][0] >= max(spans["a"][1], spans["b"][1])
    running = [sum(a <= start < b for a, b in spans.values()) for start, _ in spans.values()]
    assert max(running) <= 2


def test_a_dry_run_shows_the_dependencies_of_each_batch_script(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("PATH", "")
    stage = partial(toy_stage, tmp_path)
    workflow = Workflow(tmp_path, [stage("a"), stage("b"), stage("c", "a", "b"), stage("d", "c")])
    assert not Launcher(Placement(Profile()), dry_run=True).launch(workflow)
    awaited = re.findall(r"--dependency=(\S+)", capsys.readouterr().out)
    assert awaited == ["afterok:A_JOB_ID:B_JOB_ID", "afterok:C_JOB_ID"]
    assert not list(tmp_path.iterdir())
