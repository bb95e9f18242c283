"""Whether a result, degraded again, gives the scan that was measured."""

from collections.abc import Sequence

import numpy as np

from srdbm_dist.config.schema import Kernel
from srdbm_dist.scans.degradation import degradation_matrix
from srdbm_dist.scans.intensity import Window, foreground
from srdbm_dist.scans.resampling import apply_matrices


def _matrices(hr: np.ndarray, factor: Sequence[int], kernel: Kernel) -> list[np.ndarray]:
    return [degradation_matrix(n, times, kernel) for n, times in zip(hr.shape, factor, strict=True)]


def disagreement(hr: np.ndarray, lr: np.ndarray, factor: Sequence[int], kernel: Kernel) -> float:
    """The RMS difference over the LR foreground, as a share of the LR window."""
    difference = (apply_matrices(hr, _matrices(hr, factor, kernel)) - lr)[foreground(lr)]
    low, high = Window.of(lr)
    return float(np.sqrt(np.mean(np.square(difference), dtype=np.float64)) / (high - low))


def made_consistent(
    hr: np.ndarray, lr: np.ndarray, factor: Sequence[int], kernel: Kernel
) -> np.ndarray:
    """The volume nearest to `hr` that degrades to `lr`."""
    matrices = _matrices(hr, factor, kernel)
    inverses = [np.linalg.pinv(matrix) for matrix in matrices]
    inverses = [np.where(np.abs(inverse) < 1e-10, 0, inverse) for inverse in inverses]
    return hr + apply_matrices(lr - apply_matrices(hr, matrices), inverses)
