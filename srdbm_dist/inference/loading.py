"""Loading a MODEL: a trained network or an interpolation."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from srdbm_dist.config.method_specs import INTERPOLATIONS
from srdbm_dist.config.schema import Config
from srdbm_dist.config.unused_keys import unread
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.resampling import interpolate
from srdbm_dist.inference.base import Model, Restoration
from srdbm_dist.models.card import (
    BUILTIN,
    BUILTIN_FOLDER,
    ModelCard,
    description_of,
    find_model_folder,
)
from srdbm_dist.utils.console import warn
from srdbm_dist.utils.files import folder_label

REGISTRY_PREFIX = "models:/"


@dataclass(frozen=True, kw_only=True)
class Interpolation(Model):
    """Splines, with an order for each axis."""

    orders: Sequence[int]

    @property
    def identity(self) -> object:
        return self.orders, self.factor

    def restore(self, lr: np.ndarray, geometry: Geometry | None = None) -> Restoration:
        positions = self._geometry(lr, geometry).positions()
        return Restoration(interpolate(lr, positions, self.orders))


@contextmanager
def located(model: str | Path) -> Iterator[tuple[Path | str, str]]:
    """Yields a MODEL's folder, or an interpolation's name, and a label for it.

    A registered model's folder is a temporary copy, and its label names the exact version.
    """
    if isinstance(model, str) and model in INTERPOLATIONS:
        yield model, model
    elif str(model).startswith(REGISTRY_PREFIX):
        from srdbm_dist.tracking.registry.client import downloaded, find_version

        version = find_version(str(model))
        with downloaded(version) as folder:
            yield folder, version.uri
    else:
        folder = find_model_folder(Path(model)).absolute()
        label = folder_label(folder.parent if folder.name == "model" else folder)
        yield folder, BUILTIN if folder == BUILTIN_FOLDER else label


def load_model(model: str | Path, config: Config | None = None) -> Model:
    """Loads `builtin`, a RUN, `models:/NAME/3`, `models:/NAME@ALIAS`, `bicubic` or `tricubic`.

    `config.sample` says how to run a trained model, and `config.data.factor` an interpolation.
    """
    config = config or Config()
    with located(model) as (found, _):
        warn(idle_in_prediction(found, config))
        return open_model(found, config)


def idle_in_prediction(found: Path | str, config: Config) -> list[str]:
    idle = unread(config, description_of(found), "sample")
    is_given = isinstance(found, Path) and "kernel" in config.data.model_fields_set
    if is_given and (kernel := ModelCard.read(Path(found)).domain.kernel) != config.data.kernel:
        idle.append(f"data.kernel does nothing: this model keeps its own, {kernel}. Leave it out.")
    return idle


def open_model(found: Path | str, config: Config) -> Model:
    if isinstance(found, str):
        degradation = Degradation.by_factor(config.data.factor, config.data.kernel)
        return Interpolation(degradation=degradation, orders=INTERPOLATIONS[found].spline_orders)

    from srdbm_dist.inference.trained_model import TrainedModel  # imports torch

    return TrainedModel.load(found, config.sample)
