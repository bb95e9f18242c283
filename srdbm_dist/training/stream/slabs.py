"""3D training examples, assembled from the shards' slices."""

from dataclasses import replace

import numpy as np

from srdbm_dist.config.schema import Config
from srdbm_dist.methods.batches import Example
from srdbm_dist.methods.protocol import Method
from srdbm_dist.scans.degradation import Geometry
from srdbm_dist.scans.resampling import apply_matrices
from srdbm_dist.scans.slices import NEIGHBOURS
from srdbm_dist.store.cohort import ScanRecord, Store
from srdbm_dist.store.shards import ShardReader
from srdbm_dist.training.stream.blocks import hr_block, is_shifted, known_voxels, nearest_kept
from srdbm_dist.training.stream.order import rng_at, sample_at
from srdbm_dist.training.stream.slices import foreground_point


class SlabExamples:
    """A sample's slice is the centre of its slab, so an epoch still visits each slice once.

    "is_known" marks the voxels that the shards hold. Beyond them, the nearest one is repeated.
    """

    def __init__(self, store: Store, reader: ShardReader, method: Method, config: Config) -> None:
        assert method.description.slabs
        self._reader, self._method, self._config = reader, method, config
        self._scans, self._margin = store.scans("train"), method.description.slabs.margin
        self._factor = np.array(config.data.factor)
        largest = np.max([(*s.shape[:2], s.kept[-1] - s.kept[0] + 1) for s in self._scans], axis=0)
        crop, depth = config.train.crop, config.train.crop_depth
        size = np.minimum(largest, [crop or largest[0], crop or largest[1], depth])
        self._lr_size = -(-size // self._factor)
        core = Geometry.of_lr(self._lr_size.tolist(), store.degradation)
        self._geometry = core.with_margin(self._margin)
        self._matrices = Geometry.of_lr(self._geometry.lr_shape, store.degradation).matrices()

    def __len__(self) -> int:
        return len(self._reader)

    def __call__(self, position: int) -> Example:
        train, rng = self._config.train, rng_at(self._config.seed, position)
        number = sample_at(self._config.seed, position, len(self))
        scan, first_number = self._scan_of(number)
        shifts = is_shifted(scan, self._config)

        corner = self._corner(number, scan, rng)
        corner -= rng.integers(self._factor) if shifts else corner % self._factor
        border = self._margin * self._factor
        axes = [
            np.arange(start - edge, start + side + edge)
            for start, side, edge in zip(corner, self._lr_size * self._factor, border, strict=True)
        ]
        hr = hr_block(self._reader, first_number, scan, axes)
        lr = (
            apply_matrices(hr, self._matrices)
            if shifts
            else self._stored_lr(first_number, scan, axes)
        )

        core = tuple(slice(edge, -edge or None) for edge in border)
        images = {"hr": hr[core], "lr": lr}
        if self._config.method.clip:
            images = {name: image.clip(-1, 1) for name, image in images.items()}
        images["is_known"] = known_voxels(scan, axes)[core]
        flipped = tuple(axis for axis in train.flips if rng.random() < 0.5)
        example = {
            name: np.ascontiguousarray(np.flip(image, flipped))[None]
            for name, image in images.items()
        }
        example |= self._method.draw(rng, example["hr"].shape)
        return Example(example, replace(self._geometry, spacing=scan.spacing))

    def _scan_of(self, number: int) -> tuple[ScanRecord, int]:
        """A sample's scan, and the number of that scan's first sample."""
        row = self._reader.index[number]
        scan = self._scans[row["scan"]]
        return scan, number - scan.kept.index(row["slice"])

    def _centre(self, number: int, scan: ScanRecord, rng: np.random.Generator) -> np.ndarray:
        if self._config.train.foreground_crops:
            centre = foreground_point(self._reader[number].hr, rng)
        else:
            centre = rng.integers(scan.shape[:2])
        return np.array([*centre, self._reader.index[number]["slice"]], int)

    def _corner(self, number: int, scan: ScanRecord, rng: np.random.Generator) -> np.ndarray:
        size = self._lr_size * self._factor
        wanted = self._centre(number, scan, rng) - size // 2
        lowest = np.array([0, 0, scan.kept[0]])
        highest = np.array([*scan.shape[:2], scan.kept[-1] + 1]) - size
        return np.maximum(np.minimum(wanted, highest), lowest)

    def _stored_lr(self, first_number: int, scan: ScanRecord, axes: list[np.ndarray]) -> np.ndarray:
        x, y, z = (axis[::times] // times for axis, times in zip(axes, self._factor, strict=True))
        slices = []
        for index, kept in zip(z, nearest_kept(scan, z * self._factor[2]), strict=True):
            context = self._reader[first_number + kept].lr
            offset = NEIGHBOURS + index - scan.kept[kept] // self._factor[2]
            own = context.take(offset, axis=0, mode="clip")
            slices.append(own.take(x, axis=0, mode="clip").take(y, axis=1, mode="clip"))
        return np.stack(slices, axis=-1).astype(np.float32)
