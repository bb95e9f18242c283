"""Training recovers from kills, hangs, damaged files and full disks with the same result."""

import os
import random
import re
import shutil
import signal
import subprocess
import time

import numpy as np
import psutil
import pytest
from safetensors.numpy import load_file

from srdbm_dist import load_config, prepare_store, train_model
from srdbm_dist.errors import SrdbmError, UserError
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.training.datasets.slices import SliceDataset
from srdbm_dist.training.loop.checkpoints import write_checkpoint
from srdbm_dist.utils.files import file_lock
from tests.forkserver import run_forked, start_forked
from tests.messages import has_line, mentions
from tests.support import (
    MICRO,
    assert_identical,
    assert_same_to_rounding,
    checkpoints_of,
    last_step,
    metrics_of,
    rewind,
    run,
    start,
    stop_at,
    tracked_runs,
    tracked_steps,
    wait_until,
)

pytestmark = pytest.mark.integration

CONFIG = load_config(MICRO, ["train.checkpoint_every=2"])
LONG = ("train.steps=200", "train.checkpoint_every=5")


@pytest.fixture(scope="module")
def long_run(store, tmp_path_factory):
    """An undisturbed run of 200 steps to compare with."""
    return train_model(store, tmp_path_factory.mktemp("long"), load_config(MICRO, LONG))


def starts_in(log_text):
    """Count how often training started or resumed."""
    return len(re.findall("Starting|Resuming", log_text))


def ranks_of(process):
    """Return the rank processes of a running `srdbm train`."""
    return [
        child
        for child in psutil.Process(process.pid).children()
        if "spawn_main" in " ".join(child.cmdline())
    ]


@pytest.mark.slow
def test_ten_kills_change_nothing(store, long_run, client, tmp_path):
    out, chance = tmp_path / "run", random.Random(0)
    command = ("train", store, "--out", out, "-c", MICRO, *LONG, "tracking.enabled=true")

    def is_writing():
        return any((out / "checkpoints").glob(".partial-*"))

    kills_inside_a_write = 0
    for kill, step in enumerate(sorted(chance.sample(range(10, 140), 10))):
        process = start_forked(*command, log=tmp_path / "log")
        wait_until(lambda: starts_in((tmp_path / "log").read_text()) > kill)  # noqa: B023
        wait_until(lambda: last_step(out) >= step)  # noqa: B023
        if kill % 3 == 0:
            while True:  # freeze it, and look whether it was caught in the act
                wait_until(is_writing, interval=0)
                process.send_signal(signal.SIGSTOP)
                wait_until(lambda: psutil.Process(process.pid).status() == "stopped")  # noqa: B023
                if is_writing():
                    break
                process.send_signal(signal.SIGCONT)
        else:
            time.sleep(chance.uniform(0, 0.1))
        process.kill()
        assert process.wait() == -signal.SIGKILL
        kills_inside_a_write += is_writing()
        if kill == 4:  # MLflow now holds steps that will be taken again
            run_forked("sync", out)
    run_forked(*command)
    assert kills_inside_a_write >= 4 and not is_writing()
    assert_identical(out, long_run)
    (tracked,) = tracked_runs(client)
    assert tracked_steps(client, tracked.info.run_id) == list(range(1, 201))
    assert tracked.info.status == "FINISHED"


