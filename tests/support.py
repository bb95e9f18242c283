"""Synthetic cohorts, ways to run `srdbm`, and readers and assertions for what it writes."""

import csv
import json
import os
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import webdataset
from safetensors.numpy import load_file
from scipy import ndimage

from srdbm_dist import train_model
from srdbm_dist.errors import Interrupted

ROOT = Path(__file__).resolve().parents[1]
MICRO = str(ROOT / "tests" / "micro.yaml")
SLAB = str(ROOT / "tests" / "slab.yaml")
BRIDGE = str(ROOT / "tests" / "bridge.yaml")
CONTEXT = str(ROOT / "tests" / "context.yaml")
ANY = str(ROOT / "tests" / "any-spacing.yaml")
SRDBM = [sys.executable, "-m", "srdbm_dist"]
SPLITS = ["train", "train", "train", "val", "test", "test"]
QUICK = (
    *("network.width=8", "network.head_width=8", "network.depths=2", "method.lpips_weight=0"),
    *("train.crop=24", "train.global_batch=3", "train.validation_slices=0", "train.workers=0"),
    *("train.precision=fp32", "sample.precision=fp32", "tracking.enabled=false"),
)
WITHOUT_HEAVY_IMPORTS = """
import atexit, sys
from srdbm_dist.cli import main
atexit.register(lambda: print("loaded:", sorted({"torch", "mlflow"} & set(sys.modules))))
main(sys.argv[1:])
"""

REAL_DATA = Path(os.environ.get("SRDBM_TEST_DATA", ROOT.parent / "shared" / "data"))
needs_real_data = pytest.mark.skipif(
    not (REAL_DATA / "formats").is_dir(), reason="needs real scans; set SRDBM_TEST_DATA"
)


def phantom(seed, shape=(40, 36, 22)):
    """Return a textured ellipsoid on a zero background."""
    texture = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), 1.5)
    radius = sum(
        axis**2 for axis in np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    )
    return ((radius < 0.9) * (600 + 100 * texture / texture.std())).astype(np.float32)


def save(path, voxels, affine=None):
    """Write a NIfTI file, with 1 mm voxels by default, and return its path."""
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(voxels, np.eye(4) if affine is None else affine), path)
    return path


def write_manifest(path, rows, header=("subject", "path", "split")):
    """Write a CSV manifest, and return its path."""
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])
    return path


def make_cohort(folder, splits=SPLITS, shape=(40, 36, 22), scan=None):
    """Write one scan for each split in `splits`, made by `scan(n)`, and return their manifest."""
    scan = scan or partial(phantom, shape=shape)
    rows = [
        (f"s{n}", save(folder / f"s{n}.nii.gz", scan(n)).name, split)
        for n, split in enumerate(splits)
    ]
    return write_manifest(folder / "cohort.csv", rows)


