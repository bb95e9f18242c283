"""Scores for a model's uncertainty map: its calibration, and how well it predicts the error."""

import numpy as np
from scipy import ndimage, stats

from srdbm_dist.evaluation.averages import Row
from srdbm_dist.inference.base import Restoration

MAX_RANKED_VOXELS = 300_000


def score_uncertainty(
    restored: Restoration, hr: np.ndarray, mask: np.ndarray, spacing: tuple[float, ...]
) -> Row:
    """Measure how often uncertainty intervals cover the truth, and how well they rank the errors.

    Only foreground voxels count, in the scanner's units and without clipping.

    Args:
        restored: The restored volume, with the half-width of each voxel's interval.
        hr: The true volume, of the same shape.
        mask: The boolean foreground, of the same shape.
        spacing: The voxel size along each axis, in mm.

    Returns:
        "coverage", the fraction of voxels whose error is within their interval; "rank_correlation",
        Spearman's correlation of the interval with the absolute error; and
        "gradient_rank_correlation", the same for the result's gradient magnitude, which shows
        whether the map says more than the edges do. A correlation with a constant is None.
    """
    assert restored.interval is not None
    (box,) = ndimage.find_objects(mask.astype(np.uint8))
    inside = mask[box]
    error = np.abs(restored.voxels[box][inside] - hr[box][inside])
    interval = restored.interval[box][inside]
    slopes = np.gradient(restored.voxels, *spacing)
    gradient = np.sqrt(sum(np.square(slope[box][inside]) for slope in slopes))
    subsample = slice(None, None, len(error) // MAX_RANKED_VOXELS + 1)

    def correlation(values: np.ndarray) -> float | None:
        is_constant = np.ptp(values[subsample]) == 0 or np.ptp(error[subsample]) == 0
        return (
            None
            if is_constant
            else float(stats.spearmanr(values[subsample], error[subsample]).statistic)
        )

    return {
        "coverage": float(np.mean(error <= interval)),
        "rank_correlation": correlation(interval),
        "gradient_rank_correlation": correlation(gradient),
    }
