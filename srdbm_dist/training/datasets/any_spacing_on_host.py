"""The any-spacing model's training examples as srdbm 0.1 simulated them, wholly on the host.

A run with `acquisition.on_device=false` uses this module, so that a run from that release resumes
to the same weights. Do not change what it computes. New work belongs in `models/simulation`.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import ndimage

from srdbm_dist.config.method_specs.main_models import MARGIN
from srdbm_dist.config.sections import AcquisitionConfig
from srdbm_dist.imaging.acquisition import AcquisitionProtocol
from srdbm_dist.imaging.network_inputs import resample_in_plane, with_noise_level
from srdbm_dist.imaging.regions import crop_to_region
from srdbm_dist.imaging.resampling import apply_matrices, cubic_weights
from srdbm_dist.models.methods.batches import Example
from srdbm_dist.models.simulation.examples import BORDER_PIXELS, source_shape
from srdbm_dist.training.datasets.any_spacing import SHRINK_SHARE, AnySpacingDataset
from srdbm_dist.training.datasets.sample_order import rng_at

# An intensity curve is a look-up table with this many entries, from 0 to the brightest value.
_CURVE_SAMPLES, _BRIGHTEST = 2048, 1.6
# A contrast curve's knots. The second to fourth are roughly CSF, grey and white matter in T1w.
_TISSUE_LEVELS = (0, 0.25, 0.55, 0.85, 1.1, _BRIGHTEST)
_GRAIN_SHARE = 0.4  # the probability of adding fine noise to an image without a synthetic skull
_BIAS_FIELD_SPACING = 60  # voxels between the independent values of a bias field


class HostAnySpacingDataset(AnySpacingDataset):
    """The any-spacing data set whose examples are finished on the host."""

    def __call__(self, position: int) -> Example:
        """Return the augmented HR patch and its simulated LR input for a position in the stream."""
        limits, rng = self._config.acquisition, rng_at(self._config.seed, position)
        protocol = AcquisitionProtocol.draw(limits, rng)
        shape = self._slabs.sample_patch_shape(protocol, rng)
        if (pixel := protocol.stated.ratio[0]) > 1:
            shape[:2] = [shape[0] + 2 * math.ceil(BORDER_PIXELS * pixel)] * 2
        shrink = rng.uniform(1, limits.max_shrink) if rng.random() < SHRINK_SHARE else 1
        source, (x, y, z), spacing = self._read_patch(position, source_shape(shape, shrink), rng)
        block, is_known = np.asfortranarray(source, np.float32), np.outer(x, y)[:, :, None] & z
        block, is_known = _shrink_patch((block + 1) / 2, is_known, shape, shrink)
        hr, is_masked = augment_on_host(block, limits, rng)
        example = self._acquire(replace(protocol, is_masked=is_masked), hr, is_known, rng)
        if self._config.method.clip:
            example.update({name: example[name].clip(-1, 1) for name in ("hr", "lr")})
        example.update(self._method.draw(rng, example["hr"].shape))
        return Example(example, replace(example.geometry, spacing=spacing))

    def _acquire(
        self,
        protocol: AcquisitionProtocol,
        hr: np.ndarray,
        is_known: np.ndarray,
        rng: np.random.Generator,
    ) -> Example:
        """Simulate the acquisition of an HR patch, and return the LR and HR pair as an example.

        Args:
            protocol: The acquisition to simulate.
            hr: The patch. It is 0 in masked background and about 1 in the brightest tissue.
            is_known: A mask of the same shape, True where `hr` is ground truth.
            rng: The source of the acquisition's noise.

        Returns:
            An example with "lr", "hr" and "is_known", each with a leading channel axis. The images
            are scaled to about [-1, 1].
        """
        geometry = protocol.geometry(hr.shape, self._slabs.slices + 2 * MARGIN)
        lr, geometry = resample_in_plane(protocol.acquire(hr, geometry, rng), geometry)
        start = (len(hr) - self._slabs.side) // 2
        inner, around = (
            slice(start - border, start + self._slabs.side + border) for border in (0, MARGIN)
        )
        core = (inner, inner, slice(MARGIN, MARGIN + self._slabs.slices))
        box, lr = geometry.covered(core), 2 * lr[around, around] - 1
        geometry = with_noise_level(lr, geometry.part(core, box).with_margin(MARGIN))
        depth_padding = (
            math.ceil(self._slabs.slices * self._slabs.max_spacing) - geometry.hr_shape[2]
        )
        images = {"hr": 2 * crop_to_region(hr, box) - 1, "is_known": crop_to_region(is_known, box)}
        images = {
            name: np.pad(image, [(0, 0), (0, 0), (0, depth_padding)])
            for name, image in images.items()
        }
        images["lr"] = lr
        return Example(
            {name: np.ascontiguousarray(x)[None] for name, x in images.items()}, geometry
        )


def _shrink_patch(
    image: np.ndarray, is_known: np.ndarray, shape: list[int], factor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Resample a patch and its mask of known voxels to `shape`, making the anatomy smaller.

    Anatomy that is `factor` times smaller has the finer detail of a scan that is sharper than the
    store's scans.
    """
    if factor == 1:
        return image, is_known
    coordinates = [np.arange(side) * factor for side in shape]
    nearest = np.ix_(*(at.round().astype(int) for at in coordinates))
    smaller = apply_matrices(image, list(map(cubic_weights, coordinates, image.shape)))
    # Keep masked background at zero, so that interpolation does not soften the mask's edge.
    return smaller.clip(min=0) * (image[nearest] != 0), is_known[nearest]


def augment_on_host(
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
