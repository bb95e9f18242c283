"""Choosing the grids of one scan's prediction, and checking their resolution and coverage."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import Plane
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.geometry import (
    Volume,
    describe_spacing,
    empty_grid,
    orthogonal_grid,
    orthogonalised,
    reorientation,
    shear_displacement,
)
from srdbm_dist.imaging.intensity import foreground, keep_non_negative
from srdbm_dist.imaging.outliers import SeparatedOutliers
from srdbm_dist.imaging.resampling import (
    field_of_view,
    find_grid_within,
    masks_overlap,
    resample_with_fill,
    share_within,
)
from srdbm_dist.inference.base import Model, Restoration
from srdbm_dist.inference.output_grid import (
    PredictionOptions,
    choose_model_geometry,
    choose_output_grid,
)
from srdbm_dist.io.scan import Scan, ScanError, check_size
from srdbm_dist.io.slice_metadata import slice_thickness
from srdbm_dist.utils.console import log

# Axes that are so nearly at right angles that squaring them moves no voxel further than this, in
# voxels, are taken to have been rounded in the header.
_MAX_ROUNDING_SHEAR = 0.25
_SAME_SPACING = 1.05  # spacings within this ratio count as equal
# Most clinical scans have pixels a little below 1 mm, so a smaller loss than this only gets a note.
_MUCH_COARSER = 1.5
_MIN_KEPT_SHARE = 0.95  # a `--like` grid that keeps less of the anatomy gets a warning


class GridPlan(NamedTuple):
    """The grids of one scan's prediction, from the model's input to the written result.

    Attributes:
        geometry: The LR and HR grids on which the model works.
        model_affine: The affine of the model's HR grid.
        output: The grid that the model's result is reordered or resampled to.
        is_resampled: Whether the result must be resampled to `output`, and not only reordered.
        result: The output grid as the result's header states it. It has exact right angles, as ITK
            needs, if `output` misses them only by rounding.
    """

    geometry: Geometry
    model_affine: np.ndarray
    output: Volume
    is_resampled: bool
    result: Volume

    def to_output(self, voxels: np.ndarray, order: int) -> np.ndarray:
        """Put a volume from the model's HR grid on the output grid, by splines of `order`."""
        volume = Volume(voxels, self.model_affine).with_axis_code(self.output.axes)
        if not self.is_resampled:
            return volume.voxels
        if region := find_grid_within(volume, self.output):
            return volume.voxels[region]  # a view, which saves the memory of a copy
        return resample_with_fill(volume, self.output, order).voxels

    def place_result(self, restored: Restoration) -> Restoration:
        """Put a model's result, and its intervals if it has any, on the output grid."""
        image = keep_non_negative(self.to_output(restored.voxels, order=3), restored.voxels)
        interval = None if restored.interval is None else self.to_output(restored.interval, 1)
        return Restoration(image, interval, restored.widening)

    def add_outliers(self, result: Restoration, parts: SeparatedOutliers) -> Restoration:
        """Add a scan's outliers to its result on the output grid."""
        if parts.excess is None:
            return result
        # They are resampled linearly, because a spline would ring.
        return result.with_outliers(self.to_output(parts.enlarged_excess(self.geometry), 1))


