"""Whether a result, degraded again, gives the scan that was measured."""

import numpy as np

from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.intensity import Window, foreground
from srdbm_dist.imaging.resampling import apply_matrices

_WEAKEST = 0.2  # pattern that is restored, as a share of the strongest


def disagreement(hr: np.ndarray, lr: np.ndarray, geometry: Geometry) -> float:
    """The RMS difference over the LR foreground, as a share of the LR window."""
    difference = (apply_matrices(hr, geometry.matrices()) - lr)[foreground(lr)]
    low, high = Window.of(lr)
    return float(np.sqrt(np.mean(np.square(difference), dtype=np.float64)) / (high - low))


def made_consistent(hr: np.ndarray, lr: np.ndarray, geometry: Geometry) -> np.ndarray:
    """The volume nearest to `hr` that degrades to `lr`."""
    matrices = geometry.matrices()
    # Grids that are out of step can all but hide a pattern, and restoring that would magnify noise.
    is_in_step = [
        2 * at + 1 == r and not r % 1
        for at, r in zip(geometry.origin, geometry.degradation.ratio, strict=True)
    ]
    inverses = list(map(np.linalg.pinv, matrices, np.where(is_in_step, 1e-15, _WEAKEST)))
    inverses = [np.where(np.abs(inverse) < 1e-10, 0, inverse) for inverse in inverses]
    return hr + apply_matrices(lr - apply_matrices(hr, matrices), inverses)
