"""The jobs behind a preempted job run if it succeeds, and leave the queue at once if it fails.

Since Slurm 24.05, a job that was once given a grace time ends as PREEMPTED, whatever its exit code.
Most of these tests can therefore fail only with SRDBM_TEST_SLURM=24.11.
"""

import time
from pathlib import Path

import pytest

from srdbm_dist.errors import Interrupted, UserError
from srdbm_dist.jobs.job import Job
from srdbm_dist.jobs.launcher import Launcher
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.states import job_states
from srdbm_dist.jobs.workflow import Stage, Workflow
from tests.messages import mentions
from tests.slurm import HELD, drain, jobs, preempt, profile, queue, shown, slurm
from tests.support import MICRO, wait_until

pytestmark = [pytest.mark.slurm_version, pytest.mark.usefixtures("strict_site")]


def preempted_job(name, ending, **options):
    """Return a job whose task 0 waits to be preempted. Each start adds a line to NAME.starts."""
    starts = Path(f"{name}.starts").absolute()

    def work(task):
        if task.index:
            return
        is_first_start = not starts.exists()
        with starts.open("a") as file:
            print("start", file=file)
        while is_first_start and not task.should_stop():
            time.sleep(0.1)
        if is_first_start and ending != "succeeds at once":
            raise Interrupted("Saved.")
        if ending == "fails later":
            raise UserError("It failed on purpose.")

    return Job(name, "prepare", Path(name).absolute(), work, saves_when_stopped=True, **options)


def stage_after(name, *needed):
    """Return a stage with an array that does nothing, and that needs the stages of some jobs."""
    job = Job(name, "evaluate", Path(name).absolute(), repr, array_size=2)
    return Stage(job.out, [job], needs=[each.out for each in needed])


def launch(*stages, **sections):
    """Queue some stages, and preempt the job "first" once it has started."""
    placement = Placement.parse(profile(defaults={"cpus": 1}, **sections))
    Launcher(placement).launch(Workflow(Path("study").absolute(), stages))
    wait_until(Path("first.starts").exists)
    preempt()


def states(*folders):
    """Return the states of the jobs in some folders."""
    return [job.state for folder in folders for job in job_states(Path(folder))]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("partition", "ending", "array_size", "starts"),
    [
        ("graceful", "succeeds later", 1, 2),
        ("graceful", "succeeds later", 2, 2),
        ("graceful", "succeeds at once", 1, 1),
        ("patient", "succeeds later", 1, 2),
    ],
)
def test_the_chain_goes_on_after_a_grace_time(partition, ending, array_size, starts):
    first = preempted_job("first", ending, array_size=array_size)
    launch(Stage(first.out, [first]), stage_after("next", first), prepare={"partition": partition})
    drain()
    assert states("first", "next") == ["done", "done"]
    assert len(Path("first.starts").read_text().split()) == starts


@pytest.mark.slow
def test_a_failure_after_a_preemption_removes_the_later_jobs_before_they_get_nodes():
    first = preempted_job("first", "fails later")
    sections = {"prepare": {"partition": "graceful"}, "evaluate": {"options": ["begin=now+1hour"]}}
    launch(Stage(first.out, [first]), stage_after("next", first), **sections)
    drain()
    assert states("first", "next") == ["failed", "not run"]


@pytest.mark.slow
def test_a_job_behind_two_others_still_waits_for_the_second():
    first = preempted_job("first", "succeeds later")
    held = Job("held", "gather", Path("held").absolute(), repr)
    stages = (Stage(first.out, [first]), Stage(held.out, [held]), stage_after("next", first, held))
    launch(*stages, prepare={"partition": "graceful"}, gather=HELD)
    wait_until(lambda: states("first") == ["done"], interval=0.5)
    assert f"afterok:{jobs()['held']}(unfulfilled)" in shown(jobs()["next"])
    slurm("scontrol", "release", jobs()["held"])
    drain()
    assert states("held", "next") == ["done", "done"]


def test_status_says_why_slurm_removed_a_job_and_how_to_go_on(cli, store):
    cli("train", store, "--out", "run", "-c", MICRO, "--on", profile(train=HELD))
    slurm("scancel", *queue())
    drain()
    assert mentions(cli("status", "run"), "not run", "PREEMPTED", "again")
