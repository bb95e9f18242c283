"""Measuring and enforcing data consistency: that a result, downsampled again, matches its input."""

import math
from typing import NamedTuple

import numpy as np

from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.intensity import foreground
from srdbm_dist.imaging.normalisation import volume_window
from srdbm_dist.imaging.resampling import apply_matrices, filter_matrix

# The pseudo-inverse's cut-off on misaligned grids, relative to the largest singular value.
_MIN_SINGULAR_VALUE = 0.2
_MAX_CORRECTIONS = 16  # rounds of correcting a result that must not become negative
_NEGLIGIBLE_RESIDUAL = 1e-6  # as a fraction of the input's largest value
_MIN_FREE_SHARE = 0.02  # limits the correction of an LR voxel whose HR voxels are nearly all 0
_LOCAL_WINDOW = (3, 3, 1)  # voxels over which the local error is averaged, to suppress noise


class LocalError(NamedTuple):
    """The place where a result, downsampled again, differs most from its input.

    Attributes:
        error: The mean difference around that place, as a fraction of the intensity window.
        voxel: The place's voxel index in the LR volume.
    """

    error: float
    voxel: tuple[int, ...]


def consistency_error(hr: np.ndarray, lr: np.ndarray, geometry: Geometry) -> float:
    """Return how far a super-resolved volume, downsampled again, is from the input volume.

    Args:
        hr: The super-resolved volume.
        lr: The low-resolution input, in the same intensity units.
        geometry: The two grids, and the downsampling between them.

    Returns:
        The RMS difference over the foreground of `lr`, as a fraction of the width of its intensity
        window.
    """
    return foreground_rms(consistency_residual(hr, lr, geometry), lr)


def consistency_residual(hr: np.ndarray, lr: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Return a downsampled result minus its input, as a fraction of the input's intensity window.

    The arguments are those of `consistency_error`.
    """
    low, high = volume_window(lr)
    *in_plane, across = geometry.matrices()
    slices = apply_matrices(hr, [None, None, across])  # first, as it leaves the fewest voxels
    return (apply_matrices(slices, [*in_plane, None]) - lr) / (high - low)


def foreground_rms(residual: np.ndarray, lr: np.ndarray) -> float:
    """Return the root mean square of a residual over the foreground of the input volume."""
    values = residual[foreground(lr)]  # empty for a blank volume of a 4D scan
    return float(np.sqrt(np.mean(np.square(values), dtype=np.float64))) if len(values) else 0.0


def largest_local_error(residual: np.ndarray, geometry: Geometry) -> LocalError:
    """Find where a `consistency_residual` is largest, which a mean over the volume would hide."""
    # Where the result is coarser than the input, the detail that it must lack is averaged out too.
    axes = zip(_LOCAL_WINDOW, geometry.degradation.ratio, strict=True)
    sizes = [side if ratio >= 1 else math.ceil(3 / ratio) for side, ratio in axes]
    means = [
        filter_matrix(side, np.ones(min(size, side))) if size > 1 else None
        for size, side in zip(sizes, residual.shape, strict=True)
    ]
    local = np.abs(apply_matrices(residual, means).T)
    index = np.unravel_index(local.argmax(), local.shape)
    return LocalError(float(local[index]), tuple(map(int, index[::-1])))


def enforce_consistency(hr: np.ndarray, lr: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Return the volume nearest to a super-resolved one that downsamples to the input volume.

    The correction is the pseudo-inverse of the downsampling, applied to the residual. Along an axis
    whose grids are misaligned, the most strongly attenuated patterns are left uncorrected. If the
    input has no negative value, neither has the result. That takes priority over an exact match.

    Args:
        hr: The super-resolved volume.
        lr: The low-resolution input, in the same intensity units.
        geometry: The two grids, and the downsampling between them.
    """
    matrices = geometry.matrices()
    # If LR voxels do not cover whole HR voxels, downsampling can almost erase some patterns.
    # Restoring those patterns would amplify noise, so their singular values are cut off.
    is_aligned = [
        2 * origin + 1 == ratio and not ratio % 1
        for origin, ratio in zip(geometry.origin, geometry.degradation.ratio, strict=True)
    ]
    inverses = list(map(np.linalg.pinv, matrices, np.where(is_aligned, 1e-15, _MIN_SINGULAR_VALUE)))
    inverses = [np.where(np.abs(inverse) < 1e-10, 0, inverse) for inverse in inverses]
    hr = hr + apply_matrices(lr - apply_matrices(hr, matrices), inverses)
    if lr.min() < 0 or hr.min() >= 0:
        return hr
    return _correct_after_clipping(hr.clip(min=0), lr, matrices, inverses)


def _correct_after_clipping(
    hr: np.ndarray, lr: np.ndarray, matrices: list[np.ndarray], inverses: list[np.ndarray]
) -> np.ndarray:
    """Bring a result that was clipped at 0 back towards its input, without making it negative.

    Clipping adds intensity, which is taken back from the voxels that are still above 0.

    Args:
        hr: The clipped result.
        lr: The low-resolution input.
        matrices: The downsampling matrix of each axis.
        inverses: The pseudo-inverse of each matrix.
    """
    residual = lr - apply_matrices(hr, matrices)
    for _ in range(_MAX_CORRECTIONS):
        if np.abs(residual).max() <= _NEGLIGIBLE_RESIDUAL * lr.max():
            break
        is_free = hr > 0
        free_share = apply_matrices(is_free, matrices).clip(_MIN_FREE_SHARE, 1)
        for step in (residual / free_share, residual):  # the longer step is exact for a box kernel
            trial = (hr + is_free * apply_matrices(step, inverses)).clip(min=0)
            remaining = lr - apply_matrices(trial, matrices)
            if np.linalg.norm(remaining) < np.linalg.norm(residual):
                hr, residual = trial, remaining
                break
        else:
            break
    return hr
