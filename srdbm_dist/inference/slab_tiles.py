"""Predicting a volume in 3D tiles that fit in memory, with a network of known receptive field.

Each tile is predicted with a halo that holds the receptive field, so the tiles' size does not
change the result.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import nn

from srdbm_dist.config.sections import SampleConfig
from srdbm_dist.errors import OutOfMemory
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.regions import (
    Region,
    align_region,
    crop_to_region,
    grow_region,
    region_shape,
    region_with_margin,
    relative_region,
)
from srdbm_dist.inference.safeguards import MORE_MEMORY, to_numpy
from srdbm_dist.inference.tiling import split_into_tiles
from srdbm_dist.models.methods import endpoints
from srdbm_dist.models.methods.base import Method
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.runtime.memory import call_if_memory_allows, free_memory
from srdbm_dist.utils.console import log

_LIBRARY_BYTES = 0.35e9  # of a process that has imported torch and loaded a model
_INPUT_COPIES = 3  # arrays of the input's size that exist while the network runs
_MIN_TILE_SHARE = 0.5  # of `sample.memory_gb`. Smaller tiles would be mostly halo, and slow.
MAX_HOST_BYTES = 1.3e9  # for one tile on the CPU, which keeps a whole prediction under 2 GB


def predict_in_tiles(
    method: Method,
    generator: nn.Module,
    lr: np.ndarray,
    geometry: Geometry,
    sample: SampleConfig,
    device: torch.device,
    *,
    has_scale: bool,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Predict a normalised volume in tiles, which shrink whenever memory runs out.

    If the method leaves flat background unchanged, that background is copied from the input and the
    network runs only on the rest.

    Returns:
        The normalised HR volume, and each voxel's error scale if `has_scale` asks for it.

    Raises:
        OutOfMemory: If not even the smallest tile fits in memory.
    """
    slabs, steps = method.description.slabs, sample.steps
    assert slabs
    x, y, z = geometry.nearest()
    image = lr.T.take(x, axis=2).take(y, axis=1).take(z, axis=0).T
    scale = np.zeros(image.shape, np.float32, "F") if has_scale else None
    is_wanted = ~_find_flat_voxels(lr) if slabs.keeps_flat_background else np.ones(lr.shape, bool)
    sizes = method.network, geometry.degradation.ratio
    halo = slabs.halo(*sizes, steps)
    array_bytes = image.nbytes * (1 + has_scale) + _INPUT_COPIES * lr.nbytes
    max_voxels = _tile_memory_bytes(sample, device, array_bytes) / slabs.bytes_per_voxel(*sizes)
    padded = np.ascontiguousarray(np.pad(lr, slabs.margin, "edge"), np.float32)
    volume = torch.as_tensor(padded, device=device)[None, None]

    def restore(tile: Region) -> Region:
        """Predict one LR tile into `image` and `scale`, and return the tile to show success."""
        lr_with_halo = align_region(grow_region(tile, halo, lr.shape)[0], slabs.alignment)
        hr_with_halo, hr_tile = geometry.covered(lr_with_halo), geometry.covered(tile)
        context = crop_to_region(volume, region_with_margin(lr_with_halo, slabs.margin))
        batch = Batch(
            {"lr": context},
            [geometry.part(lr_with_halo, hr_with_halo).with_margin(slabs.margin)],
        )
        wanted = relative_region(tile, lr_with_halo), relative_region(hr_tile, hr_with_halo)
        result = method.restore_part(generator, batch, steps, *wanted)
        image[hr_tile] = to_numpy(result.image, clip=method.config.clip)[0]
        if scale is not None and result.scale is not None:
            scale[hr_tile] = to_numpy(result.scale)[0]
        return tile

    pending = list(split_into_tiles(is_wanted, halo, max_voxels))[::-1]
    while pending:
        if done := call_if_memory_allows(partial(restore, pending[-1])):
            is_wanted[done] = False
            pending.pop()
            continue
        max_voxels = math.prod(region_shape(grow_region(pending[-1], halo, lr.shape)[0])) / 2
        before, pending = pending, list(split_into_tiles(is_wanted, halo, max_voxels))[::-1]
        if pending == before:
            raise OutOfMemory(f"The smallest tile does not fit in memory. {MORE_MEMORY}")
        log.warning(
            "Memory ran out. Continuing in smaller tiles; sample.memory_gb sets their size."
        )
    return image, scale


def _tile_memory_bytes(sample: SampleConfig, device: torch.device, array_bytes: int) -> float:
    """Return a 3D tile's budget in bytes, from `sample.memory_gb` or else the free memory.

    On a CPU, the libraries and the `array_bytes` of the input and the result count too.
    """
    if sample.memory_gb:
        budget = sample.memory_gb * 1e9
        taken = _LIBRARY_BYTES + array_bytes if device.type == "cpu" else 0
        return max(budget - taken, _MIN_TILE_SHARE * budget)
    half = free_memory(device) / 2
    return half if device.type == "cuda" else min(half, MAX_HOST_BYTES)


def _find_flat_voxels(lr: np.ndarray) -> np.ndarray:
    """Return `flat_mask` of a whole volume, working on a few slices at a time to save memory."""
    padded, step = torch.as_tensor(np.pad(lr, 1, "edge")), 8
    parts = (padded[:, :, start : start + step + 2] for start in range(0, lr.shape[2], step))
    return torch.cat([endpoints.flat_mask(part) for part in parts], dim=2).numpy()
