"""`srdbm status`, `srdbm logs` and their JSON output."""

import json
import re
import shutil

import pytest

from srdbm_dist.cli import main
from srdbm_dist.jobs.ledger import LaunchedJob, Ledger, TaskOutcome
from tests.forkserver import start_forked
from tests.messages import has_line, mentions
from tests.support import MICRO, metrics_of, read_json, wait_until


def standard_output(capfd, *words, code=0):
    """Run `srdbm` in this process, and return its standard output alone."""
    capfd.readouterr()
    with pytest.raises(SystemExit) as ended:
        main(list(map(str, words)))
    assert ended.value.code == code
    return capfd.readouterr().out


def test_status_gives_the_rate_and_the_time_left(cli, capfd, trained, tmp_path):
    run = shutil.copytree(trained, tmp_path / "run", ignore=shutil.ignore_patterns("model"))
    (run / "run.json").write_text(json.dumps(read_json(run / "run.json") | {"total_steps": 9002}))
    rows = ({"step": n, "slices_per_second": 12, "train_seconds": n / 2} for n in (1, 2))
    (run / "metrics.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    # 9,000 steps of 6 slices, at 12 a second.
    assert has_line(cli("status", run), 2, 9002, "12.0 slices/s", "1 h 15 min")
    (stage,) = json.loads(standard_output(capfd, "status", run, "--json"))["stages"]
    assert (stage["step"], stage["seconds_left"]) == (2, pytest.approx(4500))


@pytest.mark.integration
def test_status_and_the_log_say_which_loss_they_show(cli, store, tmp_path):
    cli("train", store, "-c", MICRO, "--out", "run", "train.steps=4", "train.log_every=4")
    losses = [row["loss"] for row in metrics_of(tmp_path / "run")]
    assert f"4-step mean loss {sum(losses) / 4:.4f}" in cli("logs", "run")
    assert f"last step's loss {losses[3]:.4f}" in cli("status", "run")


@pytest.mark.integration
def test_a_failure_shows_in_the_exit_code_the_json_and_the_log(cli, capfd, store, tmp_path):
    command = ("train", store, "-c", MICRO, "--out")
    cli(*command, "good")
    assert (
        json.loads(standard_output(capfd, "status", "good", "--json", "--check"))["state"] == "done"
    )
    assert has_line(cli("logs", "good", "--follow"), "Validation", 12)

    cli(*command, "bad", "train.lr=1e30", "train.max_bad_steps=2", code=1)
    cli("status", "bad")
    found = json.loads(standard_output(capfd, "status", "bad", "--json", "--check", code=1))
    assert found["state"] == "failed" and "train.lr" in found["stages"][0]["jobs"][0]["detail"]
    (last,) = standard_output(capfd, "logs", "bad", "-n", 1).splitlines()
    assert last.startswith("Error") and "train.lr" in last
    assert mentions(cli("logs", "bad", "--job", "other", code=2), "other", "train")


def test_the_log_is_that_of_the_rank_that_failed_first(cli, tmp_path):
    jobs = tmp_path / "run/jobs"
    Ledger(jobs=[LaunchedJob(name="train", tasks=3, is_array=False)]).write(jobs)
    for rank, time in enumerate((20, 30, 10)):
        (jobs / f"{rank}.out").write_text(f"rank {rank} speaks\n")
        TaskOutcome(state="failed", log=f"{rank}.out", time=time).write(jobs, "train", rank)
    assert "rank 2 speaks" in cli("logs", "run")
    assert "rank 1 speaks" in cli("logs", "run", "--rank", 1)
    assert "srdbm status" in cli("logs", "run", "--rank", 3, code=2)


@pytest.mark.lpips
def test_the_doctor_prints_json_alone(capfd):
    report = json.loads(standard_output(capfd, "doctor", "--json"))
    assert report["problems"] == [] and "LPIPS" in [check["topic"] for check in report["checks"]]


@pytest.mark.lpips
@pytest.mark.integration
@pytest.mark.slow
def test_following_ends_with_the_last_job_and_repeats_nothing(capfd, manifest, tmp_path):
    words = ("pipeline", manifest, "--out", "study", "-c", MICRO, "--jobs", 1, "train.steps=300")
    process = start_forked(*words, log=tmp_path / "log")
    wait_until((tmp_path / "study/run/jobs/train.log").exists)
    followed = standard_output(capfd, "logs", "study", "--follow")
    assert process.wait(60) == 0
    assert followed.count("Starting") == len(re.findall(r"Validation.*\b300\b", followed)) == 1
    assert "cubic" in followed.splitlines()[-1]