@pytest.mark.slow
def test_ranks_that_are_killed_hung_orphaned_or_warned_lose_nothing(store, tmp_path):
    out, log = tmp_path / "run", tmp_path / "log"
    command = ("train", store, "--out", out, "-c", MICRO, *LONG, "--ranks-per-node", 2)

    def training(*settings):
        before, log_size = last_step(out), log.stat().st_size if log.exists() else 0
        process = start(*command, *settings, log=log)
        wait_until(lambda: starts_in(log.read_text()[log_size:]) and last_step(out) > before + 5)
        return process, ranks_of(process)

    process, ranks = training()
    ranks[1].kill()
    assert process.wait(60) == 1 and not ranks[0].is_running()
    assert re.search("[Rr]ank 1.*SIGKILL", run("status", out))

    process, ranks = training("train.stall_seconds=15")
    ranks[1].suspend()
    assert process.wait(90) == 1 and not any(rank.is_running() for rank in ranks)

    process, ranks = training()
    process.kill()
    process.wait()

    process, ranks = training("train.checkpoint_every=1000")  # straight after that kill
    ranks[1].send_signal(signal.SIGUSR2)  # one rank is enough
    assert process.wait(60) == 1
    assert checkpoints_of(out)[-1].name == f"step-{last_step(out):09d}.safetensors"
    assert has_line(log.read_text(), "Stopped", f"step {last_step(out)}")

    run_forked(*command)
    run_forked(*command[:3], "undisturbed", *command[4:])
    assert_identical(out, tmp_path / "undisturbed")


@pytest.mark.slow
def test_two_jobs_cannot_write_one_run_and_cancel_saves(store, long_run, tmp_path):
    out = tmp_path / "run"
    process = start_forked("train", store, "--out", out, "-c", MICRO, *LONG, log=tmp_path / "log")
    wait_until(lambda: last_step(out))
    process.send_signal(signal.SIGSTOP)
    try:
        with pytest.raises(UserError, match="srdbm cancel"):
            train_model(store, out, load_config(MICRO, LONG))
        assert mentions(run("cancel", out), "train")
    finally:
        process.send_signal(signal.SIGCONT)
    assert process.wait(60) == 1 and "cancelled" in run("status", out)
    assert_identical(train_model(store, out, load_config(MICRO, LONG)), long_run)


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b[: len(b) // 2],
        lambda b: b[:-99] + bytes([b[-99] ^ 1]) + b[-98:],
        lambda b: b"",
        lambda b: b.replace(b'step\\": 6', b'step\\": 7'),
    ],
    ids=["cut", "bit", "empty", "step"],
)
def test_a_damaged_checkpoint_falls_back_to_the_one_before(cli, store, trained, tmp_path, damage):
    newest = checkpoints_of(stop_at(6, store, tmp_path / "run", CONFIG))[-1]
    newest.write_bytes(damage(newest.read_bytes()))
    output = cli("train", store, "--out", "run", "-c", MICRO)
    assert has_line(output, "Warning", newest) and has_line(output, "Resuming", "step 4")
    assert_identical(tmp_path / "run", trained)


@pytest.fixture
def small_disk(tmp_path):
    """A folder on a file system of 4 MB."""
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", disk], capture_output=True
    ).returncode:
        pytest.skip("mounting a small file system needs root")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_full_disk_keeps_the_last_good_checkpoints(cli, store, trained, small_disk):
    out = stop_at(4, store, small_disk / "run", CONFIG)
    before = {path: path.read_bytes() for path in checkpoints_of(out)}
    (small_disk / "filler").write_bytes(bytes(shutil.disk_usage(small_disk).free - 40_000))
    output = cli("train", store, "--out", out, "-c", MICRO, "train.checkpoint_every=2", code=1)
    assert has_line(output, "step-000000006.safetensors", "No space left")
    assert {path: path.read_bytes() for path in (out / "checkpoints").iterdir()} == before
    (small_disk / "filler").unlink()
    assert_identical(train_model(store, out, CONFIG), trained)


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [lambda b: b[:9000], lambda b: b[:20000] + os.urandom(9000) + b[29000:]],
    ids=["cut", "overwritten"],
)
def test_a_corrupt_shard_is_named_and_can_be_rebuilt(manifest, store, trained, tmp_path, damage):
    shard = shutil.copytree(store, tmp_path / "store") / "shards" / "s1.tar"
    shard.write_bytes(damage(shard.read_bytes()))
    with pytest.raises(UserError, match=r"shards/s1\.tar"):
        train_model("store", "run", CONFIG)
    shard.unlink()
    prepare_store(manifest, "store", CONFIG)
    assert_identical(train_model("store", "run", CONFIG), trained)


