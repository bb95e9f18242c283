"""Slabs in any plane, each disguised and acquired in a way of its own."""

import math
from dataclasses import replace

import numpy as np

from srdbm_dist.config.schema import Config
from srdbm_dist.data.store.contents import Store
from srdbm_dist.data.store.shards import ShardReader
from srdbm_dist.imaging.acquisition import Protocol
from srdbm_dist.imaging.augmentation import disguised
from srdbm_dist.imaging.resampling import apply_matrices, cubic_weights
from srdbm_dist.models.methods.any_spacing_examples import AcquiredSlabs
from srdbm_dist.models.methods.base import Method
from srdbm_dist.models.methods.batches import Example
from srdbm_dist.training.datasets.hr_patches import hr_block, known_voxels
from srdbm_dist.training.datasets.sample_order import rng_at, sample_at
from srdbm_dist.training.datasets.slabs import SlabExamples

_SHRUNK = 0.35  # the share of samples


class AcquiredExamples(SlabExamples):
    def __init__(self, store: Store, reader: ShardReader, method: Method, config: Config) -> None:
        super().__init__(store, reader, method, config)
        most = config.acquisition.max_spacing
        side = config.train.crop or max(max(scan.shape) for scan in self._scans)
        self._slabs = AcquiredSlabs(
            side, math.ceil(config.train.crop_depth / ((1 + most) / 2)), most
        )

    def __call__(self, position: int) -> Example:
        config, rng = self._config, rng_at(self._config.seed, position)
        protocol = Protocol.draw(config.acquisition, rng)
        shape = self._slabs.block_shape(protocol, rng)
        shrink = rng.uniform(1, config.acquisition.max_shrink) if rng.random() < _SHRUNK else 1
        larger = [math.ceil((side - 1) * shrink) + 1 for side in shape]
        block, is_known, spacing = self._block(position, larger, rng)
        block, is_known = _shrunk((block + 1) / 2, is_known, shape, shrink)
        hr, is_masked = disguised(block, config.acquisition, rng)
        example = self._slabs.example(replace(protocol, is_masked=is_masked), hr, is_known, rng)
        if config.method.clip:
            example.update({name: example[name].clip(-1, 1) for name in ("hr", "lr")})
        example.update(self._method.draw(rng, example["hr"].shape))
        return Example(example, replace(example.geometry, spacing=spacing))

    def _block(
        self, position: int, shape: list[int], rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, tuple[float, ...]]:
        """Around a point of the sample's slice, with its axes in any order and direction."""
        number = sample_at(self._config.seed, position, len(self))
        scan, first_number = self._scan_of(number)
        order = rng.permutation(3)
        sides, centre = np.take(shape, order.argsort()), self._centre(number, scan, rng)
        axes = [np.arange(side) + at - side // 2 for side, at in zip(sides, centre, strict=True)]
        flipped = tuple(axis for axis in self._config.train.flips if rng.random() < 0.5)
        block, is_known = (
            np.flip(image, flipped).transpose(order)
            for image in (
                hr_block(self._kept, first_number, scan, axes),
                known_voxels(scan, axes),
            )
        )
        return np.asfortranarray(block), is_known, tuple(scan.spacing[axis] for axis in order)


def _shrunk(
    image: np.ndarray, is_known: np.ndarray, shape: list[int], times: float
) -> tuple[np.ndarray, np.ndarray]:
    """Smaller anatomy has the finer detail of a sharper scan than the store's."""
    if times == 1:
        return image, is_known
    places = [np.arange(side) * times for side in shape]
    nearest = np.ix_(*(at.round().astype(int) for at in places))
    smaller = apply_matrices(image, list(map(cubic_weights, places, image.shape)))
    # Masked background stays empty, and its edge as hard as it was.
    return smaller.clip(min=0) * (image[nearest] != 0), is_known[nearest]
