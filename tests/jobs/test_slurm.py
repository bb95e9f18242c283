"""Pipelines, sweeps and requeues on real Slurm daemons, without accounting."""

import os
import re
import shutil
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from srdbm_dist.errors import UserError
from srdbm_dist.jobs.job import Job
from srdbm_dist.jobs.launcher import Launcher
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.states import job_states
from srdbm_dist.jobs.workflow import Stage, Workflow
from tests.forkserver import run_forked
from tests.messages import has_line, mentions
from tests.slurm import (
    await_requeue,
    await_steps,
    drain,
    preempt,
    profile,
    queue,
    rank_process,
    record_calls,
    restarts,
    slurm,
)
from tests.support import (
    CONTEXT,
    MICRO,
    ROOT,
    SLAB,
    assert_identical,
    assert_same_to_rounding,
    campaign,
    last_step,
    phantom,
    read_csv,
    read_json,
    rewind,
    save,
    tracked_runs,
    tracked_steps,
    wait_until,
    write_manifest,
)

pytestmark = pytest.mark.usefixtures("plain_site")

TWO_NODES = ("--on", "slurm", "--nodes", 2)
ENDLESS = "train.steps=1000000"


def job_ids(status):
    """Return the Slurm ids of the jobs that a folder records."""
    return {job["slurm_id"] for job in status.jobs}


@pytest.mark.lpips
@pytest.mark.slow
def test_one_submission_runs_every_stage_and_quotes_shell_characters(
    cli, status, client, manifest, trained, tmp_path
):
    odd = """a b 'c' "d" $(touch pwned) `touch pwned` #;"""
    site = profile(
        defaults={"options": [f"comment={odd}"], "setup": ["echo set-up ran"], "array_size": 2},
        prepare={"array_limit": 1},
        stage_dir=str(tmp_path),
    )
    out = tmp_path / odd
    labels = save(tmp_path / "labels.nii", (phantom(0) > 700).astype(np.uint8))
    rows = [
        (row["subject"], manifest.parent / row["path"], row["split"], labels, ["Oslo", odd][n % 2])
        for n, row in enumerate(read_csv(manifest))
    ]
    command = (
        "pipeline",
        write_manifest(tmp_path / "c.csv", rows, ("subject", "path", "split", "labels", "site")),
        "--out",
        out,
        "--on",
        site,
        "--nodes",
        2,
        "-c",
        MICRO,
        "train.engine=zero2",
        "tracking.enabled=true",
        "data.stratify_by=site",
        "eval.group_by=site",
    )
    output = cli(*command)
    jobs = set(queue())
    assert len(job_ids(status(out))) == 5 and mentions(output, *job_ids(status(out)))
    assert f"Comment={odd}" in slurm("scontrol", "show", "job", max(jobs, key=int))
    submitted = job_ids(status(out))
    assert "already" in cli(*command) and job_ids(status(out)) == submitted
    assert "srdbm cancel" in cli(*command, "--on", "local", "--nodes", 1, code=2)
    assert "report.html" in cli(*command, "--wait")

    assert status(out).states == ["done"] * 5
    assert all(has_line(cli("status", out), "done", job) for job in submitted)
    assert_same_to_rounding(out / "run", trained)
    assert read_json(out / "run/run.json")["tags"]["ranks"] == 2
    logs = "".join(path.read_text() for path in (out / "run/jobs").glob("*_log.out"))
    assert logs.count("Staged") == 2
    assert [row["subject"] for row in read_csv(out / "eval/patients.csv")] == ["s4", "s5"]
    assert [row["subject"] for row in read_csv(out / "eval/regions.csv")] == ["s4", "s5"]
    assert [row["group"] for row in read_csv(out / "eval/groups.csv")] == [odd, "Oslo"]
    (version,) = client.search_model_versions()
    assert any(key.endswith(".psnr") for key in version.tags)
    assert not list(tmp_path.rglob("pwned"))


def test_a_dry_run_shows_the_scripts_and_queues_nothing(cli, manifest, tmp_path):
    train = {
        "gpus": 2,
        "gpu_type": "a100",
        "cpus": 3,
        "memory": "64G",
        "time": "2-00:00:00",
        "qos": "long",
        "constraint": "ib|eth",
        "account": "lab",
    }
    site = profile(train=train, prepare={"array_limit": 3})
    output = cli("pipeline", manifest, "--out", "study", "--on", site, "--nodes", 2, "--dry-run")
    for line in (
        "gpus-per-node=a100:2",
        "ntasks-per-node=2",
        "nodes=2",
        "mem=64G",
        "time=2880",
        "qos=long",
        "constraint='ib|eth'",
        "account=lab",
        "array=0-5%3",
        "signal=USR2@180",
        "dependency=afterok:TRAIN_JOB_ID",
    ):
        assert f"#SBATCH --{line}\n" in output
    assert output.count("#!/bin/bash") == 5 and "--cpus-per-task=3 --kill-on-bad-exit" in output
    assert not queue() and not (tmp_path / "study").exists()