def plan_grids(
    source: Path,
    scan: Scan,
    lr: Volume,
    plane: Plane,
    model: Model,
    config: Config,
    options: PredictionOptions,
) -> GridPlan:
    """Choose the model's geometry and the output grid for a scan, and report what they imply.

    Args:
        source: The path from which the scan was read.
        scan: The scan, in its file's axis order.
        lr: Its volume without outliers, with the through-plane axis last.
        plane: The plane of the slices.
        model: The model that makes the prediction.
        config: The settings.
        options: The prediction flags.

    Raises:
        ScanError: If the model's grid would be too large, or the scan lies outside the `--like`
            grid.
    """
    wanted = choose_output_grid(scan.volume, lr, model, config, options)
    if wanted is not None:
        check_size(f"The result of {source}", wanted.voxels.shape, config.input)
        if options.like:
            _check_coverage(source, lr, options.like.path, wanted)
    thickness = None
    if model.acquisition:
        thickness = slice_thickness(source, scan, lr.spacing[2], options.thickness)
        log.info("Taking the %s slices of %s to be %.3g mm thick.", plane, source, thickness)
    geometry = choose_model_geometry(lr, wanted, model, config, thickness)
    check_size(f"The result of {source}", geometry.hr_shape, config.input)
    lr_axes = reorientation(scan.volume.axes, lr.axes)[:, 0].astype(int)  # of each axis of the file
    if not model.takes_any_geometry and geometry.degradation.ratio == model.factor:
        factor = " × ".join(map(str, np.take(model.factor, lr_axes)))
        ending = "" if wanted is None else ", before it is resampled to the wanted grid"
        log.info("%s is enlarged by %s, in %s slices%s.", source, factor, plane, ending)

    affine = lr.affine @ np.linalg.inv(geometry.lr_to_hr)
    output = wanted or empty_grid(geometry.hr_shape, affine).with_axis_code(scan.volume.axes)
    if options.makes_orthogonal and _is_sheared(output):
        output = wanted = orthogonal_grid(output, int(lr_axes.argmax()))
    is_default = not (options.like or options.spacing or config.data.spacing)
    _check_resolution(source, scan.volume, output, is_default=is_default)
    return GridPlan(geometry, affine, output, wanted is not None, _grid_for_header(source, output))


def _is_sheared(grid: Volume) -> bool:
    """Return whether a grid's axes are further from right angles than rounding would explain."""
    return bool(shear_displacement(grid) > _MAX_ROUNDING_SHEAR * grid.spacing.min())


def _check_resolution(source: Path, scan: Volume, result: Volume, *, is_default: bool) -> None:
    """Tell the user if a result is finer on no axis, or if its default grid discards resolution.

    Args:
        source: The scan's path.
        scan: The input volume, in its file's axis order.
        result: The result's grid.
        is_default: Whether the model chose that grid, and not the user.
    """
    spacing = result.with_axis_code(scan.axes).spacing
    coarser = spacing / scan.spacing
    sizes = describe_spacing(scan.spacing), describe_spacing(spacing)
    if coarser.min() * _SAME_SPACING > 1:
        log.warning(
            "%s has voxels of %s, and its result at %s is finer on no axis. Check the header's "
            "voxel size and units, or ask `srdbm predict` for a finer grid, as with "
            "--spacing %.3g.",
            *(source, *sizes, min(scan.spacing.min(), scan.spacing.max() / 2)),
        )
    elif is_default and coarser.max() > _SAME_SPACING:
        report = log.warning if coarser.max() >= _MUCH_COARSER else log.info
        report(
            "%s has voxels of %s, so the default grid of %s discards in-plane resolution. To keep "
            "it, run `srdbm predict` with --spacing %s.",
            *(source, *sizes, ",".join(f"{mm:.4g}" for mm in np.minimum(spacing, scan.spacing))),
        )


def _check_coverage(source: Path, lr: Volume, like: Path, result: Volume) -> None:
    """Report how much of a scan's anatomy the `--like` grid keeps.

    Args:
        source: The scan's path.
        lr: The input volume without outliers, with the through-plane axis last.
        like: The path of the reference image.
        result: The reference image's grid.

    Raises:
        ScanError: If the grid holds none of the anatomy.
    """
    anatomy, view = Volume(foreground(lr.voxels), lr.affine), field_of_view(result)
    kept = share_within(anatomy, view)
    if not kept and not masks_overlap(view, anatomy):
        cause = f"it lies outside the grid of {like}, which holds none of its anatomy"
        raise ScanError(source, cause, "Register the two, or use --spacing.")
    if kept >= _MIN_KEPT_SHARE:
        log.info("The grid of %s keeps %.0f%% of the anatomy.", like, 100 * kept)
    else:
        log.warning(
            "The grid of %s keeps only %.2g%% of the anatomy in %s. --like does not register the "
            "two images, so register them first, or use --spacing.",
            *(like, 100 * kept, source),
        )


def _grid_for_header(source: Path, output: Volume) -> Volume:
    """Return the output grid with exact right angles or, with a warning, with its real shear."""
    if not _is_sheared(output):
        return orthogonalised(output)
    log.warning(
        "%s gives a sheared result, whose voxels ITK-based tools misplace by up to %.1f mm. To "
        "resample it onto axes at right angles, use --orthogonal, or --like with an orthogonal "
        "image.",
        *(source, shear_displacement(output)),
    )
    return output
