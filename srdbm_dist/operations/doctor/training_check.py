"""A few real training steps, for checking that a machine computes what a CPU does."""

import time
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
import torch.distributed as dist
from scipy import ndimage

from srdbm_dist.config import Config, load_config
from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.data.preparation.prepare import prepare_store
from srdbm_dist.data.store.contents import Store
from srdbm_dist.training.engine import watchdog
from srdbm_dist.training.engine.distributed import Ranks
from srdbm_dist.training.engine.trainer import Trainer, assembled
from srdbm_dist.training.loop.checkpoints import newest_whole_checkpoint, write_checkpoint
from srdbm_dist.training.loop.schedule import Progress
from srdbm_dist.utils.files import remove, write_csv

STEPS, WARMUP_STEPS, TIMED_STEPS = 4, 3, 10
# Small, but between them they have 2D and 3D convolutions, attention, normalisation and Muon.
RECIPES = {
    "fast": "network.width=16 network.blocks=1 train.crop=16 train.crop_depth=16",
    "srdbm-small": "network.multipliers=[1,2] train.crop=32 method.lpips_weight=0",
}
_RATE, _EMA_DECAY = 1e-3, 0.9
_SIDE = 96


def phantom_store(folder: Path) -> Path:
    if Store.is_finished(folder / "store"):
        return folder / "store"
    remove(folder)
    folder.mkdir(parents=True)
    texture = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal([_SIDE] * 3), 1.5)
    radius = sum(axis**2 for axis in np.ix_(*[np.linspace(-1, 1, _SIDE)] * 3))
    voxels = ((radius < 0.9) * (600 + 100 * texture / texture.std())).astype(np.float32)
    nib.save(nib.Nifti1Image(voxels, np.eye(4)), folder / "phantom.nii")
    row = {"subject": "phantom", "path": "phantom.nii", "split": "train"}
    write_csv(folder / "scans.csv", list(row), [row])
    return prepare_store(
        folder / "scans.csv", folder / "store", load_config(None, ["data.split=1,0,0"])
    )


def trial_config(
    recipe: str, store: Store, like: TrainConfig, ranks: int, **train: object
) -> Config:
    """Two samples a rank, one at a time, so that gradients accumulate too."""
    config = store.adopt(load_config(recipe, RECIPES[recipe].split()))
    kept = like.model_dump(include={"device", "precision", "deterministic", "stall_seconds"})
    update = kept | {"global_batch": 2 * ranks, "micro_batch": 1} | train
    return config.changed("train", **update)


def reference_steps(store: Store, config: Config) -> np.ndarray:
    """In float32, on this process's CPU alone. Call it before joining other ranks."""
    plain = config.changed("train", precision="fp32", micro_batch=config.train.global_batch)
    with assembled(store, plain, Ranks(0, 1, 0, 1, torch.device("cpu"))) as trainer:
        return _steps(trainer, plain, STEPS)


def steps_and_resumed(
    store: Store, config: Config, ranks: Ranks, checkpoints: Path
) -> tuple[np.ndarray, np.ndarray]:
    """All steps, and their second half again from a checkpoint that went through `checkpoints`."""
    half = STEPS // 2
    with assembled(store, config, ranks) as trainer:
        first, state = _steps(trainer, config, half), trainer.state()
        ranks.on_main(lambda: write_checkpoint(checkpoints, state, Progress(half), 2))
        whole = np.concatenate([first, _steps(trainer, config, half)])
    saved, _ = newest_whole_checkpoint(checkpoints, ranks)
    with assembled(store, config, ranks, saved, half) as trainer:
        again = _steps(trainer, config, half)
    ranks.on_main(lambda: remove(checkpoints))
    return whole, again


def speed(store: Store, config: Config, ranks: Ranks) -> dict[str, float]:
    with assembled(store, config, ranks) as trainer:
        _steps(trainer, config, WARMUP_STEPS)
        started, waited = time.perf_counter(), trainer.waiting.seconds
        _steps(trainer, config, TIMED_STEPS)
        seconds, waited = ranks.largest(
            time.perf_counter() - started, trainer.waiting.seconds - waited
        )
    return {
        "samples_per_second": TIMED_STEPS * config.train.global_batch / seconds,
        "data_wait_share": waited / seconds,
        "micro_batch": trainer.micro_batch,
    }


def _steps(trainer: Trainer, config: Config, count: int) -> np.ndarray:
    """A row a step: the loss, and the gradient's norm."""
    rows = []
    for _ in range(count):
        watchdog.feed(config.train.stall_seconds)
        results = trainer.step(next(trainer.batches), _RATE, _EMA_DECAY)
        rows.append(torch.stack([results["loss"], results["grad_norm"]]))
    table = torch.stack(rows)
    if trainer.ranks.count > 1:
        dist.all_reduce(table)
    return table.cpu().numpy()
