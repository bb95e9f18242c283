"""Finding and removing a difference in brightness between a scan's odd and even slices.

An interleaved sequence acquires the odd and the even slices one after the other. Saturation or
motion can then make one set brighter, which shows as stripes across the slices.
"""

import numpy as np

from srdbm_dist.imaging.intensity import Window

# Five slices' weights, which give their local mean. With alternating signs, they give the stripes.
_WEIGHTS = np.array([1, 4, 6, 4, 1], np.float32) / 16
_MIN_ESTIMATES = 4
_MIN_ENERGY = 0.05  # a slice with less than this share of the brightest slice's energy is left out
_MIN_STANDARD_ERRORS = 3
# A smaller difference is invisible, and a larger one is not an artefact of interleaving.
_MIN_DIFFERENCE, _MAX_DIFFERENCE = 0.005, 0.3
_MAD_TO_STANDARD_ERROR = 1.4826 * 1.2533  # of a median, before dividing by the root of the count


def estimate_stripes(slices: np.ndarray) -> float:
    """Estimate how much brighter a scan's odd slices are than its even slices.

    In each slice, the part of the image that alternates from slice to slice is regressed on the
    local mean. Anatomy gives slopes that vary among the slices, while interleaving gives all the
    same slope.

    Args:
        slices: The scan without outliers, with the through-plane axis last.

    Returns:
        The difference as a fraction of the mean brightness. It is 0 unless the slices agree on it.
    """
    if slices.shape[2] < len(_WEIGHTS) + _MIN_ESTIMATES:
        return 0
    pixels = (slices[::2, ::2] - _black_level(slices)).reshape(-1, slices.shape[2]).astype(float)
    neighbours = np.lib.stride_tricks.sliding_window_view(pixels, len(_WEIGHTS), axis=1)
    means, alternating = neighbours @ _WEIGHTS, neighbours @ (_WEIGHTS * [1, -1, 1, -1, 1])
    energies = np.square(means).sum(0)
    is_filled = energies > _MIN_ENERGY * energies.max()
    slopes = (means * alternating).sum(0) / np.where(is_filled, energies, 1)
    slopes[::2] *= -1
    # Anatomy has the same small slope in most slices, which cancels between adjacent ones.
    estimates = (slopes[:-1] + slopes[1:])[is_filled[:-1] & is_filled[1:]]
    if len(estimates) < _MIN_ESTIMATES:
        return 0
    difference = float(np.median(estimates))
    spread = np.median(np.abs(estimates - difference))
    # Adjacent estimates share most of their slices, so only about a third are independent.
    standard_error = _MAD_TO_STANDARD_ERROR * spread / np.sqrt(len(estimates) / 3)
    least = max(_MIN_DIFFERENCE, _MIN_STANDARD_ERRORS * standard_error)
    return difference if least < abs(difference) < _MAX_DIFFERENCE else 0


def remove_stripes(slices: np.ndarray) -> np.ndarray:
    """Return a scan whose odd and even slices both have the mean of their two brightnesses.

    The scan itself is returned if `estimate_stripes` finds no difference.
    """
    if not (difference := estimate_stripes(slices)):
        return slices
    gains = 1 + np.resize(np.array([-0.5, 0.5], np.float32), slices.shape[2]) * difference
    black = _black_level(slices)
    return (slices - black) / gains + black


def _black_level(slices: np.ndarray) -> float:
    """Return the intensity of no signal: 0, or the background's if that is negative."""
    return min(0.0, Window.of(slices[::2, ::2]).low)
