"""The least squared error of any model that gives one answer for each LR slice."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from srdbm_dist.config.method_specs.baselines import CEILING
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.inference.base import Model, Restoration
from srdbm_dist.inference.loading import located


@dataclass(frozen=True, kw_only=True)
class Ceiling(Model):
    """The mean of the true HR slices within each LR slice."""

    truth: np.ndarray

    @property
    def identity(self) -> object:
        return CEILING.name

    def restore(self, lr: np.ndarray, geometry: Geometry | None = None) -> Restoration:
        geometry = self._geometry(lr, geometry)
        owners = geometry.nearest()[2][: self.truth.shape[2]]
        means = np.empty_like(self.truth, np.float32)
        for owner in np.unique(owners):
            means[..., owners == owner] = self.truth[..., owners == owner].mean(2, keepdims=True)
        missing = np.subtract(geometry.hr_shape, means.shape)
        return Restoration(np.pad(means, [(0, count) for count in missing], "edge"))


@contextmanager
def located_or_ceiling(model: str | Path) -> Iterator[tuple[Path | str, str]]:
    """As `located`, for an evaluation. A folder of the ceiling's name wins."""
    if model == CEILING.name and not Path(model).is_dir():
        yield CEILING.name, CEILING.name
    else:
        with located(model) as found:
            yield found
