"""Freezes what a release writes from phantoms, for test_released.py.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/released/freeze.py tests/released/NAME.tar.xz

An archive is never made again: each later release adds its own.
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
from recording import EXACT, dump_registry, record

import srdbm_dist as srdbm
from srdbm_dist.cli import main
from srdbm_dist.errors import UserError
from tests.support import make_cohort, phantom

METHODS = (
    *("srdbm", "pix2pix", "cyclegan", "spsr", "i2sb", "swinir", "mambair", "emamba"),
    *("res_srdiff", "bicubic", "tricubic"),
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
}
SCORING = (*EXACT, "eval.slice_stride=3", "eval.lesions=true")


def write_artefacts(lr):
    manifest = make_cohort(Path("scans"), ["train", "train", "val", "test", "test"], (24, 20, 16))
    srdbm.prepare_store(manifest, "store", srdbm.load_config(None, ["data.trim_slices=2"]))
    predictions = {"lr": lr}
    for name, (preset, *settings) in RUNS.items():
        config = srdbm.load_config(preset, [*EXACT, *TRAINING, *settings])
        register = "brain" if config.tracking.enabled else None
        run = srdbm.train_model("store", f"runs/{name}", config, register=register)
        restored = srdbm.load_model(run, srdbm.load_config(None, EXACT)).restore(lr)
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
    with suppress(SystemExit):
        main(["models", "promote", "brain", "1", "champion"])
    dump_registry(Path.cwd())
    return manifest


def anonymous(member):
    member.uid = member.gid = member.mtime = 0
    member.uname = member.gname = ""
    return None if member.name.endswith((".lock", "mlflow.db")) else member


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
