"""Archive what a release writes from phantoms, so that later versions are tested against it.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/released/freeze.py tests/released/COMMIT.tar.xz

An archive is never made again: each release adds its own, and the tests find it by its name.
"""

import json
import os
import shutil
import sys
import tarfile
import tempfile
from contextlib import chdir, suppress
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
from recording import EXACT, SWEEP, dump_registry, record

import srdbm_dist as srdbm
from srdbm_dist.cli import main
from srdbm_dist.errors import Interrupted, UserError
from tests.support import last_step, make_cohort, phantom

METHODS = (
    *("srdbm", "pix2pix", "cyclegan", "spsr", "i2sb", "swinir", "mambair", "emamba"),
    *("res_srdiff", "bicubic", "tricubic", "any-spacing", "swinir-neighbours"),
)
TRAINING = (
    *("train.steps=6", "train.checkpoint_every=3", "train.global_batch=2", "train.crop=16"),
    *("train.warmup_steps=1", "train.validation_slices=1", "network.width=4", "network.blocks=1"),
)
SLABS = ("network.fine_width=2", "train.crop_depth=8", "train.lr=2e-2")
RUNS = {
    "slice": ("tiny", "network.multipliers=1", "network.head_width=2", "sample.steps=2"),
    "slab": ("fast", *SLABS, "tracking.enabled=true"),
    "slab-bridge": ("fast", *SLABS, "method.terminal_share=0.5", "sample.steps=3"),
    "slab-five-steps": ("fast", *SLABS, "sample.steps=5"),
    "gan": ("cyclegan-small", "network.width=1", "network.multipliers=1,2", "train.lr=1e-4"),
    "two-stage": ("bridge", *SLABS, "network.step_width=4", "tracking.enabled=true"),
    "any-spacing": ("any-spacing", *SLABS, "network.fine_blocks=1"),
}
REGISTERED_AS = {"slab": "brain", "two-stage": "texture"}
SCORING = (*EXACT, "eval.slice_stride=3", "eval.lesions=true")


def run_command(*words):
    try:
        main(words)
    except SystemExit as ended:
        assert not ended.code, words


def write_unfinished_run():
    """Stop a copy of the run `slab-bridge` part of the way through."""
    out = Path("runs/unfinished")
    config = srdbm.load_config("runs/slab-bridge/config.yaml", ["train.log_every=1"])
    with suppress(Interrupted):
        srdbm.train_model("store", out, config, should_stop=lambda: last_step(out) >= 1)
    assert not (out / "model").exists()


def write_artefacts(lr):
    manifest = make_cohort(Path("scans"), ["train", "train", "val", "test", "test"], (24, 20, 16))
    srdbm.prepare_store(manifest, "store", srdbm.load_config(None, ["data.trim_slices=2"]))
    configs = {
        name: srdbm.load_config(preset, [*EXACT, *TRAINING, *settings])
        for name, (preset, *settings) in RUNS.items()
    }
    for name, config in configs.items():
        srdbm.train_model("store", f"runs/{name}", config, register=REGISTERED_AS.get(name))
    tuning = srdbm.tuning_config("runs/any-spacing", None, [*EXACT, *TRAINING, *SLABS, "seed=1"])
    srdbm.train_model("store", "runs/fine-tuned", tuning, init="runs/any-spacing")
    write_unfinished_run()
    run_command(*SWEEP)

    predictions = {"lr": lr}
    for name in (*RUNS, "fine-tuned"):
        restored = srdbm.load_model(f"runs/{name}", srdbm.load_config(None, EXACT)).restore(lr)
        predictions[name] = restored.voxels
        if restored.interval is not None:
            predictions[f"{name}.interval"] = restored.interval
    np.savez("predictions.npz", **predictions)

    def evaluate(run, name, *settings, store="store"):
        config = srdbm.load_config(None, [*SCORING, *settings])
        srdbm.evaluate_model(f"runs/{run}", store, f"evals/{name}", config)

    evaluate("slab", "slab", "tracking.enabled=true")
    evaluate("slice", "slice")
    evaluate("slab", "five-steps", "sample.steps=5")
    shutil.copytree("store", "damaged")
    Path("damaged/volumes.zarr/s4/hr/c.0.0.0").unlink()
    with suppress(UserError):
        evaluate("slice", "unfinished", store="damaged")
    shutil.rmtree("damaged")
    run_command("models", "promote", "brain", "1", "champion")
    dump_registry(Path.cwd())
    return manifest


def anonymous(member):
    member.uid = member.gid = member.mtime = 0
    member.uname = member.gname = ""
    # Job records and logs name the host and its paths.
    is_private = member.name.endswith((".lock", "mlflow.db", "/jobs"))
    return None if is_private else member


def freeze(archive):
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as scratch:
        with chdir(folder):
            # Normalising a blank slice would magnify the rounding, which differs by processor.
            lr = phantom(9, (9, 8, 5))[1:-1, 1:-1, 1:-1].copy()
            recorded = record(write_artefacts(lr), lr, Path(scratch), METHODS)
            Path("record.json").write_text(json.dumps(recorded))
        with tarfile.open(archive, "x:xz") as file:
            file.add(folder, ".", filter=anonymous)


if __name__ == "__main__":
    freeze(Path(sys.argv[1]))
