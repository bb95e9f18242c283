"""The one-slice ceiling: an oracle baseline that bounds the PSNR of 2D super-resolution models.

A model that gives one answer for all the HR slices within an LR slice cannot have less squared
error than the mean of those true slices.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from srdbm_dist.config.method_specs.baselines import CEILING
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.inference.base import Model, Restoration
from srdbm_dist.inference.loading import locate_model


@dataclass(frozen=True, kw_only=True)
class OneSliceCeiling(Model):
    """An oracle model that replaces each HR slice by the mean of the true slices in its LR slice.

    Attributes:
        truth: The HR volume, with the through-plane axis last.
    """

    truth: np.ndarray

    @property
    def identity(self) -> object:
        """The ceiling's fixed name, which identifies this model in place of a digest of weights."""
        return CEILING.name

    def _restore(self, lr: np.ndarray, geometry: Geometry | None) -> Restoration:
        """Return the ceiling for a scan. The truth already holds the scan's outliers."""
        return self._restore_ordinary(lr, self._geometry(lr, geometry))

    def _restore_ordinary(self, lr: np.ndarray, geometry: Geometry) -> Restoration:
        """Return the true volume averaged within each LR slice, without reading `lr`."""
        lr_indices = geometry.nearest()[2][: self.truth.shape[2]]
        means = np.empty_like(self.truth, np.float32)
        for index in np.unique(lr_indices):
            means[..., lr_indices == index] = self.truth[..., lr_indices == index].mean(
                2, keepdims=True
            )
        missing = np.subtract(geometry.hr_shape, means.shape)
        return Restoration(np.pad(means, [(0, count) for count in missing], "edge"))


@contextmanager
def locate_model_or_ceiling(model: str | Path) -> Iterator[tuple[Path | str, str]]:
    """Resolve the model to evaluate, accepting "one-slice-ceiling" as well as the usual names.

    An existing folder called one-slice-ceiling takes precedence over the ceiling.

    Yields:
        The model's folder, or the name of an interpolation or of the ceiling, and a label for it. A
        registered model's folder is a temporary copy that lasts until the context ends.
    """
    if model == CEILING.name and not Path(model).is_dir():
        yield CEILING.name, CEILING.name
    else:
        with locate_model(model) as source_and_label:
            yield source_and_label
