"""Measuring and enforcing data consistency: that a result, downsampled again, matches its input."""

import numpy as np

from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.intensity import Window, foreground
from srdbm_dist.imaging.resampling import apply_matrices

# The pseudo-inverse's cut-off on misaligned grids, relative to the largest singular value.
_MIN_SINGULAR_VALUE = 0.2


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
    difference = (apply_matrices(hr, geometry.matrices()) - lr)[foreground(lr)]
    low, high = Window.of(lr)
    return float(np.sqrt(np.mean(np.square(difference), dtype=np.float64)) / (high - low))


def enforce_consistency(hr: np.ndarray, lr: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Return the volume nearest to a super-resolved one that downsamples to the input volume.

    The correction is the pseudo-inverse of the downsampling, applied to the residual. Along an axis
    whose grids are misaligned, the most strongly attenuated patterns are left uncorrected.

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
    return hr + apply_matrices(lr - apply_matrices(hr, matrices), inverses)
