"""The interface of a loaded super-resolution model, whether a trained network or an interpolation.

A model takes a low-resolution (LR) volume and returns a high-resolution (HR) one. Volumes are 3D
NumPy arrays in RAS order, with the through-plane axis moved last.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Self

import numpy as np

from srdbm_dist.config.method_specs import get_method_spec
from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import AcquisitionConfig, Kernel
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.outliers import SeparatedOutliers
from srdbm_dist.models.card import ModelCard
from srdbm_dist.utils.console import log


@dataclass(frozen=True)
class Restoration:
    """A super-resolved volume, with the uncertainty of each voxel if the model estimates one.

    Attributes:
        voxels: The HR volume, of shape (x, y, slices), in the intensity units of the input.
        interval: The half-width of each voxel's 90% interval, with the shape and units of `voxels`.
            None if the model has no calibrated uncertainty.
        widening: The factor by which a test on the scan itself scaled the calibrated intervals. It
            is at least 0.9. Only any-spacing models make that test.
    """

    voxels: np.ndarray
    interval: np.ndarray | None = None
    widening: float = 1.0

    def cropped(self, shape: Sequence[int]) -> "Restoration":
        """Return the volume and its intervals cropped to a shape, starting from the first voxel.

        Args:
            shape: The number of voxels to keep along each axis.

        Returns:
            A restoration whose arrays are views of the original arrays.
        """
        box = tuple(slice(side) for side in shape)
        interval = None if self.interval is None else self.interval[box]
        return Restoration(self.voxels[box], interval, self.widening)

    def with_outliers(self, excess: np.ndarray) -> "Restoration":
        """Return the volume with its outliers added back, and its intervals widened by as much.

        Args:
            excess: What the outliers add to each HR voxel.

        Returns:
            A restoration with new arrays.
        """
        interval = None if self.interval is None else self.interval + np.abs(excess)
        return Restoration(self.voxels + excess, interval, self.widening)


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
        config: The settings that `load_model` was given. In a call with `spacing`, they choose the
            slice plane and the output grid, as they do in `srdbm predict`.
    """

    degradation: Degradation
    interval_factor: float | None = None
    card: ModelCard | None = None
    config: Config | None = field(default=None, repr=False, compare=False)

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
    def removes_stripes(self) -> bool:
        """Whether the model evens out the brightness of a scan's odd and even slices."""
        limits = self.acquisition
        return bool(limits and limits.on_device and limits.interleave_share)

    @property
    def tests_intervals(self) -> bool:
        """Whether the model tests its intervals on each scan, and scales them to fit it.

        The any-spacing models of srdbm 0.1 do not, so that their results stay the same.
        """
        return bool(self.acquisition and self.acquisition.on_device)

    @property
    @abstractmethod
    def identity(self) -> object:
        """A JSON-serialisable value of everything about the model that determines its results.

        The value is hashed into the provenance stamp of each result.
        """

    def require_intervals(self) -> None:
        """Check that the model gives calibrated intervals with its present sampling settings.

        Raises:
            UserError: If it gives none.
        """
        if self.interval_factor is None:
            raise UserError(
                "This model has no calibrated uncertainty. That needs a model trained with "
                "method.uncertainty and validation subjects, and run with the sample settings that "
                "it was calibrated for. A two-stage bridge is calibrated at one step and at ten."
            )

    def without_intervals(self) -> Self:
        """Return a copy that shares this model's network, and saves the work of the intervals."""
        return replace(self, interval_factor=None)

    def with_steps(self, steps: int | None) -> Self:
        """Return the model with another number of sampling steps, without loading it again.

        Args:
            steps: The number of steps, or None to keep it. A model that does not sample in steps
                logs a warning for any number but 1.

        Returns:
            A model that shares this one's network. It gives intervals only if it was calibrated
            for that number of steps.

        Raises:
            UserError: If `steps` is not a whole number from 1 to the model's `method.timesteps`.
        """
        if steps is None:
            return self
        if isinstance(steps, bool) or not isinstance(steps, Integral) or steps < 1:
            raise UserError(f"steps={steps!r} is not a whole number above 0. Give one.")
        if self.card and get_method_spec(self.card).reads("sample.steps"):
            return self._with_steps(int(steps))
        if steps != 1:
            log.warning("steps=%d does nothing: this model does not sample. Leave it out.", steps)
        return self

    def _with_steps(self, steps: int) -> Self:
        """Return a copy that samples in some number of steps. A model that samples defines this."""
        raise NotImplementedError

    def restore(
        self,
        lr: np.ndarray,
        geometry: Geometry | None = None,
        *,
        spacing: Sequence[float] | None = None,
        thickness: float | None = None,
        steps: int | None = None,
    ) -> Restoration:
        """Super-resolve a low-resolution volume, with per-voxel uncertainty if the model has any.

        Extreme values, such as hot voxels and padding, bypass the model and stay in their own
        voxels. If the rest of `lr` has no negative value, neither has the rest of the result.

        Args:
            lr: The LR volume, of shape (x, y, slices), in RAS order with the through-plane axis
                moved last. Intensities are in the scanner's units and need no normalising.
            geometry: How the LR grid lies on the wanted HR grid. By default, the volume is enlarged
                by `factor`, unless `spacing` is given.
            spacing: The voxel size of `lr` along each of its axes, in mm. `lr` is then in plain
                RAS order, and any axis may cross the slices. The result is the one that
                `srdbm predict` gives for such a scan, on the grid that it chooses.
            thickness: The thickness of the slices in mm, for an any-spacing model. It needs
                `spacing`, and by default is the distance between the slices.
            steps: The number of sampling steps of a diffusion model, for this call.

        Returns:
            The HR volume and its intervals, in the axis order and intensity units of `lr`.

        Raises:
            UserError: If an argument is invalid, or `geometry` is for a volume of a different
                shape or asks for an enlargement that the model cannot give.
            OutOfMemory: If not even the smallest tile or batch fits in memory.
            NotFinite: If the network's output holds NaN or infinity.
        """
        _check_arguments(lr, geometry, spacing, thickness)
        model = self.with_steps(steps)
        if spacing is not None:
            # Imported here, because choosing the grids depends on this class.
            from srdbm_dist.inference.array_prediction import restore_array

            return restore_array(model, lr, spacing, thickness)
        return model._restore(lr, geometry)

    def _restore(self, lr: np.ndarray, geometry: Geometry | None) -> Restoration:
        """Super-resolve a volume on a geometry, keeping its outliers away from the model."""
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
        self,
        lr: np.ndarray,
        slices: Sequence[int] | None = None,
        geometry: Geometry | None = None,
        *,
        spacing: Sequence[float] | None = None,
        thickness: float | None = None,
        steps: int | None = None,
    ) -> np.ndarray:
        """Super-resolve a low-resolution volume, and return the voxels of all or some slices.

        Args:
            lr: The LR volume, of shape (x, y, slices), in RAS order with the through-plane axis
                moved last. Intensities are in the scanner's units and need no normalising.
            slices: Indices of the HR slices to return, along the last axis. By default, all.
            geometry: How the LR grid lies on the wanted HR grid. By default, the volume is enlarged
                by `factor`, unless `spacing` is given.
            spacing: The voxel size of `lr` along each of its axes, in mm. `lr` is then in plain
                RAS order, and any axis may cross the slices. The result is the one that
                `srdbm predict` gives for such a scan, on the grid that it chooses.
            thickness: The thickness of the slices in mm, for an any-spacing model. It needs
                `spacing`, and by default is the distance between the slices.
            steps: The number of sampling steps of a diffusion model, for this call.

        Returns:
            The HR voxels, of shape (x, y, slices), in the intensity units of `lr`.

        Raises:
            UserError: If an argument is invalid, or `geometry` is for a volume of a different
                shape or asks for an enlargement that the model cannot give.
            OutOfMemory: If not even the smallest tile or batch fits in memory.
            NotFinite: If the network's output holds NaN or infinity.
        """
        _check_arguments(lr, geometry, spacing, thickness)
        model = self.with_steps(steps).without_intervals()
        if spacing is None:
            return model._upsample(lr, slices, geometry)
        volume = model.restore(lr, spacing=spacing, thickness=thickness).voxels
        return volume if slices is None else volume[:, :, list(slices)]

    def _upsample(
        self, lr: np.ndarray, slices: Sequence[int] | None, geometry: Geometry | None
    ) -> np.ndarray:
        """Super-resolve a whole volume on a geometry, and return all or some of its slices."""
        volume = self._restore(lr, geometry).voxels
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


def _check_arguments(
    lr: np.ndarray,
    geometry: Geometry | None,
    spacing: Sequence[float] | None,
    thickness: float | None,
) -> None:
    """Check that an array is a volume, and that the arguments that describe its grid agree.

    Raises:
        UserError: If they do not.
    """
    if not isinstance(lr, np.ndarray):
        raise UserError(f"The input has the type {type(lr).__name__}. Give a 3D NumPy array.")
    if lr.ndim != 3 or not lr.size or lr.dtype.kind not in "fiub":
        raise UserError(
            f"The input is an array of {lr.dtype} with the shape {lr.shape}. Give a 3D array of "
            "real numbers."
        )
    if spacing is not None and geometry is not None:
        raise UserError("spacing and geometry both set the output's grid. Give one.")
    if spacing is None and thickness is not None:
        raise UserError("thickness needs the input's voxel size. Give spacing too.")
