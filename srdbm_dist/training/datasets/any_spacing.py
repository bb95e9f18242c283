"""Training examples for the any-spacing model: 3D patches with randomly simulated acquisitions.

Each slab (a 3D patch of adjacent slices) is cut from an HR scan in a random plane. It gets a random
intensity augmentation, and its LR input is simulated with a random acquisition protocol.
"""

import math
from dataclasses import replace

import numpy as np

from srdbm_dist.config.schema import Config
from srdbm_dist.data.store.contents import Store
from srdbm_dist.data.store.shards import ShardReader
from srdbm_dist.imaging.acquisition import AcquisitionProtocol
from srdbm_dist.imaging.augmentation import augment_intensity
from srdbm_dist.imaging.resampling import apply_matrices, cubic_weights
from srdbm_dist.models.methods.any_spacing_examples import AnySpacingExampleBuilder
from srdbm_dist.models.methods.base import Method
from srdbm_dist.models.methods.batches import Example
from srdbm_dist.training.datasets.hr_patches import known_voxel_mask, read_hr_patch
from srdbm_dist.training.datasets.sample_order import rng_at, sample_at
from srdbm_dist.training.datasets.slabs import SlabDataset

_SHRINK_PROBABILITY = 0.35  # the fraction of samples whose anatomy is made smaller


class AnySpacingDataset(SlabDataset):
    """A data set of 3D patches, each with random intensities and a random simulated LR acquisition.

    The any-spacing model trains on these examples. Call the data set with a position in the sample
    stream to get one example.
    """

    def __init__(self, store: Store, reader: ShardReader, method: Method, config: Config) -> None:
        super().__init__(store, reader, method, config)
        max_spacing = config.acquisition.max_spacing
        side = config.train.crop or max(max(scan.shape) for scan in self._scans)
        self._slabs = AnySpacingExampleBuilder(
            side, math.ceil(config.train.crop_depth / ((1 + max_spacing) / 2)), max_spacing
        )

    def __call__(self, position: int) -> Example:
        """Return the augmented HR patch and its simulated LR input for a position in the stream."""
        config, rng = self._config, rng_at(self._config.seed, position)
        protocol = AcquisitionProtocol.draw(config.acquisition, rng)
        shape = self._slabs.sample_patch_shape(protocol, rng)
        shrink = (
            rng.uniform(1, config.acquisition.max_shrink)
            if rng.random() < _SHRINK_PROBABILITY
            else 1
        )
        source_shape = [math.ceil((side - 1) * shrink) + 1 for side in shape]
        block, is_known, spacing = self._read_patch(position, source_shape, rng)
        block, is_known = _shrink_patch((block + 1) / 2, is_known, shape, shrink)
        hr, is_masked = augment_intensity(block, config.acquisition, rng)
        example = self._slabs.build_example(
            replace(protocol, is_masked=is_masked), hr, is_known, rng
        )
        if config.method.clip:
            example.update({name: example[name].clip(-1, 1) for name in ("hr", "lr")})
        example.update(self._method.draw(rng, example["hr"].shape))
        return Example(example, replace(example.geometry, spacing=spacing))

    def _read_patch(
        self, position: int, shape: list[int], rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, tuple[float, ...]]:
        """Read an HR patch around a point of the sample's slice, with random axis order and flips.

        Returns:
            The patch, of the given `shape` and in the store's range of about [-1, 1]; a mask of the
            voxels that the store holds; and the voxel spacing in mm along the patch's axes.
        """
        number = sample_at(self._config.seed, position, len(self))
        scan, first_number = self._locate_sample(number)
        order = rng.permutation(3)
        sides, centre = np.take(shape, order.argsort()), self._random_centre(number, scan, rng)
        axes = [np.arange(side) + at - side // 2 for side, at in zip(sides, centre, strict=True)]
        flipped = tuple(axis for axis in self._config.train.flips if rng.random() < 0.5)
        block, is_known = (
            np.flip(image, flipped).transpose(order)
            for image in (
                read_hr_patch(self._slice_cache, first_number, scan, axes),
                known_voxel_mask(scan, axes),
            )
        )
        return np.asfortranarray(block), is_known, tuple(scan.spacing[axis] for axis in order)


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
