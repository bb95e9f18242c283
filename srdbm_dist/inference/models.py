"""Loading a MODEL: a trained network or an interpolation."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from srdbm_dist.config.schema import Config, Kernel
from srdbm_dist.files import folder_label
from srdbm_dist.scans.resampling import upsample
from srdbm_dist.store.model import INTERPOLATION_ORDERS, ModelCard, find_model_folder

REGISTRY_PREFIX = "models:/"


@dataclass(frozen=True)
class Restoration:
    """An HR volume, and the half-width of each voxel's 90% interval if the model gives one."""

    voxels: np.ndarray
    interval: np.ndarray | None = None

    def cropped(self, shape: Sequence[int]) -> "Restoration":
        box = tuple(slice(side) for side in shape)
        return Restoration(self.voxels[box], None if self.interval is None else self.interval[box])


class Model(Protocol):
    @property
    def factor(self) -> tuple[int, int, int]: ...

    @property
    def kernel(self) -> Kernel: ...

    @property
    def interval_factor(self) -> float | None: ...

    @property
    def card(self) -> ModelCard | None: ...

    @property
    def needs_volume(self) -> bool:
        """Whether a few slices take as long as all of them."""

    def restore(self, lr: np.ndarray) -> Restoration:
        """As `upsample`, for the whole volume and with its uncertainty."""

    def upsample(self, lr: np.ndarray, slices: Sequence[int] | None = None) -> np.ndarray:
        """From an LR volume with its through-plane axis last, to the HR volume or some slices.

        Both are in the scanner's units.
        """


@dataclass(frozen=True)
class Interpolation:
    """Cubic splines: in all three directions, or in-plane with each LR slice repeated."""

    name: str
    factor: tuple[int, int, int]
    kernel: Kernel
    interval_factor: None = None
    card: None = None
    needs_volume: bool = True

    def restore(self, lr: np.ndarray) -> Restoration:
        return Restoration(self.upsample(lr))

    def upsample(self, lr: np.ndarray, slices: Sequence[int] | None = None) -> np.ndarray:
        volume = upsample(lr, self.factor, INTERPOLATION_ORDERS[self.name])
        return volume if slices is None else volume[:, :, list(slices)]


@contextmanager
def located(model: str | Path) -> Iterator[tuple[Path | str, str]]:
    """Yields a MODEL's folder, or an interpolation's name, and a label for it.

    A registered model's folder is a temporary copy, and its label names the exact version.
    """
    if isinstance(model, str) and model in INTERPOLATION_ORDERS:
        yield model, model
    elif str(model).startswith(REGISTRY_PREFIX):
        from srdbm_dist.tracking.registry import downloaded, find_version

        version = find_version(str(model))
        with downloaded(version) as folder:
            yield folder, version.uri
    else:
        folder = find_model_folder(Path(model)).absolute()
        yield folder, folder_label(folder.parent if folder.name == "model" else folder)


def load_model(model: str | Path, config: Config | None = None) -> Model:
    """Loads a RUN folder, `models:/NAME/3`, `models:/NAME@ALIAS`, `bicubic` or `tricubic`.

    `config.sample` says how to run a trained model, and `config.data.factor` an interpolation.
    """
    config = config or Config()
    with located(model) as (found, _):
        if isinstance(found, str):
            return Interpolation(found, config.data.factor, config.data.kernel)

        from srdbm_dist.inference.trained import TrainedModel  # imports torch

        return TrainedModel.load(found, config.sample)