@pytest.mark.slurm_version
@pytest.mark.lpips
def test_what_cannot_work_is_refused_before_anything_is_queued(
    cli, manifest, tmp_path, monkeypatch
):
    command = ("pipeline", manifest, "-c", MICRO, "--out")
    for sections in (
        {"gather": {"partition": "nowhere"}},
        {"train": {"time": "9-0"}},
        {"train": {"gpus": 3}},
    ):
        refusal = cli(*command, "study", "--on", profile(**sections), code=2)
        assert mentions(refusal, "Slurm") and all(stage in refusal for stage in sections)
    refusal = cli(*command, "study", "--on", "slurm", "--nodes", 3, code=2)
    assert mentions(refusal, "Slurm", "train", 3, "--nodes")
    for name in ("two\nlines", "100%j"):
        assert mentions(cli(*command, name, "--on", "slurm", code=2), "newline", "--out")
    (tmp_path / "mlflow.db").write_text("not a database")
    monkeypatch.setattr("time.sleep", lambda seconds: None)  # MLflow would retry for minutes
    assert "tracking.check=false" in cli(
        *command, "study", "--on", "slurm", "tracking.enabled=true", code=2
    )
    assert not queue() and not (tmp_path / "study").exists()


@pytest.mark.lpips
@pytest.mark.slow
def test_doctor_reduces_across_nodes_with_one_task_a_gpu(cli, tmp_path, monkeypatch):
    command = ("doctor", "--on", profile(train={"gpus": 2}))
    with monkeypatch.context() as patch:
        sinfo_calls = record_calls("sinfo", tmp_path, patch)
        assert re.search("PROBLEM job .*GPU", cli(*command, code=1))
    assert len(sinfo_calls.read_text().splitlines()) == 1
    assert "train.device=cpu" in (tmp_path / "srdbm-doctor/doctor.json").read_text()
    shutil.rmtree(tmp_path / "srdbm-doctor/jobs")
    output = cli(*command, "train.device=cpu", "-c", SLAB, "network.width=4")
    assert re.search(r"(?i)all-reduce.*\b4 ranks", output) and "PROBLEM" not in output
    logs = [path.read_text() for path in (tmp_path / "srdbm-doctor/jobs").glob("*_log.out")]
    assert len(logs) == 4 and all(re.search(r"127\.0\.0\.1:\d+.*\b0,1\b", log) for log in logs)


@pytest.mark.slow
def test_time_limit_signals_and_preemptions_requeue_into_the_same_run(cli, client, store, tmp_path):
    out, settings = tmp_path / "run", ("-c", MICRO, "train.steps=250", "train.micro_batch=3")
    site = profile(train={"cpus": 2})
    cli(
        "train", store, "--out", out, "--on", site, "--nodes", 2, *settings, "tracking.enabled=true"
    )
    (job,) = queue()
    # submitit on its own would give up after three.
    for count, event in enumerate(["warning", "graceful", "main", "warning"], 1):
        await_steps(out)
        if event == "warning":
            slurm("scancel", "--signal=USR2", job)
        else:
            preempt()
        await_requeue(job, count)
        slurm(
            "scontrol", "update", f"job={job}", f"partition={'graceful' if count == 1 else 'main'}"
        )
    cli("train", store, "--out", out, "--on", site, "--nodes", 2, *settings, "--wait")
    log = (out / "jobs" / f"{job}_0_log.out").read_text()
    saved = re.findall(r"Stopped.*?step (\d+)", log)
    assert len(saved) == 4 and saved == re.findall(r"Resuming.*?step (\d+)", log)
    run_forked("train", store, "--out", "undisturbed", "--ranks-per-node", 2, *settings)
    assert_identical(out, tmp_path / "undisturbed")
    (tracked,) = tracked_runs(client)
    assert tracked_steps(client, tracked.info.run_id) == list(range(1, 251))


