"""Making a scan look like one of another contrast or coil, or like a head that was not stripped.

Images here are 0 in masked background, and about 1 in the brightest tissue.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import ndimage

from srdbm_dist.config.sections import AcquisitionConfig
from srdbm_dist.imaging.resampling import apply_matrices

_LEVELS, _BRIGHTEST = 2048, 1.6
_TISSUE_LEVELS = (0, 0.25, 0.55, 0.85, 1.1, _BRIGHTEST)  # about CSF, grey and white matter in T1w
_GRAIN_SHARE = 0.4
_BIAS_VOXELS = 60  # between a field's independent values


def disguised(
    image: np.ndarray, config: AcquisitionConfig, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """The new image, and whether its background is to stay free of noise."""
    is_tissue = image > 1e-3
    if rng.random() < config.contrast_share:
        image = _through(image, _TISSUE_LEVELS, _contrast(rng)) * is_tissue
    if rng.random() < config.lesion_share:
        image = _with_lesions(image, rng) * is_tissue
    is_head = rng.random() < config.head_share
    if is_head:
        image = image * np.float32(rng.uniform(0.5, 1))  # fat sets a head's window
        image = np.where(is_tissue, image, _surroundings(image, is_tissue, rng))
    field = _smooth_noise(image.shape, _BIAS_VOXELS, rng) * np.float32(rng.uniform(0, config.bias))
    image, is_masked = image * np.exp(field), not is_head and rng.random() < 0.75
    if config.max_grain and rng.random() < (0.8 if is_head else _GRAIN_SHARE):
        image = _with_grain(image, rng.uniform(0, config.max_grain), rng)
        image = image * is_tissue if is_masked else image
    return image, is_masked


def _contrast(rng: np.random.Generator) -> np.ndarray:
    """A brightness for each tissue level: rising, falling as in T2w, or in any order."""
    values = rng.uniform(0.05, 1, len(_TISSUE_LEVELS))
    order = rng.integers(4)
    if order < 2:
        values = np.sort(values)[:: 1 - 2 * order]
    elif order == 2:  # dark fluid beside bright grey matter, as in FLAIR
        values[:4] = 0, rng.uniform(0.1, 0.4), rng.uniform(0.8, 1), rng.uniform(0.55, 0.85)
    return values / values[1:-1].max()


def _with_lesions(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Ragged patches of one brightness, from specks to confluent ones."""
    size = rng.uniform(2.5, 8)
    field = _smooth_noise(image.shape, size, rng) + 0.3 * _smooth_noise(image.shape, 2, rng)
    inside = ((field - rng.uniform(0.8, 1.4)) * (size / rng.uniform(1, 3))).clip(0, 1)
    return image + inside * (rng.uniform(0.05, 1.3) - image)


def _with_grain(image: np.ndarray, sigma: float, rng: np.random.Generator) -> np.ndarray:
    """A fine scan's own noise and texture, which slices lose and intervals must allow for."""
    white = rng.standard_normal(image.shape, np.float32)
    if rng.random() < 0.6:
        blurs = [_blur(side, round(rng.uniform(0.3, 0.9), 1)) for side in image.shape]
        white = apply_matrices(white, blurs)
    return np.hypot(image + white * (sigma / white.std()), sigma)


def _through(image: np.ndarray, levels: Sequence[float], values: np.ndarray) -> np.ndarray:
    """Maps brightness along a smooth curve."""
    curve = np.interp(np.linspace(0, _BRIGHTEST, _LEVELS), levels, values)
    curve = ndimage.uniform_filter1d(curve, _LEVELS // 16, mode="nearest").astype(np.float32)
    return curve.take((image * (_LEVELS / _BRIGHTEST)).astype(np.int32), mode="clip")


def _surroundings(image: np.ndarray, is_tissue: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Uneven shells around the anatomy, as skull and scalp are; then air, or more tissue."""
    sigma = int(rng.integers(4, 8))
    nearness = apply_matrices(is_tissue, [_blur(side, sigma) for side in image.shape])
    distance = np.sqrt(-np.log(nearness.clip(1e-5, 1))) / 1.7 - 0.45  # 0 at the edge, up to 1.55
    distance += 0.04 * _smooth_noise(image.shape, rng.uniform(3, 8), rng)
    shells = np.append(rng.uniform(0, 1.1, 6) ** 2, [0, 0])
    layers = _through(distance, [*np.sort(rng.uniform(0, 1.1, 7)), _BRIGHTEST], shells)
    mottle = 1 + rng.uniform(0.1, 0.45) * _smooth_noise(image.shape, rng.uniform(1.5, 4), rng)
    beyond = np.flip(image) * (distance > rng.uniform(0.3, 1.2)) * (rng.random() < 0.5)
    return np.maximum(layers * mottle, beyond)


@lru_cache(maxsize=512)
def _blur(side: int, sigma: float) -> np.ndarray:
    return ndimage.gaussian_filter1d(np.eye(side), sigma, axis=0, mode="nearest", truncate=5)


def _smooth_noise(shape: Sequence[int], spacing: float, rng: np.random.Generator) -> np.ndarray:
    places = [np.arange(side) / spacing + rng.random() for side in shape]
    tents = [(1 - np.abs(at[:, None] - np.arange(at[-1] + 1))).clip(min=0) for at in places]
    return apply_matrices(rng.standard_normal([tent.shape[1] for tent in tents], np.float32), tents)
