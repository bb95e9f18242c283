"""Training when memory, the file system or the data loader falls short, and the advice given."""

import errno
import os
import re
import shutil
import subprocess
import time
from pathlib import Path

import pytest
import torch

from srdbm_dist import load_config, train_model
from srdbm_dist.errors import OutOfMemory
from srdbm_dist.models.baselines.networks.selective_scan import selective_scan
from srdbm_dist.models.runtime.memory import measure_peak_memory
from srdbm_dist.training.datasets.loader import worker_count
from srdbm_dist.training.datasets.slices import SliceDataset
from srdbm_dist.training.engine.compile_cache import use_compile_cache
from srdbm_dist.training.engine.trainer import Trainer
from srdbm_dist.training.loop import metrics_logger, training_loop, validation
from tests.messages import has_line
from tests.support import MICRO, ROOT, assert_identical, checkpoints_of, metrics_of, read_json, run


def failing(error):
    """Return a function that raises `error`."""

    def fail(*_, **options):
        raise error

    return fail


def test_peak_memory_includes_the_selective_scans_backward_pass():
    length, channels, states = 1024, 8, 16
    v, b = torch.rand(1, 1, channels, length), torch.rand(1, 1, states, length)
    a = -torch.rand(1, channels, states).requires_grad_()
    peak = measure_peak_memory(
        lambda: selective_scan(v, v, a, b, b).sum().backward(), torch.device("cpu")
    )
    every_state = 4 * length * channels * states
    assert 2 * every_state < peak < 4 * every_state  # each state, and its decay


@pytest.mark.integration
def test_a_step_that_runs_out_of_memory_names_the_setting(store, monkeypatch):
    monkeypatch.setattr(Trainer, "step", lambda *_: torch.empty(2**50))
    with pytest.raises(OutOfMemory, match=r"train\.micro_batch=2"):
        train_model(store, "run", load_config(MICRO, ["train.micro_batch=5"]))


@pytest.mark.integration
@pytest.mark.parametrize("step", [4, 12])
def test_a_failed_validation_loses_neither_checkpoint_nor_row(store, trained, monkeypatch, step):
    out, settings = Path("run"), [f"train.validate_every={step}", f"train.checkpoint_every={step}"]
    with monkeypatch.context() as patch, pytest.raises(KeyError):
        patch.setattr(training_loop, "validate", failing(KeyError()))
        train_model(store, out, load_config(MICRO, settings))
    assert [path.name for path in checkpoints_of(out)] == [f"step-{step:09d}.safetensors"]
    assert_identical(train_model(store, out, load_config(MICRO, settings)), trained)
    assert metrics_of(out)[-1]["val_psnr"] == metrics_of(trained)[-1]["val_psnr"]


@pytest.mark.integration
def test_training_outlives_a_validation_that_cannot_fit(cli, store, monkeypatch):
    monkeypatch.setattr(validation, "_score", failing(OutOfMemory("No room.")))
    output = cli("train", store, "--out", "run", "-c", MICRO)
    assert has_line(output, "Warning", 12, "No room") and Path("run/model").exists()


@pytest.mark.integration
@pytest.mark.slow
def test_ranks_wait_for_staging_that_takes_longer_than_a_stall(store, tmp_path, monkeypatch):
    (tmp_path / "slow").mkdir()
    (tmp_path / "slow/sitecustomize.py").write_text(
        "import shutil, time\ncopy = shutil.copyfile\n"
        "shutil.copyfile = lambda *paths: time.sleep(5) or copy(*paths)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "slow"), prepend=os.pathsep)
    settings = ("train.stall_seconds=13", f"train.stage_dir={tmp_path}", "train.steps=1")
    assert "Staged" in run(
        "train", store, "--out", "run", "-c", MICRO, *settings, "--ranks-per-node", 2
    )


def test_each_node_compiles_into_its_own_folder(tmp_path):
    def folder(node):
        with use_compile_cache(tmp_path, node):
            return os.environ["TORCHINDUCTOR_CACHE_DIR"]

    assert folder(0) != folder(1) and folder(1) == folder(1) and Path(folder(1)).parent == tmp_path


@pytest.mark.integration
def test_a_cache_that_cannot_be_deleted_does_not_fail_the_run(cli, store, trained, monkeypatch):
    shutil.copytree(trained, "run", ignore=shutil.ignore_patterns("model"))
    Path("run/compile-cache").mkdir()
    monkeypatch.setattr(shutil, "rmtree", failing(OSError(errno.EBUSY, "busy", ".nfs0001")))
    assert has_line(cli("train", store, "--out", "run", "-c", MICRO), "Warning", ".nfs0001")


@pytest.mark.parametrize(
    ("device", "cores", "workers"), [("cpu", 6, 1), ("cuda", 6, 5), ("cuda", 1, 1)]
)
def test_workers_follow_the_cores(monkeypatch, device, cores, workers):
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(4 * cores)))
    assert worker_count(1, torch.device(device), 4) == workers


@pytest.mark.integration
def test_a_slow_loader_is_logged_and_warned_of(cli, store, monkeypatch):
    read = SliceDataset.__call__
    monkeypatch.setattr(SliceDataset, "__call__", lambda *a: time.sleep(0.1) or read(*a))
    monkeypatch.setattr(metrics_logger, "SECONDS_TO_JUDGE", 0)
    output = cli("train", store, "--out", "run", "-c", MICRO, "train.steps=3", "train.workers=0")
    assert len(re.findall("Warning.*train.workers", output)) == 1
    assert 0.2 < metrics_of(Path("run"))[-1]["data_wait_share"] < 1


def test_a_small_preset_on_many_gpus_suggests_the_large_one(cli, store):
    command = ("train", store, "--out", "run", "--on", ROOT / "slurm/gpu-cluster.yaml", "--dry-run")
    assert has_line(cli(*command), "train.global_batch", "-c fast-large")
    assert "-c bridge-large" in cli(*command, "--nodes", 2, "-c", "bridge", code=2)
    assert not re.search(r"-c \S+-large", cli(*command, "--nodes", 4, "-c", "fast-large"))


@pytest.mark.integration
def test_make_setup_takes_a_build_of_torch():
    plan = subprocess.check_output(["make", "-n", "setup", "TORCH=cu126"], cwd=ROOT, text=True)
    assert "download.pytorch.org/whl/cu126" in plan and "+cu126" in plan


@pytest.mark.lpips
@pytest.mark.integration
@pytest.mark.slow
def test_the_doctor_tries_every_engine_and_compiles(cli, store):
    settings = ("-c", MICRO, "train.compile=true", "--store", store, "tracking.enabled=true")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", "nothing://here")
        output = cli("doctor", *settings, code=1)
    checks = read_json(Path("srdbm-doctor/doctor.json"))["checks"]
    assert [c["topic"] for c in checks if c["verdict"] != "ok"] == ["MLflow", "tracking"], output
    assert {"zero2", "compile", "speed"} <= {check["topic"] for check in checks}
