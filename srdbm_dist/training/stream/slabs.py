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
        # An acquired scan cannot be made again, nor its noise; k-space needs the whole volume.
        data = self._config.data
        shifts = (
            train.shifts and not scan.is_acquired and not data.noise and data.kernel != "kspace"
        )

        corner = self._corner(number, scan, rng)
        corner -= rng.integers(self._factor) if shifts else corner % self._factor
        border = self._margin * self._factor
        axes = [
            np.arange(start - edge, start + side + edge)
            for start, side, edge in zip(corner, self._lr_size * self._factor, border, strict=True)
        ]
        hr = self._hr_block(first_number, scan, axes)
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

    def _hr_block(self, first_number: int, scan: ScanRecord, axes: list[np.ndarray]) -> np.ndarray:
        x, y = (axis.clip(0, side - 1) for axis, side in zip(axes, scan.shape[:2], strict=False))
        numbers = first_number + _nearest_kept(scan, axes[2])
        rows = self._reader.hr_rows(numbers, range(x[0], x[-1] + 1))
        block = rows[:, :, y[0] : y[-1] + 1].astype(np.float32)
        if block.shape[1:] != (len(x), len(y)):  # it reaches over the edge
            block = block.take(x - x[0], axis=1).take(y - y[0], axis=2)
        return block.transpose(1, 2, 0)

    def _stored_lr(self, first_number: int, scan: ScanRecord, axes: list[np.ndarray]) -> np.ndarray:
        x, y, z = (axis[::times] // times for axis, times in zip(axes, self._factor, strict=True))
        slices = []
        for index, kept in zip(z, _nearest_kept(scan, z * self._factor[2]), strict=True):
            context = self._reader[first_number + kept].lr
            offset = NEIGHBOURS + index - scan.kept[kept] // self._factor[2]
            own = context.take(offset, axis=0, mode="clip")
            slices.append(own.take(x, axis=0, mode="clip").take(y, axis=1, mode="clip"))
        return np.stack(slices, axis=-1).astype(np.float32)


def known_voxels(scan: ScanRecord, axes: list[np.ndarray]) -> np.ndarray:
    x, y, z = axes
    in_plane = np.outer((x >= 0) & (x < scan.shape[0]), (y >= 0) & (y < scan.shape[1]))
    return in_plane[:, :, None] & np.isin(z, scan.kept)


def _nearest_kept(scan: ScanRecord, slices: np.ndarray) -> np.ndarray:
    """Positions in `scan.kept`."""
    return np.abs(slices[:, None] - np.array(scan.kept)).argmin(axis=1)
