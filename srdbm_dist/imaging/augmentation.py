"""Random intensity augmentation of MRI volumes: contrast, lesions, skull, bias field and noise.

It makes a training image look as if it had another contrast, came from another coil, or had not
been skull-stripped. Images here are 0 in masked background, and about 1 in the brightest tissue.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import ndimage

from srdbm_dist.config.sections import AcquisitionConfig
from srdbm_dist.imaging.resampling import apply_matrices

# An intensity curve is a look-up table with this many entries, from 0 to the brightest value.
_CURVE_SAMPLES, _BRIGHTEST = 2048, 1.6
# A contrast curve's knots. The second to fourth are roughly CSF, grey and white matter in T1w.
_TISSUE_LEVELS = (0, 0.25, 0.55, 0.85, 1.1, _BRIGHTEST)
_GRAIN_SHARE = 0.4  # the probability of adding fine noise to an image without a synthetic skull
_BIAS_FIELD_SPACING = 60  # voxels between the independent values of a bias field


def augment_intensity(
    image: np.ndarray, config: AcquisitionConfig, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """Randomly change an image's contrast and add lesions, a skull, a bias field and fine noise.

    The bias field is always applied. Each other change is applied at random.

    Args:
        image: A 3D HR image that is 0 in masked background and about 1 in the brightest tissue.
        config: The probability or the greatest strength of each change.
        rng: The source of all random choices.

    Returns:
        The augmented image, and whether it counts as masked, in which case a simulated
        acquisition must keep its background free of noise.
    """
    is_tissue = image > 1e-3
    if rng.random() < config.contrast_share:
        image = _map_intensities(image, _TISSUE_LEVELS, _random_contrast(rng)) * is_tissue
    if rng.random() < config.lesion_share:
        image = _add_lesions(image, rng) * is_tissue
    is_head = rng.random() < config.head_share
    if is_head:
        image = image * np.float32(rng.uniform(0.5, 1))  # in a head, fat is the brightest
        image = np.where(is_tissue, image, _synthetic_surroundings(image, is_tissue, rng))
    log_bias = _smooth_noise(image.shape, _BIAS_FIELD_SPACING, rng) * np.float32(
        rng.uniform(0, config.bias)
    )
    image = image * np.exp(log_bias)
    is_masked = not is_head and rng.random() < 0.75
    if config.max_grain and rng.random() < (0.8 if is_head else _GRAIN_SHARE):
        image = _add_grain(image, rng.uniform(0, config.max_grain), rng)
        image = image * is_tissue if is_masked else image
    return image, is_masked


def _random_contrast(rng: np.random.Generator) -> np.ndarray:
    """Return a random brightness per tissue level: rising, falling (T2w), FLAIR-like or mixed."""
    values = rng.uniform(0.05, 1, len(_TISSUE_LEVELS))
    order = rng.integers(4)
    if order < 2:
        values = np.sort(values) if order == 0 else np.sort(values)[::-1]
    elif order == 2:  # dark fluid beside bright grey matter, as in FLAIR
        values[:4] = 0, rng.uniform(0.1, 0.4), rng.uniform(0.8, 1), rng.uniform(0.55, 0.85)
    return values / values[1:-1].max()


def _add_lesions(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add irregular synthetic lesions of one random brightness, from specks to confluent areas."""
    size = rng.uniform(2.5, 8)
    field = _smooth_noise(image.shape, size, rng) + 0.3 * _smooth_noise(image.shape, 2, rng)
    inside = ((field - rng.uniform(0.8, 1.4)) * (size / rng.uniform(1, 3))).clip(0, 1)
    return image + inside * (rng.uniform(0.05, 1.3) - image)


def _add_grain(image: np.ndarray, sigma: float, rng: np.random.Generator) -> np.ndarray:
    """Add fine-grained noise of standard deviation `sigma` to an HR image.

    It imitates a high-resolution scan's noise and texture, which thick slices lose and which
    uncertainty intervals must allow for.
    """
    white = rng.standard_normal(image.shape, np.float32)
    if rng.random() < 0.6:
        blurs = [_blur_matrix(side, round(rng.uniform(0.3, 0.9), 1)) for side in image.shape]
        white = apply_matrices(white, blurs)
    return np.hypot(image + white * (sigma / white.std()), sigma)


def _map_intensities(image: np.ndarray, levels: Sequence[float], values: np.ndarray) -> np.ndarray:
    """Map intensities through a smoothed curve that takes each of `levels` to one of `values`."""
    curve = np.interp(np.linspace(0, _BRIGHTEST, _CURVE_SAMPLES), levels, values)
    curve = ndimage.uniform_filter1d(curve, _CURVE_SAMPLES // 16, mode="nearest").astype(np.float32)
    return curve.take((image * (_CURVE_SAMPLES / _BRIGHTEST)).astype(np.int32), mode="clip")


def _synthetic_surroundings(
    image: np.ndarray, is_tissue: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return a synthetic image of what surrounds a brain, to fill a masked background with.

    Uneven shells around the anatomy imitate the skull and scalp. Beyond them is either air or more
    tissue, which is taken from the mirrored image.
    """
    sigma = int(rng.integers(4, 8))
    nearness = apply_matrices(is_tissue, [_blur_matrix(side, sigma) for side in image.shape])
    distance = np.sqrt(-np.log(nearness.clip(1e-5, 1))) / 1.7 - 0.45  # 0 at the edge, up to 1.55
    distance += 0.04 * _smooth_noise(image.shape, rng.uniform(3, 8), rng)
    shells = np.append(rng.uniform(0, 1.1, 6) ** 2, [0, 0])
    layers = _map_intensities(distance, [*np.sort(rng.uniform(0, 1.1, 7)), _BRIGHTEST], shells)
    mottle = 1 + rng.uniform(0.1, 0.45) * _smooth_noise(image.shape, rng.uniform(1.5, 4), rng)
    outer_tissue = np.flip(image) * (distance > rng.uniform(0.3, 1.2)) * (rng.random() < 0.5)
    return np.maximum(layers * mottle, outer_tissue)


@lru_cache(maxsize=512)
def _blur_matrix(side: int, sigma: float) -> np.ndarray:
    """Return the square matrix that applies a Gaussian blur along one axis."""
    return ndimage.gaussian_filter1d(np.eye(side), sigma, axis=0, mode="nearest", truncate=5)


def _smooth_noise(shape: Sequence[int], spacing: float, rng: np.random.Generator) -> np.ndarray:
    """Return a smooth random field, interpolated from Gaussian values `spacing` voxels apart."""
    places = [np.arange(side) / spacing + rng.random() for side in shape]
    tents = [(1 - np.abs(at[:, None] - np.arange(at[-1] + 1))).clip(min=0) for at in places]
    return apply_matrices(rng.standard_normal([tent.shape[1] for tent in tents], np.float32), tents)
