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
from srdbm_dist.models.methods.base import Method
from srdbm_dist.models.methods.batches import Example
from srdbm_dist.models.simulation.augmentation import draw_augmentation
from srdbm_dist.models.simulation.examples import AnySpacingExampleBuilder, source_shape
from srdbm_dist.training.datasets.hr_patches import known_index_masks, read_stored_patch
from srdbm_dist.training.datasets.sample_order import rng_at, sample_at
from srdbm_dist.training.datasets.slabs import SlabDataset

# The fractions of samples whose anatomy is made smaller and larger.
SHRINK_SHARE, _ENLARGE_SHARE = 0.35, 0.2


class AnySpacingDataset(SlabDataset):
    """A data set of 3D patches, each with random intensities and a random simulated LR acquisition.

    The any-spacing model trains on these examples. Call the data set with a position in the sample
    stream to get one example. The host only reads the patch and makes the random choices. The
    device augments the patch and simulates its acquisition.
    """

    def __init__(self, store: Store, reader: ShardReader, method: Method, config: Config) -> None:
        super().__init__(store, reader, method, config)
        limits = config.acquisition
        side = config.train.crop or max(max(scan.shape) for scan in self._scans)
        usual_spacing = limits.usual_spacing or (1 + limits.max_spacing) / 2
        slices = math.ceil(config.train.crop_depth / usual_spacing)
        self._slabs = AnySpacingExampleBuilder(
            side, slices, limits.max_spacing, limits.max_shrink, config.method.clip
        )

    def __call__(self, position: int) -> Example:
        """Return the HR voxels and the random choices for a position in the sample stream."""
        limits, rng = self._config.acquisition, rng_at(self._config.seed, position)
        augmentation, is_masked = draw_augmentation(limits, rng)
        protocol = replace(AcquisitionProtocol.draw(limits, rng), is_masked=is_masked)
        shape, shrink = self._slabs.sample_patch_shape(protocol, rng), self._draw_shrink(rng)
        source, is_known, spacing = self._read_patch(position, source_shape(shape, shrink), rng)
        example = self._slabs.build_example(protocol, shape, source, is_known, rng, shrink)
        hr_shape = (1, self._slabs.side, self._slabs.side, len(example["known_z"]))
        arrays = example | augmentation | self._method.draw(rng, hr_shape)
        return Example(arrays, replace(example.geometry, spacing=spacing), example.finish)

    def _draw_shrink(self, rng: np.random.Generator) -> float:
        """Draw the factor by which a sample's anatomy is made smaller.

        Smaller anatomy has the finer detail of a scan that is sharper than the store's scans.
        """
        limits, choice = self._config.acquisition, rng.random()
        if choice < SHRINK_SHARE:
            return rng.uniform(1, limits.max_shrink)
        return 1 / rng.uniform(1, limits.max_enlargement) if choice > 1 - _ENLARGE_SHARE else 1

    def _read_patch(
        self, position: int, shape: list[int], rng: np.random.Generator
    ) -> tuple[np.ndarray, list[np.ndarray], tuple[float, ...]]:
        """Read an HR patch around a point of the sample's slice, with random axis order and flips.

        Returns:
            The patch, of the given `shape` and in the store's range of about [-1, 1]; for each of
            its axes, a mask of the indices that the store holds; and its voxel spacing in mm.
        """
        number = sample_at(self._config.seed, position, len(self))
        scan, first_number = self._locate_sample(number)
        order = rng.permutation(3)
        sides, centre = np.take(shape, order.argsort()), self._random_centre(number, scan, rng)
        axes = [np.arange(side) + at - side // 2 for side, at in zip(sides, centre, strict=True)]
        flipped = tuple(axis for axis in self._config.train.flips if rng.random() < 0.5)
        block = read_stored_patch(self._slice_cache, first_number, scan, axes)
        is_known = known_index_masks(scan, axes)
        return (
            np.flip(block, flipped).transpose(order),
            [is_known[axis][:: -1 if axis in flipped else 1] for axis in order],
            tuple(scan.spacing[axis] for axis in order),
        )
