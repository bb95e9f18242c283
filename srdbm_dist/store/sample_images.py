"""A sample's images as shards hold them, and the same from the volumes of a scan without a shard.

Only training scans have shards, but a fold also trains on the store's validation scans.
"""

import numpy as np

from srdbm_dist.scans.intensity import Window
from srdbm_dist.scans.slices import NEIGHBOURS, lr_context
from srdbm_dist.store.cohort import ScanRecord, Store
from srdbm_dist.store.volumes import read_array

_HALF_LIMIT = float(np.finfo(np.float16).max)


def encoded(voxels: np.ndarray, scan: ScanRecord) -> np.ndarray:
    normalised = Window(*scan.window).normalise(voxels).clip(-_HALF_LIMIT, _HALF_LIMIT)
    return np.ascontiguousarray(normalised, dtype=np.float16)


def hr_from_volume(store: Store, scan: ScanRecord, indices: list[int]) -> np.ndarray:
    """As (slices, H, W)."""
    return encoded(read_array(store.path, scan, "hr", indices).transpose(2, 0, 1), scan)


def lr_from_volume(store: Store, scan: ScanRecord, hr_index: int) -> np.ndarray:
    own = int(store.geometry(scan).nearest()[2][hr_index])
    first = max(0, own - NEIGHBOURS)
    near = read_array(store.path, scan, "lr", slice(first, own + NEIGHBOURS + 1))
    return lr_context(encoded(near.transpose(2, 0, 1), scan), own - first)
