"""Whether an uncertainty map is honest, and whether it says more than the edges do."""

import numpy as np
from scipy import ndimage, stats

from srdbm_dist.evaluation.averages import Row
from srdbm_dist.inference.base import Restoration

MOST_RANKED_VOXELS = 300_000


def score_uncertainty(
    restored: Restoration, hr: np.ndarray, mask: np.ndarray, spacing: tuple[float, ...]
) -> Row:
    """Over the foreground, in the scanner's units and without clipping."""
    assert restored.interval is not None
    (box,) = ndimage.find_objects(mask.astype(np.uint8))
    inside = mask[box]
    error = np.abs(restored.voxels[box][inside] - hr[box][inside])
    interval = restored.interval[box][inside]
    slopes = np.gradient(restored.voxels, *spacing)
    gradient = np.sqrt(sum(np.square(slope[box][inside]) for slope in slopes))
    some = slice(None, None, len(error) // MOST_RANKED_VOXELS + 1)

    def correlation(values: np.ndarray) -> float | None:
        is_constant = np.ptp(values[some]) == 0 or np.ptp(error[some]) == 0
        return None if is_constant else float(stats.spearmanr(values[some], error[some]).statistic)

    return {
        "coverage": float(np.mean(error <= interval)),
        "rank_correlation": correlation(interval),
        "gradient_rank_correlation": correlation(gradient),
    }