@pytest.mark.slow
@pytest.mark.lpips
@pytest.mark.parametrize("engine", ["ddp", "zero3"])
def test_srdbm_with_neighbours_trains_on_two_nodes_and_resumes_exactly(
    cli, store, tmp_path, engine
):
    settings = ("-c", CONTEXT, "method.lpips_weight=0.6", "train.micro_batch=1", "sample.steps=1")
    on_slurm = (*settings, f"train.engine={engine}", "--on", profile(), "--nodes", 2, "--wait")
    cli("train", store, "--out", "whole", *on_slurm)
    tags = read_json(tmp_path / "whole/run.json")["tags"]
    assert (tags["engine"], tags["ranks"]) == (engine, 2)
    rewind(shutil.copytree(tmp_path / "whole", tmp_path / "resumed"))
    cli("train", store, "--out", "resumed", *on_slurm)
    assert_identical(tmp_path / "resumed", tmp_path / "whole")
    cli("train", store, "--out", "alone", *settings)
    assert_same_to_rounding(tmp_path / "whole", tmp_path / "alone")


@pytest.mark.slurm_version
@pytest.mark.slow
def test_the_plain_sbatch_example_trains_and_requeues_itself(store, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    out = tmp_path / "my run"
    example = (
        ROOT / "slurm/train.sbatch",
        store,
        "--out",
        out,
        "-c",
        MICRO,
        "train.steps=60",
        "train.micro_batch=2",
        "train.device=cpu",
    )
    job = slurm("sbatch", "--parsable", "--ntasks-per-node=1", "-c1", *example).strip()
    await_steps(out)
    slurm("scancel", "--signal=USR2", job)
    await_requeue(job, 1)
    drain()
    assert "Resuming" in (tmp_path / f"slurm-{job}.out").read_text()
    assert read_json(out / "model/config.json")["steps_trained"] == 60
    assert read_json(out / "run.json")["tags"]["ranks"] == 2


@pytest.mark.lpips
@pytest.mark.slow
def test_a_dead_rank_a_hung_rank_and_a_cancel_each_end_the_whole_graph(
    cli, status, manifest, store, tmp_path
):
    shutil.copytree(store, tmp_path / "study/store")
    command = (
        "pipeline",
        manifest,
        "--out",
        "study",
        *TWO_NODES,
        "-c",
        MICRO,
        ENDLESS,
        "train.checkpoint_every=5",
    )
    for fault, said in (("kill", "died|[Kk]illed"), ("suspend", "stall_seconds|[Tt]imed out")):
        cli(*command, "train.stall_seconds=15")
        await_steps(tmp_path / "study/run", 10)
        getattr(rank_process(min(queue(), key=int), 1), fault)()
        drain()
        train = status("study").job("train")
        assert status("study").states == ["failed", "not run", "not run"]
        assert re.search(said, train["detail"]) and Path(train["log"]).exists(), train
        text = cli("status", "study")
        assert train["detail"].splitlines()[0] in text and train["log"] in text

    cli(*command)
    await_steps(tmp_path / "study/run", 10)
    text = cli("status", "study")
    assert has_line(text, "step", 1000000, "loss") and has_line(text, "train", "running")
    assert mentions(cli("cancel", "study"), "evaluate", "gather", "train")
    drain()
    assert status("study").states == ["cancelled"] * 3


@pytest.mark.slurm_version
def test_a_rank_that_slurm_stops_after_another_failed_does_not_requeue_the_job(tmp_path):
    started = tmp_path / "started"

    def fail_on_the_second_node(task):
        if task.index == 0:
            started.touch()
            time.sleep(100)
        while not started.exists():
            time.sleep(0.1)
        raise UserError("This node is broken.")

    out, placement = tmp_path / "out", Placement.parse("slurm", 2, 1)
    job = Job("check", "train", out, fail_on_the_second_node, nodes=2)
    Launcher(placement).launch(Workflow(out, [Stage(out, [job])]))
    (job_id,) = queue()
    wait_until(lambda: not queue() or restarts(job_id), interval=0.3)
    assert not restarts(job_id)
    (state,) = job_states(out)
    assert (state.state, state.detail) == ("failed", "This node is broken.")


@pytest.mark.slow
@pytest.mark.slurm_version
def test_a_job_that_cannot_use_its_gpus_stops(cli, store, tmp_path):
    command = ("train", store, "--out", "run", "-c", MICRO, "--wait", "--on")
    output = cli(*command, profile(train={"gpus": 1}), code=2)
    assert mentions(output, "Slurm", "train.device=cpu")
    assert not last_step(tmp_path / "run")


@pytest.mark.slurm_version
@pytest.mark.lpips
def test_a_failure_in_the_set_up_lines_is_explained(cli, manifest):
    site = profile(prepare={"setup": ["echo no such module; exit 1"]})
    output = cli(
        "pipeline",
        manifest,
        "--out",
        "study",
        "--on",
        site,
        "-c",
        MICRO,
        "--jobs",
        2,
        "--wait",
        code=1,
    )
    assert has_line(output, "prepare", "failed") and "no such module" in output
    assert not queue()


@pytest.mark.slow
def test_a_folder_is_predicted_by_an_array(cli, any_spacing, tmp_path):
    for name in ("a/t1", "b/t1", "b/t2"):
        save(
            tmp_path / f"low/{name}.nii", phantom(ord(name[0]), (16, 14, 6)), np.diag([1, 1, 5, 1])
        )
    command = (
        "predict",
        any_spacing,
        "low",
        "--out",
        "high",
        "--uncertainty",
        "u",
        "--on",
        "slurm",
    )
    output = cli(*command, "--jobs", 2, "--wait")
    assert has_line(output, "predict", "2 tasks") and "3 of 3" in cli("status", "high")
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("high/*/*.nii.gz")}
    assert len(re.findall("finished|complete|done", cli(*command[:-2]))) >= 3
    assert len(written) == 3 and written == {path: path.stat().st_mtime_ns for path in written}
    cli("predict", any_spacing, "low/b/t2.nii", "--out", "here.nii.gz")
    ours, theirs = (nib.load(name).get_fdata() for name in ("high/b/t2.nii.gz", "here.nii.gz"))
    np.testing.assert_allclose(ours, theirs, atol=0.5)


