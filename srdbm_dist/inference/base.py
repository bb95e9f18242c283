"""The interface of a loaded super-resolution model, whether a trained network or an interpolation.

A model takes a low-resolution (LR) volume and returns a high-resolution (HR) one. Volumes are 3D
NumPy arrays in RAS order, with the through-plane axis moved last.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from srdbm_dist.config.sections import AcquisitionConfig, Kernel
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.outliers import SeparatedOutliers
from srdbm_dist.models.card import ModelCard


@dataclass(frozen=True)
class Restoration:
    """A super-resolved volume, with the uncertainty of each voxel if the model estimates one.

    Attributes:
        voxels: The HR volume, of shape (x, y, slices), in the intensity units of the input.
        interval: The half-width of each voxel's 90% interval, with the shape and units of `voxels`.
            None if the model has no calibrated uncertainty.
    """

    voxels: np.ndarray
    interval: np.ndarray | None = None

    def cropped(self, shape: Sequence[int]) -> "Restoration":
        """Return the volume and its intervals cropped to a shape, starting from the first voxel.

        Args:
            shape: The number of voxels to keep along each axis.

        Returns:
            A restoration whose arrays are views of the original arrays.
        """
        box = tuple(slice(side) for side in shape)
        return Restoration(self.voxels[box], None if self.interval is None else self.interval[box])

    def with_outliers(self, excess: np.ndarray) -> "Restoration":
        """Return the volume with its outliers added back, and its intervals widened by as much.

        Args:
            excess: What the outliers add to each HR voxel.

        Returns:
            A restoration with new arrays.
        """
        interval = None if self.interval is None else self.interval + np.abs(excess)
        return Restoration(self.voxels + excess, interval)


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    """A loaded super-resolution model, which turns a low-resolution volume into a finer one.

    `load_model` returns one. The model works on arrays; `predict_scan` works on files.

    Attributes:
        degradation: The downsampling that the model reverses when a call gives no geometry.
        interval_factor: The calibration factor that turns the model's raw error estimate into the
            half-width of a 90% interval. None if the model has no calibrated uncertainty.
        card: The model card, which records how and on which scans the model was trained. None for
            an interpolation.
    """

    degradation: Degradation
    interval_factor: float | None = None
    card: ModelCard | None = None

    @property
    def factor(self) -> tuple[int, ...]:
        """The model's default enlargement factor along each axis, with the through-plane last."""
        return self.degradation.factor

    @property
    def kernel(self) -> Kernel:
        """The name of the downsampling kernel that the model assumes produced its input."""
        return self.degradation.kernel

    @property
    def needs_volume(self) -> bool:
        """Whether the model must compute the whole volume even if only a few slices are wanted."""
        return True

    @property
    def takes_any_geometry(self) -> bool:
        """Whether the model can enlarge by any ratio, and not only by its own fixed factor."""
        return True

    @property
    def acquisition(self) -> AcquisitionConfig | None:
        """The range of acquisitions that an any-spacing model was trained on, or else None."""
        return self.card.domain.acquisition if self.card else None

    @property
    @abstractmethod
    def identity(self) -> object:
        """A JSON-serialisable value of everything about the model that determines its results.

        The value is hashed into the provenance stamp of each result.
        """

    def restore(self, lr: np.ndarray, geometry: Geometry | None = None) -> Restoration:
        """Super-resolve a low-resolution volume, with per-voxel uncertainty if the model has any.

        Extreme values, such as hot voxels and padding, bypass the model and stay in their own
        voxels. If the rest of `lr` has no negative value, neither has the rest of the result.

        Args:
            lr: The LR volume, of shape (x, y, slices), in RAS order with the through-plane axis
                moved last. Intensities are in the scanner's units and need no normalising.
            geometry: How the LR grid lies on the wanted HR grid. By default, the volume is enlarged
                by `factor`.

        Returns:
            The HR volume and its intervals, in the axis order and intensity units of `lr`.

        Raises:
            UserError: If `geometry` is for a volume of a different shape, or asks for an
                enlargement that the model cannot give.
            OutOfMemory: If not even the smallest tile or batch fits in memory.
            NotFinite: If the network's output holds NaN or infinity.
        """
        geometry, parts = self._geometry(lr, geometry), SeparatedOutliers.of(lr)
        restored = self._restore_ordinary(parts.ordinary, geometry)
        return (
            restored
            if parts.excess is None
            else restored.with_outliers(parts.enlarged_excess(geometry))
        )

    @abstractmethod
    def _restore_ordinary(self, lr: np.ndarray, geometry: Geometry) -> Restoration:
        """Super-resolve a volume that has no outliers, on a geometry that has been checked."""

    def share_of_volume(self, slices: Sequence[int], geometry: Geometry) -> float:
        """Return the fraction of a whole volume's computation that some of its slices need.

        Args:
            slices: Indices of HR slices along the through-plane axis.
            geometry: The LR and HR grids of the whole volume.

        Returns:
            A fraction of at most 1. It is 1 for a model that always computes the whole volume.
        """
        return 1

    def upsample(
        self, lr: np.ndarray, slices: Sequence[int] | None = None, geometry: Geometry | None = None
    ) -> np.ndarray:
        """Super-resolve a low-resolution volume, and return the voxels of all or some slices.

        Args:
            lr: The LR volume, of shape (x, y, slices), in RAS order with the through-plane axis
                moved last. Intensities are in the scanner's units and need no normalising.
            slices: Indices of the HR slices to return, along the last axis. By default, all.
            geometry: How the LR grid lies on the wanted HR grid. By default, the volume is enlarged
                by `factor`.

        Returns:
            The HR voxels, of shape (x, y, slices), in the intensity units of `lr`.

        Raises:
            UserError: If `geometry` is for a volume of a different shape, or asks for an
                enlargement that the model cannot give.
            OutOfMemory: If not even the smallest tile or batch fits in memory.
            NotFinite: If the network's output holds NaN or infinity.
        """
        volume = self.restore(lr, geometry).voxels
        return volume if slices is None else volume[:, :, list(slices)]

    def _geometry(self, lr: np.ndarray, given: Geometry | None) -> Geometry:
        """Return the given geometry after checking its LR shape, or else the default geometry.

        Returns:
            `given`, or if that is None, the geometry that enlarges `lr` by the model's factor.

        Raises:
            UserError: If `given` is for a volume of a different shape.
        """
        if given and given.lr_shape != lr.shape:
            raise UserError(
                f"The geometry is for an LR volume of {given.lr_shape}, not {lr.shape}."
            )
        return given or Geometry.of_lr(lr.shape, self.degradation)
