"""Checking a model on one scan: finding its slices, choosing the grids, and running the model."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from srdbm_dist.config.sections import Plane
from srdbm_dist.errors import NotFinite, OutOfMemory, UserError
from srdbm_dist.imaging import slice_merging
from srdbm_dist.imaging.geometry import (
    PLANE_AXES,
    THICK_SLICE_RATIO,
    Volume,
    describe_spacing,
    empty_grid,
)
from srdbm_dist.imaging.intensity import keep_non_negative
from srdbm_dist.imaging.outliers import SeparatedOutliers
from srdbm_dist.imaging.resampling import grid_at_spacing, resample_to_spacing
from srdbm_dist.inference import domain_warnings, input_warnings
from srdbm_dist.inference.grid_plan import GridPlan
from srdbm_dist.inference.output_grid import choose_model_geometry, choose_output_grid
from srdbm_dist.inference.predictor import Predictor
from srdbm_dist.io.scan import Scan, ScanError, check_size
from srdbm_dist.io.slice_metadata import slice_thickness
from srdbm_dist.utils.console import log

_SAME_PIXEL = 1.05  # pixels within this ratio of the output's are not resampled
_FEW_SLICES = 10
_ROUNDING = 1.01  # allows for the rounding of a header's spacing


@dataclass(frozen=True)
class CheckPlan:
    """Everything about one scan's check that is settled before the model runs.

    Attributes:
        source: The path from which the scan was read.
        plane: The plane of the acquired slices.
        acquired: The slices to compare with, without outliers, at the pixel size of the check, and
            with the through-plane axis last.
        thickness: The thickness of those slices, in mm.
        merged_affine: The affine of the merged slices, in the axis order of `acquired`.
        model_plane: The plane in which the model takes the merged slices.
        grids: The grids on which the model works, and on which its result is averaged.
        warnings: The doubts about the scan and about what its check can show, as whole sentences.
    """

    source: Path
    plane: Plane
    acquired: Volume
    thickness: float
    merged_affine: np.ndarray
    model_plane: Plane
    grids: GridPlan
    warnings: list[str]


def plan_check(predictor: Predictor, source: Path, scan: Scan) -> CheckPlan:
    """Find a scan's slices, and choose the grids of its check, without running the model.

    Raises:
        ScanError: If the scan is 4D, has too few slices or no tissue to score, or is too large.
        UserError: If the model does not enlarge across the slices.
    """
    model, config = predictor.model, predictor.config
    if scan.later_volumes:
        cause = f"it is 4D, with {len(scan.all_voxels)} volumes"
        raise ScanError(source, cause, "selfcheck takes one. Choose it with input.volume=N.")
    with _collect_warnings() as warnings:
        plane = _find_slice_plane(predictor, source, scan)
        volume = scan.volume.in_plane(plane)
        thickness = slice_thickness(source, scan, volume.spacing[2], predictor.options.thickness)
    if (count := volume.voxels.shape[2]) < slice_merging.MIN_SLICES:
        cause = f"it has only {count} {plane} {'slice' if count == 1 else 'slices'}"
        raise ScanError(source, cause, f"Give a scan of at least {slice_merging.MIN_SLICES}.")
    # Outliers bypass the model, and one hot voxel would outweigh the errors of all the others.
    outliers = SeparatedOutliers.of(volume.voxels)
    ordinary = Volume(outliers.ordinary, volume.affine)
    voxel = _output_voxel(predictor, scan, ordinary)
    acquired = _slices_to_compare(ordinary, voxel)
    window = slice_merging.scoring_window(acquired.voxels)
    if not slice_merging.scored_voxels(acquired.voxels, window).any():
        cause = f"it has no tissue between its first two and last two {plane} slices"
        raise ScanError(source, cause, "Check the scan, or set data.plane.")

    merged = grid_at_spacing(acquired, acquired.spacing * [1, 1, 2])
    model_plane = domain_warnings.choose_plane(merged, model, config, plane)
    grids = _plan_grids(predictor, acquired, merged.in_plane(model_plane), thickness, voxel)
    check_size(f"The result of {source}", grids.geometry.hr_shape, config.input)

    doubts = input_warnings.image_kind_warnings(source, scan, volume)
    doubts += input_warnings.header_warnings(scan)
    if outliers.is_extreme:
        doubts.append("has extreme values, which are replaced by ordinary ones for this check.")
    doubts += _slice_warnings(volume, plane)
    if model.card:
        doubts += _range_warnings(predictor, float(merged.spacing[2]), voxel, grids)
        doubts += domain_warnings.appearance_warnings(ordinary.voxels, model.card.domain)
    warnings += [f"{source}: {note}." for note in scan.notes]
    warnings += [f"{source} {doubt}" for doubt in doubts]
    return CheckPlan(
        source, plane, acquired, float(thickness), merged.affine, model_plane, grids, warnings
    )


def run_check(predictor: Predictor, plan: CheckPlan) -> slice_merging.SliceComparison:
    """Restore a planned scan's merged slices with the model, and compare with the acquired ones.

    Raises:
        ScanError: If memory runs out, or the model's result is not finite.
    """

    def restore(merged: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        lr = Volume(merged, plan.merged_affine).in_plane(plan.model_plane)
        result = plan.grids.place_result(predictor.restore(lr.voxels, plan.grids.geometry))
        if not np.isfinite(result.voxels).all():
            raise NotFinite("Its result overflows. Check that the training did not diverge.")
        return result.voxels, result.interval

    relative_thickness = plan.thickness / plan.acquired.spacing[2]
    try:
        return slice_merging.compare_with_acquired(
            plan.acquired.voxels, restore, relative_thickness
        )
    except (NotFinite, OutOfMemory) as error:
        raise ScanError(plan.source, "the model failed on it", str(error)) from error


@contextmanager
def _collect_warnings() -> Iterator[list[str]]:
    """Collect the warnings that are logged in a `with` block, in place of showing them."""
    warnings: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if is_warning := record.levelno >= logging.WARNING:
            warnings.append(record.getMessage())
        return not is_warning

    log.addFilter(collect)
    try:
        yield warnings
    finally:
        log.removeFilter(collect)


def _find_slice_plane(predictor: Predictor, source: Path, scan: Scan) -> Plane:
    """Return the plane of the acquired slices, from the settings, the metadata or the spacing."""
    if (plane := predictor.config.data.plane) != "auto":
        return plane
    coarse = scan.volume.spacing.max() / domain_warnings.SPACING_TOLERANCE
    return input_warnings.stated_plane(source, scan) or next(
        plane for plane in PLANE_AXES if scan.volume.in_plane(plane).spacing[2] >= coarse
    )


def _output_voxel(predictor: Predictor, scan: Scan, volume: Volume) -> np.ndarray | None:
    """Return the voxel size that `predict` would give a scan, or None if a factor enlarges it.

    The size is in mm, in the axis order of `volume`.
    """
    model, config = predictor.model, predictor.config
    if not model.takes_any_geometry:
        return None
    if grid := choose_output_grid(scan.volume, volume, model, config, predictor.options):
        return grid.with_axis_code(volume.axes).spacing
    if model.card is None and "factor" not in config.data.model_fields_set:
        return np.full(3, volume.spacing.min())  # an interpolation has no factor of its own
    return None


def _slices_to_compare(volume: Volume, voxel: np.ndarray | None) -> Volume:
    """Return an even number of a scan's slices, with pixels no finer than the output's."""
    even = Volume(volume.voxels[:, :, : volume.voxels.shape[2] // 2 * 2], volume.affine)
    if voxel is None:
        return even
    is_finer = (voxel > _SAME_PIXEL * even.spacing) & [True, True, False]
    if not is_finer.any():
        return even
    resampled = resample_to_spacing(even, np.where(is_finer, voxel, even.spacing).tolist())
    return Volume(keep_non_negative(resampled.voxels, even.voxels), resampled.affine)


def _plan_grids(
    predictor: Predictor, acquired: Volume, lr: Volume, thickness: float, voxel: np.ndarray | None
) -> GridPlan:
    """Choose the fine grid on which the model restores the merged slices.

    Args:
        predictor: The loaded model with its settings.
        acquired: The acquired slices, whose axis order the fine grid takes.
        lr: The grid of the merged slices, in the axis order in which the model takes them.
        thickness: The thickness of an acquired slice, in mm.
        voxel: The wanted voxel size in mm, or None to enlarge by a factor.

    Raises:
        UserError: If the grid is not finer than the merged slices.
    """
    model, spacing = predictor.model, acquired.spacing
    wanted = None
    if voxel is not None:  # a whole number of fine slices fills each acquired one
        parts = max(1, round(spacing[2] / voxel[2]))
        wanted = grid_at_spacing(acquired, (spacing / [1, 1, parts]).tolist())
    width = slice_merging.merged_thickness(thickness, spacing[2]) if model.acquisition else None
    geometry = choose_model_geometry(lr, wanted, model, predictor.config, width)
    affine = lr.affine @ np.linalg.inv(geometry.lr_to_hr)
    fine = wanted or empty_grid(geometry.hr_shape, affine).with_axis_code(acquired.axes)
    if fine.voxels.shape[2] < acquired.voxels.shape[2]:
        raise UserError(
            f"{predictor.label} enlarges by {list(geometry.degradation.factor)}, so it makes no "
            "new slices, and selfcheck cannot test it. Give a model, or a data.factor, that does."
        )
    return GridPlan(geometry, affine, fine, wanted is not None, fine)


def _slice_warnings(volume: Volume, plane: Plane) -> list[str]:
    """Return warnings if a scan's slices are not thick, or are too few for a steady figure."""
    warnings, spacing, count = [], volume.spacing, volume.voxels.shape[2]
    if spacing[2] * _ROUNDING < THICK_SLICE_RATIO * spacing[:2].max():
        warnings.append(
            f"has no thick {plane} slices: its voxels are {describe_spacing(spacing)}. The check "
            f"shows only how well {2 * spacing[2]:.3g} mm slices are restored to "
            f"{spacing[2]:.3g} mm. To check another plane, set data.plane."
        )
    if count < _FEW_SLICES:
        warnings.append(
            f"has only {count} slices, of which {count // 2 * 2 - 4} are scored, so its gain is a "
            "rough figure."
        )
    return warnings


def _range_warnings(
    predictor: Predictor, spacing: float, voxel: np.ndarray | None, grids: GridPlan
) -> list[str]:
    """Return warnings if the merged slices, `spacing` mm apart, are outside the training range."""
    assert predictor.model.card
    domain = predictor.model.card.domain
    if domain.acquisition:  # whose limit is a multiple of the output's voxel size
        side = grids.output.spacing[2] if voxel is None else voxel[2]
        limit, tolerance = domain.acquisition.max_spacing * side, _ROUNDING
    else:
        limit, tolerance = domain.largest_spacing[2], domain_warnings.SPACING_TOLERANCE
    if spacing <= tolerance * limit:
        others = domain_warnings.geometry_warnings(grids.geometry, domain)
        return [f"(once its slices are merged) {warning}" for warning in others]
    return [
        f"has merged slices {spacing:.3g} mm apart, which is beyond the model's training range of "
        f"up to {limit:.3g} mm. The gain may understate what the model does for the scan's own "
        f"{spacing / 2:.3g} mm slices."
    ]
