"""Whether a result, degraded again, gives the scan that was measured."""

import numpy as np

from srdbm_dist.scans.degradation import Geometry
from srdbm_dist.scans.intensity import Window, foreground
from srdbm_dist.scans.resampling import apply_matrices


def disagreement(hr: np.ndarray, lr: np.ndarray, geometry: Geometry) -> float:
    """The RMS difference over the LR foreground, as a share of the LR window."""
    difference = (apply_matrices(hr, geometry.matrices()) - lr)[foreground(lr)]
    low, high = Window.of(lr)
    return float(np.sqrt(np.mean(np.square(difference), dtype=np.float64)) / (high - low))


def made_consistent(hr: np.ndarray, lr: np.ndarray, geometry: Geometry) -> np.ndarray:
    """The volume nearest to `hr` that degrades to `lr`."""
    matrices = geometry.matrices()
    inverses = [np.linalg.pinv(matrix) for matrix in matrices]
    inverses = [np.where(np.abs(inverse) < 1e-10, 0, inverse) for inverse in inverses]
    return hr + apply_matrices(lr - apply_matrices(hr, matrices), inverses)
