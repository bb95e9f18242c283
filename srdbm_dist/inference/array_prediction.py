"""Super-resolving an array of known voxel spacing, as `srdbm predict` would a file of it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from srdbm_dist.config.schema import Config
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.imaging.outliers import SeparatedOutliers
from srdbm_dist.inference import domain_warnings, input_warnings
from srdbm_dist.inference.base import Model, Restoration
from srdbm_dist.inference.grid_plan import plan_grids
from srdbm_dist.inference.output_grid import PredictionOptions
from srdbm_dist.inference.result_check import check_result
from srdbm_dist.io.reader import PLAUSIBLE_SPACING_MM
from srdbm_dist.io.scan import Scan
from srdbm_dist.utils.console import warn

# Stands for a scan's path in messages. A name without an extension has no sidecar to be read.
_SOURCE = Path("The array")


def restore_array(
    model: Model, voxels: np.ndarray, spacing: Sequence[float], thickness: float | None
) -> Restoration:
    """Super-resolve an array onto the grid that `srdbm predict` would choose for it.

    Args:
        model: The model to run.
        voxels: The 3D low-resolution volume, in RAS order. Any axis may cross the slices.
        spacing: Its voxel size along each axis, in mm.
        thickness: The thickness of its slices in mm, or None for the distance between them.

    Returns:
        The result and its intervals, in the axis order of `voxels`.

    Raises:
        UserError: If an argument is invalid, or the result would exceed `input.max_voxels`.
    """
    config = model.config or Config()
    scan = Scan(Volume(_checked_voxels(voxels), np.diag([*_checked_spacing(spacing), 1.0])))
    options = PredictionOptions(thickness=_checked_thickness(thickness))
    warn(options.unused_option_warnings(model, config))

    plane = domain_warnings.choose_plane(scan.volume, model, config)
    volume = scan.volume.in_plane(plane)
    parts = SeparatedOutliers.of(volume.voxels)
    lr = Volume(parts.ordinary, volume.affine)
    grids = plan_grids(_SOURCE, scan, lr, plane, model, config, options)
    warnings = input_warnings.outlier_warnings(parts, lr, scan.volume)
    restored = model.restore(lr.voxels, grids.geometry)
    if card := model.card:
        warnings += domain_warnings.scan_warnings(lr, grids.geometry, card.domain)
        warnings += check_result(restored.voxels, lr, scan.volume, grids.geometry, card)[1]
    warn(f"{_SOURCE} {warning}" for warning in warnings)
    return grids.add_outliers(grids.place_result(restored), parts)


def _checked_voxels(voxels: np.ndarray) -> np.ndarray:
    """Return a volume in float32, as scans are read, after checking that it holds an image."""
    with np.errstate(over="ignore"):
        voxels = voxels.astype(np.float32, copy=False)
    if count := np.count_nonzero(~np.isfinite(voxels)):
        raise UserError(
            f"{_SOURCE} has {count:,} voxels that are NaN or infinite in float32. Set them to 0."
        )
    if not np.ptp(voxels):
        raise UserError(f"{_SOURCE} is blank: every voxel is {voxels.flat[0]:g}. Give an image.")
    return voxels


def _checked_spacing(spacing: Sequence[float]) -> list[float]:
    """Return a voxel size, rounded to float32 so that it gives the grid of a NIfTI file."""
    smallest, largest = PLAUSIBLE_SPACING_MM
    sizes = _as_numbers(spacing, (3,))
    if sizes is None or not ((smallest <= sizes) & (sizes <= largest)).all():
        raise UserError(
            f"spacing={spacing!r} is not a voxel size. Give the input's three sides in "
            f"millimetres, each from {smallest:g} to {largest:g}, as in (1, 1, 4)."
        )
    return sizes.astype(np.float32).tolist()


def _checked_thickness(thickness: float | None) -> float | None:
    """Return a slice thickness as a float, or None if none is given."""
    if thickness is None:
        return None
    value = _as_numbers(thickness, ())
    if value is None or not 0 < value < np.inf:
        raise UserError(f"thickness={thickness!r} is not a number above 0. Give millimetres.")
    return float(value)


def _as_numbers(value: object, shape: tuple[int, ...]) -> np.ndarray | None:
    """Return a value as an array if it consists of real numbers in a given shape, or else None."""
    try:
        array = np.asarray(value)
    except ValueError:  # nested sequences of different lengths
        return None
    return array if array.shape == shape and array.dtype.kind in "fiu" else None
