"""What the measurements share: scans, a store, a model, and ways to run commands."""

import subprocess
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from scipy import ndimage

from srdbm_dist import Config, load_config
from srdbm_dist.data.store.contents import Store

SRDBM = (sys.executable, "-m", "srdbm_dist")
SHAPE, FACTOR = (288, 288, 180), 4
_HEAD = (82, 100, 68)  # an adult brain's half-axes, in voxels
_MADE_SCANS, _STORED_SCANS = 10, 3


def run(*command: object) -> None:
    words = list(map(str, command))
    result = subprocess.run(words, capture_output=True, text=True, check=False)
    if result.returncode:
        sys.exit(f"{' '.join(words)} failed:\n{result.stdout}{result.stderr}")


def _phantom(seed: int) -> np.ndarray:
    axes = np.ix_(*((np.arange(n) - n / 2) / half for n, half in zip(SHAPE, _HEAD, strict=True)))
    noise = np.random.default_rng(seed).standard_normal(SHAPE, np.float32)
    texture = 600 + 1000 * ndimage.uniform_filter(noise, 4)
    return np.where(sum(axis**2 for axis in axes) < 1, texture.round(), np.float32(0))


@dataclass(frozen=True)
class Bench:
    folder: Path
    given_scans: list[Path]
    cubic: Path
    rounds: int
    compile: bool

    def config(self, preset: str, *settings: str) -> Config:
        quiet = ["tracking.enabled=false", f"train.compile={self.compile}"]
        return Store.open(self.store).adopt(load_config(preset, [*quiet, *settings]))

    @cached_property
    def scans(self) -> list[Path]:
        if self.given_scans:
            return [path.absolute() for path in self.given_scans]
        paths = [self.folder / f"phantom-{seed}.nii.gz" for seed in range(_MADE_SCANS)]
        for seed, path in enumerate(paths):
            nib.save(nib.Nifti1Image(_phantom(seed), np.eye(4)), path)
        return paths

    def prepare(self, scans: list[Path], out: Path, *settings: str) -> None:
        listed = self.folder / "scans"
        listed.mkdir(exist_ok=True)
        for old in listed.iterdir():
            old.unlink()
        for number, scan in enumerate(scans):
            (listed / f"{number}-{scan.name}").symlink_to(scan)
        run(*SRDBM, "prepare", listed, "--out", out, "--jobs", 1, *settings)

    @cached_property
    def store(self) -> Path:
        self.prepare(self.scans[:_STORED_SCANS], self.folder / "store", "data.split=1,0,0")
        return self.folder / "store"

    def barely_trained(self, preset: str) -> Path:
        """What a model's weights are makes no difference to its speed."""
        out, settings = self.folder / preset, ("train.steps=1", "tracking.enabled=false")
        run(*SRDBM, "train", self.store, "--out", out, "-c", preset, *settings)
        return out

    @cached_property
    def model(self) -> Path:
        return self.barely_trained("fast")

    @cached_property
    def low_scan(self) -> Path:
        return self.block_means("low", (FACTOR,) * 3)

    def block_means(self, name: str, factor: tuple[int, ...]) -> Path:
        """Of the first scan."""
        image: Any = nib.as_closest_canonical(nib.load(self.scans[0]))
        counts = [side // times for side, times in zip(image.shape, factor, strict=True)]
        whole = image.get_fdata(dtype=np.float32)[tuple(map(slice, np.multiply(counts, factor)))]
        means = whole.reshape(np.column_stack([counts, factor]).ravel()).mean((1, 3, 5))
        path = self.folder / f"{name}.nii.gz"
        nib.save(nib.Nifti1Image(means, image.affine @ np.diag([*factor, 1])), path)
        return path
