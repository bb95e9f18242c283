"""A researcher changes their mind about a two-node run, on real Slurm daemons."""

import shutil
from pathlib import Path

import pytest

from srdbm_dist import list_models, load_model
from tests.forkserver import run_forked
from tests.messages import has_line
from tests.slurm import await_requeue, drain, jobs, profile, slurm
from tests.support import (
    MICRO,
    assert_identical,
    last_step,
    phantom,
    read_json,
    run,
    save,
    wait_until,
    write_manifest,
)


@pytest.mark.lpips
@pytest.mark.slow
@pytest.mark.usefixtures("plain_site", "client")
def test_a_run_is_evaluated_given_subjects_requeued_finished_and_extended(cli, status, store):
    out, growing = Path("run"), shutil.copytree(store, "store")
    on = ("--on", profile(defaults={"cpus": 1}))
    settings = ("-c", MICRO, "train.decay=constant", "train.validate_every=20")
    settings += ("train.micro_batch=3", "train.workers=0")
    tracked = ("tracking.enabled=true",)
    train = ("train", growing, "--out", out, *on, "--nodes", 2)
    run(*train, *settings, *tracked, "train.steps=1000000", "--register", "brain")
    job = jobs()["train"]
    scoring = ("-c", MICRO, *tracked, *on, "--jobs", 1)
    wait_until(lambda: last_step(out) > 20)

    cli("evaluate", "run@best", growing, "--out", "early", *scoring, "eval.split=val")
    wait_until(lambda: status("early").states[0] == "done", interval=0.5)
    assert status(out).states == ["running"]
    assert has_line(cli(*train, "--extend", "train.steps=2000000", code=2), "srdbm cancel")

    rows = [
        (f"n{n}", save(Path(f"n{n}.nii"), phantom(10 + n)), s)
        for n, s in enumerate(["train", "val"])
    ]
    cli("prepare", write_manifest(Path("new.csv"), rows), "--out", growing, "--add", "--jobs", 1)
    cli("evaluate", out, growing, "--out", "final", *scoring)  # waits behind the training
    slurm("scancel", "--signal=USR2", job)
    await_requeue(job, 1)
    asked_at = last_step(out)
    assert "as soon as it starts" in cli("finish", out, "--cooldown", 5)
    drain()
    assert status("early").states == status("final").states == ["done", "done"]
    assert last_step(out) == asked_at + 5
    (first,) = list_models("brain")
    assert [score.cohort.split for score in first.scores] == [
        "test"
    ]  # and not the checkpoint's scores
    assert int(read_json(Path("early/summary.json"))["label"].rpartition("@")[2]) < asked_at

    longer = f"train.steps={asked_at + 10}"
    assert has_line(run(*train, "--extend", longer, "--wait"), f"from step {asked_at}", "equal")
    assert first in list_models("brain") and len(list_models("brain")) == 2
    steps = [load_model(f"models:/brain/{number}").card.steps_trained for number in (1, 2)]
    assert steps == [asked_at + 5, asked_at + 10]
    commands = [each["command"] for each in read_json(out / "run.json")["commands"]]
    assert len(commands) == 2 and "--register brain" in commands[0] and "--extend" in commands[1]
    # The store of this run never grew.
    run_forked("train", store, "--out", "planned", "--ranks-per-node", 2, *settings, longer)
    assert_identical(out, Path("planned"))