def run(*arguments, code=0, **options):
    """Run `srdbm` in a new process, check its exit code, and return all that it printed."""
    result = subprocess.run(
        [*SRDBM, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=400,
        **options,
    )
    assert result.returncode == code, result.stdout
    return result.stdout


def campaign(script, *arguments):
    """Run a script of launch/, and return the completed process."""
    command = [sys.executable, ROOT / "launch" / script, *map(str, arguments)]
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def start(*arguments, log):
    """Start `srdbm` in a new process that appends its output to `log`."""
    with log.open("a") as file:
        return subprocess.Popen([*SRDBM, *map(str, arguments)], stdout=file, stderr=file)


def wait_until(condition, seconds=150, interval=0.05):
    """Poll `condition` and return its first true result. Fail after `seconds`."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(interval)
    return result


class Status:
    """The output of `srdbm status --json`, with the jobs of all stages in one list."""

    def __init__(self, report):
        self.stages = report["stages"]
        self.jobs = [job for stage in self.stages for job in stage["jobs"]]
        self.states = [job["state"] for job in self.jobs]
        self.mlflow_gaps = [s["mlflow_is_behind"] for s in self.stages if s["mlflow_is_behind"]]

    def job(self, name):
        """Return the only job of this name."""
        (job,) = (job for job in self.jobs if job["name"] == name)
        return job


def read_csv(path):
    """Return the rows of a CSV file as dictionaries."""
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def read_json(path):
    """Return the content of a JSON file."""
    return json.loads(path.read_text(encoding="utf-8"))


def stock_samples(store):
    """Read a store's shards with the webdataset library instead of srdbm's own reader."""
    shards = [str(path) for path in sorted(store.glob("shards/*.tar"))]
    return list(webdataset.WebDataset(shards, shardshuffle=False).decode())


def metrics_of(run_folder):
    """Return the rows of a run's metrics.jsonl, without a last line that is half written."""
    path = run_folder / "metrics.jsonl"
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [json.loads(line) for line in lines]


def last_step(run_folder):
    """Return the last step that a run has logged, or 0."""
    return max((row["step"] for row in metrics_of(run_folder)), default=0)


def weights_of(run_folder):
    """Return the weights of a run's finished model."""
    return load_file(run_folder / "model" / "model.safetensors")


def checkpoints_of(run_folder):
    """Return the paths of a run's checkpoints, oldest first."""
    return sorted((run_folder / "checkpoints").glob("step-*.safetensors"))


def rewind(run_folder):
    """Make a finished run look as if it had been killed before its last checkpoint."""
    shutil.rmtree(run_folder / "model")
    checkpoints_of(run_folder)[-1].unlink()


def assert_identical(first, second):
    """Assert that two runs have bit-identical weights and losses, and log each step once."""
    ours, theirs = weights_of(first), weights_of(second)
    assert ours.keys() == theirs.keys()
    for name in ours:
        np.testing.assert_array_equal(ours[name], theirs[name], err_msg=name)
    losses = [[(row["step"], row["loss"]) for row in metrics_of(f)] for f in (first, second)]
    assert losses[0] == losses[1]
    assert [step for step, _ in losses[0]] == list(range(1, len(losses[0]) + 1))


def assert_same_to_rounding(first, second, moments=1e-3):
    """Assert that two runs differ only by floating-point rounding.

    Adam hides a wrong gradient scale, so its moments and the gradient norms are compared too.
    """
    ours, theirs = (load_file(checkpoints_of(folder)[-1]) for folder in (first, second))
    assert ours.keys() == theirs.keys()
    for group in ("weights", "ema", "exp_avg", "exp_avg_sq"):
        a, b = (
            np.concatenate([state[k].ravel() for k in sorted(state) if f"/{group}/" in k])
            for state in (ours, theirs)
        )
        tolerance = moments if group.startswith("exp") else 1e-5
        assert np.linalg.norm(a - b) <= tolerance * np.linalg.norm(b), group
    for name, weights in weights_of(first).items():
        np.testing.assert_allclose(weights, weights_of(second)[name], atol=5e-5, err_msg=name)
    for key in ("step", "loss", "grad_norm"):
        ours, theirs = ([row[key] for row in metrics_of(folder)] for folder in (first, second))
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, err_msg=key)


def mlflow_client():
    """Return a client of the MLflow that `srdbm` would use here."""
    from srdbm_dist.tracking.client import connect

    return connect()


def tracked_runs(client):
    """Return the MLflow runs of the default experiment."""
    return client.search_runs([client.get_experiment_by_name("srdbm").experiment_id])


def tracked_steps(client, run_id):
    """Return the steps for which MLflow holds a loss, with any duplicates."""
    return sorted(metric.step for metric in client.get_metric_history(run_id, "loss"))


def stop_at(step, store, out, config, **options):
    """Train for `step` more steps, stop there with a checkpoint, and return the run folder."""
    calls = iter(range(1, step + 1))
    with pytest.raises(Interrupted):
        train_model(store, out, config, should_stop=lambda: next(calls) == step, **options)
    return Path(out)


def steps_kept(run_folder):
    """Return the steps of a run's checkpoints, oldest first."""
    return [int(path.stem.removeprefix("step-")) for path in checkpoints_of(run_folder)]


def script_validation(monkeypatch, psnr_by_step):
    """Make each validation in this process give a chosen PSNR, or 0 at any other step."""
    monkeypatch.setattr(
        "srdbm_dist.training.loop.training_loop.validate",
        lambda *arguments: {"val_psnr": psnr_by_step.get(arguments[-1], 0), "val_ssim": 0.5},
    )