@pytest.mark.slow
def test_a_folder_is_self_checked_by_an_array(cli, status, tmp_path):
    for seed in range(3):
        save(tmp_path / f"low/{seed}.nii", phantom(seed, (16, 14, 10)), np.diag([1, 1, 3, 1]))
    (tmp_path / "low/3.nii").write_bytes((tmp_path / "low/0.nii").read_bytes()[:999])
    command = ("selfcheck", "builtin", "low", "sample.precision=fp32", "input.skip_bad=true")
    output = cli(*command, "--out", "queued", "--on", "slurm", "--jobs", 2, "--wait")
    assert has_line(output, "selfcheck", "2 tasks") and has_line(output, "Warning", "3.nii")
    assert status("queued").states == ["done", "done"]
    cli(*command, "--out", "local")
    queued, local = (
        [float(row["gain"] or "nan") for row in read_csv(tmp_path / name / "selfcheck.csv")]
        for name in ("queued", "local")
    )
    assert np.isfinite(queued).tolist() == [True, True, True, False]
    np.testing.assert_allclose(queued, local, atol=0.01)


def test_one_scan_is_predicted_by_one_job(cli, tmp_path):
    save(tmp_path / "low.nii", phantom(0, (16, 14, 6)), np.diag([1, 1, 4, 1]))
    command = ("predict", "tricubic", "low.nii", "--spacing", 1)
    cli(*command, "--out", "queued.nii.gz", "--on", "slurm", "--wait")
    cli("status", "queued.nii.gz", "--check")
    cli(*command, "--out", "local.nii.gz")
    queued, local = (nib.load(f"{name}.nii.gz").get_fdata() for name in ("queued", "local"))
    assert queued.shape == (16, 14, 24)
    np.testing.assert_array_equal(queued, local)


@pytest.mark.lpips
@pytest.mark.slow
def test_another_tools_results_are_scored_as_a_job_array(cli, store):
    cli("export-inputs", store, "--out", "inputs")  # placing these is tricubic interpolation
    command = ("evaluate", "files:inputs", store, "-o", "eval", "-c", MICRO, "--on", profile())
    assert "--array=0-1" in cli(*command, "--jobs", 2, "--dry-run")
    cli(*command, "--jobs", 2)
    drain()
    summary = read_json(Path("eval/summary.json"))
    assert summary["metrics"]["psnr"] == pytest.approx(summary["baselines"]["tricubic"]["psnr"])
    assert [row["scan"] for row in read_csv(Path("eval/files.csv"))] == ["s4", "s5"]


