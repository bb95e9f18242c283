"""The fixtures that the speed benchmarks share: scans, a prepared data set and a model."""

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
_BRAIN_HALF_AXES = (82, 100, 68)  # an adult brain's half-axes, in voxels
_PHANTOM_COUNT, _STORED_SCANS = 10, 3


def run(*command: object) -> None:
    """Run a command with its output captured, and exit with that output if the command fails."""
    words = list(map(str, command))
    result = subprocess.run(words, capture_output=True, text=True, check=False)
    if result.returncode:
        sys.exit(f"{' '.join(words)} failed:\n{result.stdout}{result.stderr}")


def _make_phantom(seed: int) -> np.ndarray:
    """Return a synthetic HR volume: a brain-sized ellipsoid of smoothed noise, zero outside."""
    axes = np.ix_(
        *((np.arange(n) - n / 2) / half for n, half in zip(SHAPE, _BRAIN_HALF_AXES, strict=True))
    )
    noise = np.random.default_rng(seed).standard_normal(SHAPE, np.float32)
    texture = 600 + 1000 * ndimage.uniform_filter(noise, 4)
    return np.where(sum(axis**2 for axis in axes) < 1, texture.round(), np.float32(0))


@dataclass(frozen=True)
class Bench:
    """The options of a benchmark run, with the scans, store and model that it creates on first use.

    Attributes:
        folder: A temporary folder for every file that the benchmarks write.
        given_scans: The user's HR NIfTI files. If there are none, phantoms are used.
        cubic: The cubic interpolation script that prediction is timed against.
        rounds: How many times each timing is repeated.
        compile: Whether training uses `torch.compile`.
    """

    folder: Path
    given_scans: list[Path]
    cubic: Path
    rounds: int
    compile: bool

    def config(self, preset: str, *settings: str) -> Config:
        """Load a preset with overrides, the benchmark store's data settings, and tracking off."""
        common = ["tracking.enabled=false", f"train.compile={self.compile}"]
        return Store.open(self.store).apply_data_settings(load_config(preset, [*common, *settings]))

    @cached_property
    def scans(self) -> list[Path]:
        """The HR scans to benchmark on: the user's files, or else phantoms written on first use."""
        if self.given_scans:
            return [path.absolute() for path in self.given_scans]
        paths = [self.folder / f"phantom-{seed}.nii.gz" for seed in range(_PHANTOM_COUNT)]
        for seed, path in enumerate(paths):
            nib.save(nib.Nifti1Image(_make_phantom(seed), np.eye(4)), path)
        return paths

    def prepare(self, scans: list[Path], out: Path, *settings: str) -> None:
        """Run `srdbm prepare` on the given scans with one worker, writing a store to `out`."""
        links = self.folder / "scans"
        links.mkdir(exist_ok=True)
        for old in links.iterdir():
            old.unlink()
        for number, scan in enumerate(scans):
            (links / f"{number}-{scan.name}").symlink_to(scan)
        run(*SRDBM, "prepare", links, "--out", out, "--jobs", 1, *settings)

    @cached_property
    def store(self) -> Path:
        """The folder of a store with up to three training scans, prepared on first use."""
        self.prepare(self.scans[:_STORED_SCANS], self.folder / "store", "data.split=1,0,0")
        return self.folder / "store"

    def barely_trained(self, preset: str) -> Path:
        """Train a preset for a single step, and return the run's folder.

        One step is enough, because the values of a model's weights do not affect its speed.
        """
        out, settings = self.folder / preset, ("train.steps=1", "tracking.enabled=false")
        run(*SRDBM, "train", self.store, "--out", out, "-c", preset, *settings)
        return out

    @cached_property
    def model(self) -> Path:
        """The run folder of a `fast` model, trained for one step on first use."""
        return self.barely_trained("fast")

    @cached_property
    def low_scan(self) -> Path:
        """The path of the first scan downsampled fourfold on every axis, written on first use."""
        return self.block_means("low", (FACTOR,) * 3)

    def block_means(self, name: str, factor: tuple[int, ...]) -> Path:
        """Downsample the first scan by averaging blocks of voxels, and return the new file's path.

        Args:
            name: The NIfTI file's name, without its extension.
            factor: The size of a block along each axis, in voxels.
        """
        image: Any = nib.as_closest_canonical(nib.load(self.scans[0]))
        counts = [side // times for side, times in zip(image.shape, factor, strict=True)]
        whole = image.get_fdata(dtype=np.float32)[tuple(map(slice, np.multiply(counts, factor)))]
        means = whole.reshape(np.column_stack([counts, factor]).ravel()).mean((1, 3, 5))
        path = self.folder / f"{name}.nii.gz"
        nib.save(nib.Nifti1Image(means, image.affine @ np.diag([*factor, 1])), path)
        return path
