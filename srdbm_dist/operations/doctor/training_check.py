"""Short training runs with which `srdbm doctor` checks a machine's numerics and measures speed.

The losses and gradient norms of a few steps are compared with the same steps in float32 on a CPU.
"""

import time
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import torch
import torch.distributed as dist
from scipy import ndimage

from srdbm_dist.config import Config, load_config
from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.data.preparation.prepare import prepare_store
from srdbm_dist.data.store.contents import Store
from srdbm_dist.experiments.scaling.study import timed_settings
from srdbm_dist.training.engine import watchdog
from srdbm_dist.training.engine.distributed import Ranks
from srdbm_dist.training.engine.trainer import Trainer, build_trainer
from srdbm_dist.training.loop.checkpoints import load_newest_checkpoint, write_checkpoint
from srdbm_dist.training.loop.schedule import TrainingCounters
from srdbm_dist.utils.files import remove, write_csv

STEPS, WARMUP_STEPS, TIMED_STEPS = 4, 3, 10
# Presets, with overrides that make their networks small. Together they still cover 2D and 3D
# convolutions, attention, normalisation and the Muon optimiser.
CHECK_PRESETS = {
    "fast": "network.width=16 network.blocks=1 train.crop=16 train.crop_depth=16",
    "srdbm-small": "network.multipliers=[1,2] train.crop=32 method.lpips_weight=0",
}
_LEARNING_RATE, _EMA_DECAY = 1e-3, 0.9
_PHANTOM_SIDE = 96  # in voxels


def prepare_phantom_store(folder: Path) -> Path:
    """Prepare a store (training data set) of one synthetic scan, and return the store's path.

    The scan is a textured sphere. A finished store in `folder` is reused, and otherwise the whole
    of `folder` is replaced.
    """
    if Store.is_finished(folder / "store"):
        return folder / "store"
    remove(folder)
    folder.mkdir(parents=True)
    texture = ndimage.gaussian_filter(
        np.random.default_rng(0).standard_normal([_PHANTOM_SIDE] * 3), 1.5
    )
    squared_radius = sum(axis**2 for axis in np.ix_(*[np.linspace(-1, 1, _PHANTOM_SIDE)] * 3))
    voxels = ((squared_radius < 0.9) * (600 + 100 * texture / texture.std())).astype(np.float32)
    nib.save(nib.Nifti1Image(voxels, np.eye(4)), folder / "phantom.nii")
    row = {"subject": "phantom", "path": "phantom.nii", "split": "train"}
    write_csv(folder / "scans.csv", list(row), [row])
    return prepare_store(
        folder / "scans.csv", folder / "store", load_config(None, ["data.split=1,0,0"])
    )


def build_check_config(
    recipe: str, store: Store, like: TrainConfig, ranks: int, **train: object
) -> Config:
    """Build the settings for a few training steps of a small test network.

    Each rank gets two samples per step, one at a time, so that gradient accumulation is tested too.

    Args:
        recipe: The preset to shrink, which is a key of `CHECK_PRESETS`.
        store: The store to train on.
        like: The user's training settings, which give the device, precision, determinism and stall
            time-out.
        ranks: The number of ranks that will train.
        **train: Further values for the `train` section, such as `engine`.
    """
    config = store.apply_data_settings(load_config(recipe, CHECK_PRESETS[recipe].split()))
    inherited = like.model_dump(include={"device", "precision", "deterministic", "stall_seconds"})
    update = inherited | {"global_batch": 2 * ranks, "micro_batch": 1} | train
    return config.changed("train", **update)


def train_reference_steps(store: Store, config: Config) -> np.ndarray:
    """Train a few steps in float32 on this process's CPU, as the reference for other devices.

    Call this function before joining a process group.

    Returns:
        The loss and gradient norm of each step, of shape (steps, 2).
    """
    reference = config.changed("train", precision="fp32", micro_batch=config.train.global_batch)
    with build_trainer(store, reference, Ranks(0, 1, 0, 1, torch.device("cpu"))) as trainer:
        return _train_steps(trainer, reference, STEPS)


def train_and_resume(
    store: Store, config: Config, ranks: Ranks, checkpoints: Path
) -> tuple[np.ndarray, np.ndarray]:
    """Train a few steps, and then repeat their second half from a checkpoint saved halfway.

    Args:
        store: The store to train on.
        config: The training settings, including the engine under test.
        ranks: The process group. Every rank must call this function.
        checkpoints: A temporary folder for the checkpoint, which all ranks can read.

    Returns:
        The loss and gradient norm of each uninterrupted step, of shape (steps, 2), and the same
            figures for the repeated steps, of shape (steps / 2, 2).
    """
    half = STEPS // 2
    with build_trainer(store, config, ranks) as trainer:
        first, state = _train_steps(trainer, config, half), trainer.state()
        ranks.run_on_main(lambda: write_checkpoint(checkpoints, state, TrainingCounters(half), 2))
        uninterrupted = np.concatenate([first, _train_steps(trainer, config, half)])
    saved, _ = load_newest_checkpoint(checkpoints, ranks)
    with build_trainer(store, config, ranks, saved, half) as trainer:
        resumed = _train_steps(trainer, config, half)
    ranks.run_on_main(lambda: remove(checkpoints))
    return uninterrupted, resumed


def measure_training_speed(store: Store, config: Config, ranks: Ranks) -> dict[str, Any]:
    """Measure training throughput over a few steps, after a warm-up.

    Returns:
        The samples per second over all ranks, the fraction of the time spent waiting for data, and
            the micro-batch size that was used. Times are those of the slowest rank. For `srdbm
            plan`, there are also the timed settings, the engine, the ranks on each node and, on
            rank 0, a sample's floating-point operations.
    """
    with build_trainer(store, config, ranks) as trainer:
        _train_steps(trainer, config, WARMUP_STEPS)
        started, waited = time.perf_counter(), trainer.data_wait.seconds
        _train_steps(trainer, config, TIMED_STEPS)
        seconds, waited = ranks.all_reduce_max(
            time.perf_counter() - started, trainer.data_wait.seconds - waited
        )
    return {
        "samples_per_second": TIMED_STEPS * config.train.global_batch / seconds,
        "data_wait_share": waited / seconds,
        "micro_batch": trainer.micro_batch,
        "settings": timed_settings(config),
        "engine": config.train.engine,
        "ranks_per_node": ranks.local_count,
        "sample_flops": trainer.sample_flops,
    }


def _train_steps(trainer: Trainer, config: Config, count: int) -> np.ndarray:
    """Train `count` steps, and return each step's loss and gradient norm, summed over the ranks."""
    rows = []
    for _ in range(count):
        watchdog.reset_watchdog(config.train.stall_seconds)
        results = trainer.step(next(trainer.batches), _LEARNING_RATE, _EMA_DECAY)
        rows.append(torch.stack([results["loss"], results["grad_norm"]]))
    table = torch.stack(rows)
    if trainer.ranks.count > 1:
        dist.all_reduce(table)
    return table.cpu().numpy()
