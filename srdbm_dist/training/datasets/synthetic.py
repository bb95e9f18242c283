"""Synthetic training examples, with which a method can take a step before any store exists."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from srdbm_dist.config.schema import Config
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.network_inputs import NEIGHBOURS, slice_geometry, with_noise_level
from srdbm_dist.imaging.resampling import apply_matrices
from srdbm_dist.models.methods.base import Method
from srdbm_dist.models.methods.batches import Example

_UNCROPPED_SIDE = 128  # in HR voxels, for a run that trains on whole slices


def synthetic_volume(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Return a smooth random texture on about [-1, 1], with flat background on one side.

    Masked scans have such background. A prediction can be exact there, and some losses then have
    an infinite gradient.
    """
    texture = ndimage.gaussian_filter(rng.standard_normal(shape), 1.5)
    volume = rng.uniform(0.15, 0.4) * texture / texture.std() + rng.uniform(-0.2, 0.2)
    volume[: shape[0] // 2] = -1
    return volume.clip(-1, 1).astype(np.float32)


def training_patch(method: Method, config: Config) -> Geometry:
    """Return the geometry of a patch of the size that a method trains on, without any margin."""
    factor = config.data.factor
    if method.description.draws_acquisitions:  # its input is already resampled in-plane
        factor = (1, 1, factor[2])
    side = config.train.crop or _UNCROPPED_SIDE
    sides = side, side, config.train.crop_depth if method.description.slabs else 1
    lr_shape = [-(-length // n) for length, n in zip(sides, factor, strict=True)]
    geometry = Geometry.of_lr(lr_shape, Degradation.by_factor(factor, config.data.kernel))
    return replace(geometry, spacing=(1.0, 1.0, 1.0))


def synthetic_example(method: Method, config: Config, number: int) -> Example:
    """Return an example with the keys and shapes of the method's real training examples."""
    rng, patch, slabs = (
        np.random.default_rng(number),
        training_patch(method, config),
        method.description.slabs,
    )
    margins = np.array([slabs.margin] * 3 if slabs else [0, 0, NEIGHBOURS])
    context = Geometry.of_lr((patch.lr_shape + 2 * margins).tolist(), patch.degradation)
    block = synthetic_volume(context.hr_shape, rng)
    lr = apply_matrices(block, context.matrices()).astype(np.float32)
    starts = margins * patch.degradation.factor
    hr = block[*map(slice, starts, starts + patch.hr_shape)]
    if slabs:
        arrays = {"hr": hr[None], "lr": lr[None], "is_known": np.ones((1, *hr.shape), bool)}
        geometry = patch.with_margin(slabs.margin)
    else:
        arrays = {"hr": hr[None, :, :, 0], "lr": lr.transpose(2, 0, 1), "number": np.array(number)}
        geometry = slice_geometry(patch, 0)
    if method.description.draws_acquisitions:
        geometry = with_noise_level(lr, geometry)
        if config.acquisition.on_device:
            arrays["noise"] = np.array(geometry.degradation.noise, np.float32)
    return Example(arrays | method.draw(rng, arrays["hr"].shape), geometry)
