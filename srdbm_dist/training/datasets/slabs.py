"""Training examples for 3D models: random patches of adjacent HR slices, with their LR inputs.

Such a patch is called a slab. Slabs are assembled from the 2D slices in the training shards.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from srdbm_dist.config.schema import Config
from srdbm_dist.data.store.contents import ScanRecord, Store
from srdbm_dist.data.store.shards import ShardReader
from srdbm_dist.data.store.slice_cache import SliceCache
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.network_inputs import NEIGHBOURS
from srdbm_dist.models.methods.base import Method
from srdbm_dist.models.methods.batches import Example
from srdbm_dist.training.datasets.hr_patches import (
    known_index_masks,
    nearest_stored_slices,
    read_stored_patch,
    uses_shifted_grid,
)
from srdbm_dist.training.datasets.sample_order import rng_at, sample_at
from srdbm_dist.training.datasets.slices import random_foreground_point

_KNOWN_MASK_KEYS = ("known_x", "known_y", "known_z")


class SlabDataset:
    """A data set of random 3D patches (slabs) of the training scans, for a fixed upsampling factor.

    Call the data set with a position in the sample stream to get one example. Each slab is centred
    on one stored slice, so an epoch still visits each slice once. In a batch, "is_known" marks the
    voxels that the shards hold. Beyond those voxels, the nearest stored voxel is repeated.

    The host only reads the HR patch. The conversion to float32 and the simulation of the LR input
    happen on the device.
    """

    def __init__(self, store: Store, reader: ShardReader, method: Method, config: Config) -> None:
        assert method.description.slabs
        self._reader, self._method, self._config = reader, method, config
        self._scans, self._margin = store.scans("train"), method.description.slabs.margin
        self._factor, self._slice_cache = np.array(config.data.factor), SliceCache(reader)
        largest = np.max([(*s.shape[:2], s.kept[-1] - s.kept[0] + 1) for s in self._scans], axis=0)
        crop, depth = config.train.crop, config.train.crop_depth
        size = np.minimum(largest, [crop or largest[0], crop or largest[1], depth])
        if method.window:  # the network must see the shape that it will predict
            size = np.array(method.window)
        self._lr_size = -(-size // self._factor)
        core = Geometry.of_lr(self._lr_size.tolist(), store.degradation)
        self._geometry = core.with_margin(self._margin)
        self._matrices = Geometry.of_lr(self._geometry.lr_shape, store.degradation).matrices()
        self._device_matrices: dict[torch.device, list[Tensor]] = {}
        self._needs_stored_lr = not all(uses_shifted_grid(scan, config) for scan in self._scans)

    def __len__(self) -> int:
        return len(self._reader)

    def __call__(self, position: int) -> Example:
        """Return the randomly placed and flipped 3D patch for a position in the sample stream."""
        train, rng = self._config.train, rng_at(self._config.seed, position)
        number = sample_at(self._config.seed, position, len(self))
        scan, first_number = self._locate_sample(number)
        shifts = uses_shifted_grid(scan, self._config)

        corner = self._random_corner(number, scan, rng)
        corner -= rng.integers(self._factor) if shifts else corner % self._factor
        border = self._margin * self._factor
        axes = [
            np.arange(start - edge, start + side + edge)
            for start, side, edge in zip(corner, self._lr_size * self._factor, border, strict=True)
        ]
        flipped = tuple(axis for axis in train.flips if rng.random() < 0.5)
        core = [axis[edge : len(axis) - edge] for axis, edge in zip(axes, border, strict=True)]
        lr = None if shifts else np.flip(self._read_stored_lr(first_number, scan, axes), flipped)
        block = np.flip(read_stored_patch(self._slice_cache, first_number, scan, axes), flipped)
        example = {"block": block.transpose(2, 0, 1)} | {
            name: known[::-1] if axis in flipped else known
            for axis, (name, known) in enumerate(
                zip(_KNOWN_MASK_KEYS, known_index_masks(scan, core), strict=True)
            )
        }
        if self._needs_stored_lr:
            example["lr"] = np.zeros(self._geometry.lr_shape, np.float32) if lr is None else lr
            example["is_shifted"] = np.array(shifts)
        example |= self._method.draw(rng, (1, *map(len, core)))
        return Example(
            example, replace(self._geometry, spacing=scan.spacing), self._finish_on_device
        )

    def _finish_on_device(
        self, parts: dict[str, Tensor], _: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        """Turn a batch of raw HR patches into the "hr", "lr" and "is_known" tensors, on the device.

        The patches are already flipped. Degrading after flipping is valid because every kernel is
        symmetric.
        """
        block = parts.pop("block")  # (batch, z, x, y)
        if block.device not in self._device_matrices:
            matrices = [torch.tensor(matrix, dtype=torch.float32) for matrix in self._matrices]
            self._device_matrices[block.device] = [matrix.to(block.device) for matrix in matrices]
        rows, columns, slices = self._device_matrices[block.device]
        lr = ((rows @ (block @ columns.T)).movedim(1, 3) @ slices.T).contiguous()
        if self._needs_stored_lr:
            lr = torch.where(parts.pop("is_shifted").view(-1, 1, 1, 1), lr, parts["lr"])
        core = [slice(edge, -edge or None) for edge in self._margin * self._factor]
        images = {"hr": block.movedim(1, 3)[:, *core].contiguous(), "lr": lr}
        if self._config.method.clip:
            images = {name: image.clamp(-1, 1) for name, image in images.items()}
        x, y, z = (parts.pop(name) for name in _KNOWN_MASK_KEYS)
        images["is_known"] = x[:, :, None, None] & y[:, None, :, None] & z[:, None, None]
        return parts | {name: image[:, None] for name, image in images.items()}

    def _locate_sample(self, number: int) -> tuple[ScanRecord, int]:
        """Return the scan that a sample belongs to, and the number of that scan's first sample."""
        row = self._reader.index[number]
        scan = self._scans[row["scan"]]
        return scan, number - scan.kept.index(row["slice"])

    def _random_centre(self, number: int, scan: ScanRecord, rng: np.random.Generator) -> np.ndarray:
        """Return a random HR voxel (x, y, z) in a sample's slice, on which to centre a patch."""
        if self._config.train.foreground_crops:
            centre = random_foreground_point(
                self._slice_cache.hr_slice(*self._locate_sample(number), number), rng
            )
        else:
            centre = rng.integers(scan.shape[:2])
        return np.array([*centre, self._reader.index[number]["slice"]], int)

    def _random_corner(self, number: int, scan: ScanRecord, rng: np.random.Generator) -> np.ndarray:
        """Return the first HR voxel (x, y, z) of a random patch, inside the scan if it fits."""
        size = self._lr_size * self._factor
        wanted = self._random_centre(number, scan, rng) - size // 2
        lowest = np.array([0, 0, scan.kept[0]])
        highest = np.array([*scan.shape[:2], scan.kept[-1] + 1]) - size
        return np.maximum(np.minimum(wanted, highest), lowest)

    def _read_stored_lr(
        self, first_number: int, scan: ScanRecord, axes: list[np.ndarray]
    ) -> np.ndarray:
        """Read the stored LR voxels that cover an HR patch, as a float32 array (x, y, z)."""
        x, y, z = (
            axis[::factor] // factor for axis, factor in zip(axes, self._factor, strict=True)
        )
        slices = []
        for index, kept in zip(z, nearest_stored_slices(scan, z * self._factor[2]), strict=True):
            context = self._reader[first_number + kept].lr
            offset = NEIGHBOURS + index - scan.kept[kept] // self._factor[2]
            lr_slice = context.take(offset, axis=0, mode="clip")
            slices.append(lr_slice.take(x, axis=0, mode="clip").take(y, axis=1, mode="clip"))
        return np.stack(slices, axis=-1).astype(np.float32)
