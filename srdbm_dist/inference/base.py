"""What a loaded model offers, be it a network or an interpolation."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from srdbm_dist.config.sections import AcquisitionConfig, Kernel
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.models.card import ModelCard


@dataclass(frozen=True)
class Restoration:
    """An HR volume, and the half-width of each voxel's 90% interval if the model gives one."""

    voxels: np.ndarray
    interval: np.ndarray | None = None

    def cropped(self, shape: Sequence[int]) -> "Restoration":
        box = tuple(slice(side) for side in shape)
        return Restoration(self.voxels[box], None if self.interval is None else self.interval[box])


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    """`degradation` is what it undoes unless it is given a geometry.

    `interval_factor` turns its raw spread into the half-width of a 90% interval.
    """

    degradation: Degradation
    interval_factor: float | None = None
    card: ModelCard | None = None

    @property
    def factor(self) -> tuple[int, ...]:
        return self.degradation.factor

    @property
    def kernel(self) -> Kernel:
        return self.degradation.kernel

    @property
    def needs_volume(self) -> bool:
        """Whether a few slices take as long as all of them."""
        return True

    @property
    def takes_any_geometry(self) -> bool:
        return True

    @property
    def acquisition(self) -> AcquisitionConfig | None:
        """What it met in training, if it is an any-spacing model."""
        return self.card.domain.acquisition if self.card else None

    @property
    @abstractmethod
    def identity(self) -> object:
        """All of it that decides its results, as JSON could hold it."""

    @abstractmethod
    def restore(self, lr: np.ndarray, geometry: Geometry | None = None) -> Restoration:
        """From an LR volume with its through-plane axis last. Both are in the scanner's units."""

    def share_of_volume(self, slices: Sequence[int], geometry: Geometry) -> float:
        """How much of a whole volume's work it takes to make these slices."""
        return 1

    def upsample(
        self, lr: np.ndarray, slices: Sequence[int] | None = None, geometry: Geometry | None = None
    ) -> np.ndarray:
        """As `restore`, for the HR volume alone, or some of its slices."""
        volume = self.restore(lr, geometry).voxels
        return volume if slices is None else volume[:, :, list(slices)]

    def _geometry(self, lr: np.ndarray, given: Geometry | None) -> Geometry:
        if given and given.lr_shape != lr.shape:
            raise UserError(
                f"The geometry is for an LR volume of {given.lr_shape}, not {lr.shape}."
            )
        return given or Geometry.of_lr(lr.shape, self.degradation)
