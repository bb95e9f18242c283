"""Training examples for 2D models: random crops of HR slices, with their neighbouring LR slices."""

from dataclasses import replace

import numpy as np

from srdbm_dist.config.schema import Config
from srdbm_dist.data.store.contents import Store
from srdbm_dist.data.store.shards import ShardReader, SliceSample
from srdbm_dist.data.store.slice_cache import SliceCache
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.network_inputs import NEIGHBOURS, slice_geometry
from srdbm_dist.imaging.resampling import apply_matrices
from srdbm_dist.models.methods.base import Method
from srdbm_dist.models.methods.batches import Example
from srdbm_dist.training.datasets.hr_patches import read_hr_patch, uses_shifted_grid
from srdbm_dist.training.datasets.sample_order import rng_at, sample_at

BACKGROUND = -1.0
FOREGROUND_LEVEL = -0.9
_FOREGROUND_BITS = np.float16(FOREGROUND_LEVEL).view(np.uint16)  # float16 rounds the level up


def random_foreground_point(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the coordinates of a random foreground pixel in a float16 slice.

    The slice is normalised to about [-1, 1]. If it is blank, any of its pixels may be returned.
    """
    anywhere = rng.integers(image.shape)
    # Compare the bits, which is faster. As unsigned integers, the positive float16 values come
    # first, followed by the negative values in order of magnitude.
    inside = np.flatnonzero(image.view(np.uint16) <= _FOREGROUND_BITS)
    return np.array(np.unravel_index(rng.choice(inside), image.shape)) if len(inside) else anywhere


class SliceDataset:
    """A data set of random 2D crops of HR training slices, each with its LR context slices.

    Call the data set with a position in the sample stream to get one example. All examples have the
    same size: `train.crop`, or else the size of the store's largest slice. Images stay in the
    shards' float16 until they are on the device.
    """

    def __init__(self, store: Store, reader: ShardReader, method: Method, config: Config) -> None:
        self._reader, self._method, self._config = reader, method, config
        self._factor, self._slice_cache = np.array(config.data.factor[:2]), SliceCache(reader)
        largest = np.max([scan.shape[:2] for scan in store.scans("train")], axis=0)
        size = np.minimum(largest, config.train.crop or largest)
        self._lr_size = -(-size // self._factor)
        # Crops start on an LR voxel, so that the network sees the same grid as in whole slices.
        self._geometry = Geometry.of_lr((*self._lr_size.tolist(), 1), store.degradation)
        # In LR voxels. Only the Gaussian kernel reaches beyond its own voxel.
        self._margin = 2 if config.data.kernel == "gaussian" else 0
        context = np.array([*self._lr_size, 2 * NEIGHBOURS + 1]) + 2 * self._margin
        self._context_geometry = Geometry.of_lr(context.tolist(), store.degradation)
        self._matrices = [
            m[self._margin : len(m) - self._margin] for m in self._context_geometry.matrices()
        ]

    def __len__(self) -> int:
        return len(self._reader)

    def __call__(self, position: int) -> Example:
        """Return the cropped slice and the method's random values for a position in the stream.

        For an unpaired method, "hr" comes from a different, random slice than "lr".
        """
        rng = rng_at(self._config.seed, position)
        example = self._random_crop(sample_at(self._config.seed, position, len(self)), rng)
        if not self._method.is_paired:
            example["hr"] = self._random_crop(int(rng.integers(len(self))), rng)["hr"]
        example["number"] = np.array(position)
        example.update(self._method.draw(rng, example["hr"].shape))
        return example

    def _random_crop(self, number: int, rng: np.random.Generator) -> Example:
        """Return randomly cropped and flipped "hr" and "lr" images for one stored slice."""
        sample = self._reader[number]
        max_corner = np.maximum(np.array(sample.lr.shape[1:]) - self._lr_size, 0)
        if self._config.train.foreground_crops:
            centre = random_foreground_point(sample.lr[NEIGHBOURS], rng)
            corner = np.clip(centre - self._lr_size // 2, 0, max_corner)
        else:
            corner = rng.integers(0, max_corner, endpoint=True)
        if uses_shifted_grid(sample.scan, self._config):
            shift = rng.integers(self._config.data.factor)
            images = self._simulate_shifted_pair(number, sample, corner, shift)
            slice_index = int(shift[2])
        else:
            images, slice_index = self._crop_stored_pair(sample, corner), sample.index
        flipped = [axis for axis in self._config.train.flips if rng.random() < 0.5]
        array_axes = tuple((axis + 1) % 3 for axis in flipped)  # the arrays are (z, x, y)
        images = {name: np.flip(image, array_axes) for name, image in images.items()}
        geometry = slice_geometry(self._geometry, slice_index).flipped(flipped)
        return Example(images, replace(geometry, spacing=sample.scan.spacing))

    def _simulate_shifted_pair(
        self, number: int, sample: SliceSample, corner: np.ndarray, shift: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Crop an HR slice and simulate its LR context afresh, on a shifted LR grid.

        The grid starts `shift` HR voxels (x, y, z) before the crop's corner and the sample's slice.
        `corner` is in LR voxels.
        """
        factor, scan = np.array(self._config.data.factor), sample.scan
        inner = (self._margin + np.array([0, 0, NEIGHBOURS])) * factor
        start = np.array([*corner * self._factor, sample.index]) - shift - inner
        axes = [
            at + np.arange(n) for at, n in zip(start, self._context_geometry.hr_shape, strict=True)
        ]
        block = read_hr_patch(self._slice_cache, number - scan.kept.index(sample.index), scan, axes)
        images = {
            "hr": block[None, inner[0] :, inner[1] :, inner[2] + shift[2]],
            "lr": apply_matrices(block, self._matrices).transpose(2, 0, 1),
        }
        sizes = {"hr": self._lr_size * self._factor, "lr": self._lr_size}
        return {
            name: self._crop_and_pad(image.astype(np.float16), np.zeros(2, int), sizes[name])
            for name, image in images.items()
        }

    def _crop_stored_pair(self, sample: SliceSample, corner: np.ndarray) -> dict[str, np.ndarray]:
        """Crop a sample's stored HR slice and LR context at `corner`, which is in LR voxels."""
        hr = sample.hr[None]
        if (missing := -np.array(hr.shape[1:]) % self._factor).any():
            hr = np.pad(hr, [(0, 0), (0, missing[0]), (0, missing[1])], mode="edge")
        return {
            "hr": self._crop_and_pad(hr, corner * self._factor, self._lr_size * self._factor),
            "lr": self._crop_and_pad(sample.lr, corner, self._lr_size),
        }

    def _crop_and_pad(self, slices: np.ndarray, corner: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Crop a stack of slices, pad it with background to `size`, and apply `method.clip`."""
        part = slices[:, corner[0] : corner[0] + size[0], corner[1] : corner[1] + size[1]]
        if part.shape[1:] != tuple(size):
            canvas = np.full((len(slices), *size), BACKGROUND, np.float16)
            canvas[:, : part.shape[1], : part.shape[2]] = part
            part = canvas
        return _clipped(part) if self._config.method.clip else part


def _clipped(image: np.ndarray) -> np.ndarray:
    """Clip a float16 image to [-1, 1], working on its bits as integers for speed.

    NumPy's float16 arithmetic is slow, but the bit patterns of one sign sort as integers do.
    """
    for limit, integers in ((1, np.int16), (-1, np.uint16)):
        image = np.minimum(image.view(integers), np.float16(limit).view(integers))
    return image.view(np.float16)