@pytest.mark.lpips
def test_a_queued_run_is_checked_against_its_evaluation(cli, manifest, store, tmp_path):
    site = profile(train={"options": ["hold"]})
    cli("train", store, "--out", "run", "-c", MICRO, "--on", site)
    cli("prepare", manifest, "--out", "other", "data.factor=2", "--jobs", 1)
    command = ("evaluate", "run", "--out", "eval", "--on", site)
    assert "[4, 4, 4]" in cli(*command, "other", code=2)
    assert "method.timesteps" in cli(*command, store, "sample.steps=101", code=2)
    assert len(queue()) == 1 and not (tmp_path / "eval").exists()
    assert has_line(
        cli(*command, store, "sample.memory_gb=1", "--dry-run"), "Warning", "sample.memory_gb"
    )


@pytest.mark.lpips
@pytest.mark.slow
def test_the_papers_campaign_is_queued_whole(cli, store, tmp_path):
    settings = ("network.width=8", "network.depths=1", "train.steps=2", "eval.slice_stride=21")
    command = (store, "-o", "paper", "-c", MICRO, "--methods", "emamba,bicubic", *settings)
    site = profile(defaults={"array_size": 1}, train={"options": ["hold"]})
    result = campaign("reproduce_paper.py", *command, "--on", site)
    assert result.returncode == 0 and len(queue()) == 6, result.stdout
    assert has_line(cli("status", "paper"), "compare", "queued", "Dependency")
    slurm("scontrol", "release", min(queue(), key=int))
    drain()
    assert has_line(Path("paper/comparison/table.tex").read_text(), "reconstruction", "SR-EMamba")


@pytest.mark.lpips
@pytest.mark.slow
def test_a_sweep_keeps_to_its_limit_and_outlives_a_killed_trial(cli, store, tmp_path):
    site = profile(defaults={"cpus": 1}, train={"options": ["hold"]})
    command = ("sweep", store, "--out", "sweep", "-c", MICRO, "--on", site, "--parallel", 1)
    cli(*command, "--seeds", 2)
    submitted = set(queue())
    cli(*command, "--seeds", 2)
    assert len(submitted) == 3 and set(queue()) == submitted
    assert "srdbm cancel" in cli(*command, code=2)
    cli(*command, "--seeds", 3)
    assert len(set(queue()) - submitted) == 2  # one trial, and the report anew
    first, second, third, report = sorted(queue(), key=int)
    for job, before in ((second, first), (third, second), (report, third)):
        assert f"afterany:{before}" in slurm("squeue", "-h", "-j", job, "-o", "%E")
    assert len(list(tmp_path.glob("sweep/**/code-*"))) == 1

    slurm("scancel", third)
    slurm("scontrol", "release", first, second)
    wait_until(lambda: list(tmp_path.glob("sweep/trials/seed-0*/run/jobs/train.0.json")))
    rank_process(first, 0).kill()
    assert has_line(cli("logs", "sweep", "--follow"), "Validation", 12)
    rows = read_csv(tmp_path / "sweep/trials.csv")
    assert [row["state"] for row in rows] == ["failed", "done", "not run"] and rows[1]["psnr"]

    profile(defaults={"cpus": 1})
    assert "2 of 3" in cli(*command, "--seeds", 3, "--parallel", 2, "--wait")
    assert "3 of 3" in cli("status", "sweep", "--check")


@pytest.mark.slow
@pytest.mark.lpips
def test_cancelling_a_sweep_ends_all_its_jobs(cli, status, store):
    site = profile(train={"options": ["hold"]})
    cli("sweep", store, "--out", "sweep", "-c", MICRO, "--on", site, "--folds", 3, "--parallel", 2)
    assert status("sweep").states == ["queued"] * 4
    assert mentions(cli("logs", "sweep", code=2), "train", "queued", "--follow")
    cli("cancel", "sweep")
    assert not queue()
    assert [row["state"] for row in read_csv(Path("sweep/trials.csv"))] == ["cancelled"] * 3


@pytest.mark.slow
def test_a_placement_that_fails_is_a_row_of_the_scaling_study(cli, store, tmp_path):
    site = profile(defaults={"cpus": 1}, train={"setup": ['test "$SLURM_JOB_NUM_NODES" = 2']})
    command = ("scale", store, "--out", "study", "-c", MICRO, "--on", site, "--nodes", "1,2")
    cli(*command, "--modes", "strong", "--steps", 2, "--wait", code=1)
    failed, measured, *_ = read_csv(tmp_path / "study/scaling.csv")
    assert failed["source"] == "failed" and mentions(failed["cause"], "setup")
    assert (measured["source"], measured["efficiency"]) == ("measured", "1.0")
    assert mentions((tmp_path / "study/report.html").read_text(), "setup")
