"""The PSNR, SSIM and GMSD between a true and a restored 2D slice, with intensities on [0, 1]."""

import numpy as np
from scipy import ndimage

# Identical slices score this many decibels rather than infinity, which would ruin every mean.
MAX_PSNR = 100
SSIM_WINDOW = 11


def psnr(truth: np.ndarray, result: np.ndarray) -> float:
    """Return the peak signal-to-noise ratio of two images on [0, 1], in dB and capped at 100."""
    squared_error = np.mean(np.square(truth - result), dtype=np.float64)
    return float(-10 * np.log10(max(squared_error, 10 ** (-MAX_PSNR / 10))))


def ssim(truth: np.ndarray, result: np.ndarray) -> float:
    """Return the mean structural similarity (SSIM) of two 2D slices on [0, 1]; 1 is best.

    This follows Wang et al. 2004, with an 11×11 Gaussian window of σ 1.5. Only the positions where
    the whole window fits are averaged, so each side needs at least 11 pixels.
    """
    return float(np.mean(ssim_map(truth, result)[5:-5, 5:-5]))


def ssim_map(truth: np.ndarray, result: np.ndarray) -> np.ndarray:
    """Return the SSIM at each pixel of two 2D slices, which are mirrored at their edges."""
    x, y = truth.astype(np.float64), result.astype(np.float64)
    moments = np.stack([x, y, x * x + y * y, x * y])
    local = ndimage.gaussian_filter(moments, 1.5, radius=5, axes=(1, 2))
    mean_x, mean_y, squares, products = local
    joint, separate = mean_x * mean_y, mean_x**2 + mean_y**2
    luminance = (2 * joint + 1e-4) / (separate + 1e-4)
    structure = (2 * (products - joint) + 9e-4) / (squares - separate + 9e-4)
    return np.asarray(luminance * structure)


def gmsd(truth: np.ndarray, result: np.ndarray) -> float:
    """Return the gradient magnitude similarity deviation (GMSD) of two 2D slices on [0, 1].

    This follows Xue et al. 2014: the standard deviation of the gradients' similarity at half
    resolution. Lower is better, and identical slices score 0.
    """
    g, h = _gradient_magnitude(truth), _gradient_magnitude(result)
    stabiliser = 170 / 255**2
    return float(np.std((2 * g * h + stabiliser) / (g**2 + h**2 + stabiliser)))


def _gradient_magnitude(image: np.ndarray) -> np.ndarray:
    """Return the magnitude of an image's Prewitt gradient, after 2×2 average pooling."""
    even = np.pad(image.astype(np.float64), [(0, side % 2) for side in image.shape])
    half = (even[::2, ::2] + even[1::2, ::2] + even[::2, 1::2] + even[1::2, 1::2]) / 4
    return np.hypot(*(ndimage.prewitt(half, axis, mode="constant") / 3 for axis in (0, 1)))