def poison(monkeypatch, steps):
    """Put a NaN in one example of each of these steps."""
    original = SliceDataset.__call__

    def example(self, position):
        result = original(self, position)
        if position % 6 == 3 and position // 6 + 1 in steps:
            result["lr"] = np.full_like(result["lr"], np.nan)
        return result

    monkeypatch.setattr(SliceDataset, "__call__", example)


@pytest.mark.slow
def test_non_finite_steps_are_counted_and_skipped_alike_by_all_engines(
    store, tmp_path, monkeypatch
):
    poison(monkeypatch, {3, 4, 9})
    for engine in ("ddp", "zero2", "zero3"):
        settings = [f"train.engine={engine}", "train.max_bad_steps=3", "train.micro_batch=2"]
        out = train_model(store, tmp_path / engine, load_config(MICRO, settings))
        rows = metrics_of(out)
        assert {r["step"]: r["skipped_steps"] for r in rows if r["loss"] is None} == {
            3: 1,
            4: 2,
            9: 3,
        }
        state, expected = (
            load_file(checkpoints_of(folder)[-1]) for folder in (out, tmp_path / "ddp")
        )
        assert state["generator/counters/adam_step"] == 9
        for name, value in state.items():
            np.testing.assert_allclose(value, expected[name], atol=1e-4, equal_nan=False)


def test_a_loss_that_stays_non_finite_stops_the_run(store, trained, tmp_path, monkeypatch):
    config = load_config(MICRO, ["train.checkpoint_every=4", "train.max_bad_steps=3"])
    with monkeypatch.context() as patch, pytest.raises(SrdbmError, match=r"(?s)\b3\b.*train\.lr"):
        poison(patch, set(range(5, 13)))
        train_model(store, "run", config)
    assert last_step(tmp_path / "run") == 7 and not (tmp_path / "run/model").exists()
    assert_identical(train_model(store, "run", config), trained)


@pytest.mark.slow
def test_staging_is_cleaned_up_and_never_essential(cli, store, trained, tmp_path, monkeypatch):
    (tmp_path / "node disk").mkdir()
    monkeypatch.setenv("SCRATCH_HERE", str(tmp_path / "node disk"))
    for name, place, said in (
        ("a", "$SCRATCH_HERE", "Staged"),
        ("b", "$(touch x)", "Warning"),
    ):
        assert said in cli("train", store, "--out", name, "-c", MICRO, f"train.stage_dir={place}")
        assert_same_to_rounding(tmp_path / name, trained)
    assert not list((tmp_path / "node disk").iterdir()) and not (tmp_path / "x").exists()


def test_settings_are_compared_again_once_the_folder_is_locked(store, tmp_path, monkeypatch):
    def after_another_command(*arguments):
        RunFolder(tmp_path / "run").claim(load_config(MICRO, ["train.lr=1"]))
        return file_lock(*arguments)

    monkeypatch.setattr("srdbm_dist.training.checks.file_lock", after_another_command)
    with pytest.raises(UserError, match=r"train\.lr.*\b1\.0\b"):
        train_model(store, "run", CONFIG)


@pytest.mark.slow
def test_training_goes_on_while_a_checkpoint_is_written(store, trained, tmp_path, monkeypatch):
    def slowly(folder, state, progress, *kept):
        if progress.step == 6:
            wait_until(lambda: last_step(tmp_path / "run") > 9, seconds=60)
        write_checkpoint(folder, state, progress, *kept)

    monkeypatch.setattr("srdbm_dist.training.loop.checkpoints.write_checkpoint", slowly)
    config = load_config(MICRO, ["train.checkpoint_every=6"])
    rewind(train_model(store, tmp_path / "run", config))
    assert_identical(train_model(store, "run", config), trained)  # so it held step 6's state
