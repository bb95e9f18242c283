"""Preparing a low-resolution (LR) volume as a network's input, in training and prediction alike.

A model that predicts one high-resolution (HR) slice at a time sees the nearest LR slice with its
neighbours. The any-spacing model sees the acquired slices resampled in-plane to the output's pixel
size, and an estimate of their noise level.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.regions import nonzero_box
from srdbm_dist.imaging.resampling import antialiasing_matrix, apply_matrices, cubic_weights

# How many LR slices a slice model sees on each side of the central one.
NEIGHBOURS = 3
# The median absolute value of unit Gaussian noise after the filter in `estimate_noise_level`.
FILTERED_NOISE_MEDIAN = 0.6745 * 6
# On the networks' scale. Darker voxels are air, and are left out of the noise estimate.
MIN_TISSUE_INTENSITY = -0.6


def lr_context(lr_slices: np.ndarray, index: int) -> np.ndarray:
    """Return one LR slice stacked with its three neighbours on each side, as a slice model's input.

    Args:
        lr_slices: The LR volume, with its slices along the first axis.
        index: The central slice. Beyond either end of the volume, the end slice repeats.

    Returns:
        The seven slices, along the first axis.
    """
    return lr_slices.take(index + np.arange(-NEIGHBOURS, NEIGHBOURS + 1), axis=0, mode="clip")


def slice_geometry(volume: Geometry, hr_index: int) -> Geometry:
    """Return the geometry of one HR slice and of the stack of LR slices that it is predicted from.

    Args:
        volume: The geometry of the whole volume, which must have whole-number factors.
        hr_index: The HR slice's index along the through-plane axis.
    """
    lr_index = hr_index // volume.degradation.factor[2]
    lr, hr = (
        [slice(0, side) for side in shape[:2]] for shape in (volume.lr_shape, volume.hr_shape)
    )
    context = slice(lr_index - NEIGHBOURS, lr_index + NEIGHBOURS + 1)
    return volume.part((*lr, context), (*hr, slice(hr_index, hr_index + 1)))


def resample_in_plane(lr: np.ndarray, geometry: Geometry) -> tuple[np.ndarray, Geometry]:
    """Resample an LR volume in-plane to the HR pixel size, keeping its acquired slices.

    Only if the slices are closer together than the output's are they resampled to its spacing too.

    Args:
        lr: The LR volume, with the through-plane axis last.
        geometry: The LR and HR grids.

    Returns:
        The resampled volume and its geometry. The in-plane ratios are 1, and the kernel widths
        still record how coarse the original pixels were.
    """
    matrices, geometry = plan_in_plane_resampling(geometry)
    low = lr.min()  # subtracted first, so that rounding leaves the background's value unchanged
    return apply_matrices(lr - low, matrices) + low, geometry


def plan_in_plane_resampling(geometry: Geometry) -> tuple[list[np.ndarray | None], Geometry]:
    """Return the matrices of `resample_in_plane`, and the geometry of its result.

    An axis that stays as it is has None in place of a matrix.
    """
    degradation, positions = geometry.degradation, geometry.positions()
    keeps_slices = degradation.ratio[2] >= 1
    if keeps_slices:
        positions[2] = np.arange(geometry.lr_shape[2])
    # Cubic convolution is used because a spline's ringing would reach far into masked background.
    matrices = [
        None
        if times >= 1 and np.array_equal(along, np.arange(side))
        else cubic_weights(along, side) @ antialiasing_matrix(side, 1 / times)
        for along, side, times in zip(positions, geometry.lr_shape, degradation.ratio, strict=True)
    ]
    width = tuple(max(1, axis_width) for axis_width in degradation.width)
    return matrices, replace(
        geometry,
        degradation=Degradation((1, 1, max(1, degradation.ratio[2])), width, degradation.kernel),
        lr_shape=tuple(map(len, positions)),
        origin=(0, 0, geometry.origin[2] if keeps_slices else 0),
    )


def estimate_noise_level(
    lr: np.ndarray, widths: Sequence[float] = (1, 1), above: float | None = None
) -> float:
    """Estimate the standard deviation of a volume's noise, from second differences within slices.

    This is Immerkær's filter (1996) with a median, over the voxels that are brighter than the
    air. Fine anatomy raises the estimate a little.

    Args:
        lr: The volume, with the through-plane axis last.
        widths: The size of the acquired pixels along the first two axes, in voxels of `lr`. The
            volume is subsampled by these steps, since interpolated pixels share their noise.
        above: The intensity up to which voxels count as air. The default is the volume's mean.

    Returns:
        The estimate in the volume's units, or 0 if no voxel is bright enough.
    """
    x, y = (max(1, round(width)) for width in widths[:2])
    pixels = lr[::x, ::y]
    is_tissue = pixels[1:-1, 1:-1] > (lr.mean() if above is None else above)
    if (box := nonzero_box(is_tissue)) is None:
        return 0.0
    rows, columns = (slice(part.start, part.stop + 2) for part in box[:2])
    detail = np.diff(np.diff(pixels[rows, columns, box[2]], 2, axis=0), 2, axis=1)
    return float(np.median(np.abs(detail.T[is_tissue[box].T]))) / FILTERED_NOISE_MEDIAN


def with_noise_level(lr: np.ndarray, geometry: Geometry, above: float | None = None) -> Geometry:
    """Return a copy of a geometry that records the `estimate_noise_level` of an LR volume."""
    degradation = geometry.degradation
    return replace(
        geometry,
        degradation=degradation._replace(noise=estimate_noise_level(lr, degradation.width, above)),
    )
