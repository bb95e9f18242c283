"""PSNR, SSIM and GMSD of one slice on [0, 1]."""

import numpy as np
from scipy import ndimage

# Identical slices score this many decibels rather than infinity, which would ruin every mean.
BEST_PSNR = 100
SSIM_WINDOW = 11


def psnr(truth: np.ndarray, guess: np.ndarray) -> float:
    squared_error = np.mean(np.square(truth - guess), dtype=np.float64)
    return float(-10 * np.log10(max(squared_error, 10 ** (-BEST_PSNR / 10))))


def ssim(truth: np.ndarray, guess: np.ndarray) -> float:
    """Wang et al. 2004: an 11×11 Gaussian window of σ 1.5, where it fits whole."""
    x, y = truth.astype(np.float64), guess.astype(np.float64)
    moments = np.stack([x, y, x * x + y * y, x * y])
    local = ndimage.gaussian_filter(moments, 1.5, radius=5, axes=(1, 2))[:, 5:-5, 5:-5]
    mean_x, mean_y, squares, products = local
    joint, separate = mean_x * mean_y, mean_x**2 + mean_y**2
    luminance = (2 * joint + 1e-4) / (separate + 1e-4)
    structure = (2 * (products - joint) + 9e-4) / (squares - separate + 9e-4)
    return float(np.mean(luminance * structure))


def gmsd(truth: np.ndarray, guess: np.ndarray) -> float:
    """Xue et al. 2014: the spread of gradient similarity at half resolution."""
    g, h = _gradient_magnitude(truth), _gradient_magnitude(guess)
    stabiliser = 170 / 255**2
    return float(np.std((2 * g * h + stabiliser) / (g**2 + h**2 + stabiliser)))


def _gradient_magnitude(image: np.ndarray) -> np.ndarray:
    even = np.pad(image.astype(np.float64), [(0, side % 2) for side in image.shape])
    half = (even[::2, ::2] + even[1::2, ::2] + even[::2, 1::2] + even[1::2, 1::2]) / 4
    return np.hypot(*(ndimage.prewitt(half, axis, mode="constant") / 3 for axis in (0, 1)))
