"""3D blocks of an HR scan, put together from the shards' slices."""

import numpy as np

from srdbm_dist.config.schema import Config
from srdbm_dist.data.store.contents import ScanRecord
from srdbm_dist.data.store.slice_cache import KeptScans


def is_shifted(scan: ScanRecord, config: Config) -> bool:
    """An acquired scan cannot be made again, nor its noise; k-space needs the whole volume."""
    data = config.data
    return config.train.shifts and not (scan.is_acquired or data.noise or data.kernel == "kspace")


def stored_block(
    reader: KeptScans, first_number: int, scan: ScanRecord, axes: list[np.ndarray]
) -> np.ndarray:
    """`first_number` is the scan's first sample. Beyond the shards, the nearest voxel repeats."""
    x, y = (
        np.minimum(np.maximum(axis, 0), side - 1)
        for axis, side in zip(axes, scan.shape[:2], strict=False)
    )
    rows = reader.hr_rows(scan, first_number, nearest_kept(scan, axes[2]), range(x[0], x[-1] + 1))
    block = rows[:, :, y[0] : y[-1] + 1]
    if block.shape[1:] != (len(x), len(y)):  # it reaches over the edge
        block = block.take(x - x[0], axis=1).take(y - y[0], axis=2)
    return block.transpose(1, 2, 0)


def hr_block(
    reader: KeptScans, first_number: int, scan: ScanRecord, axes: list[np.ndarray]
) -> np.ndarray:
    return stored_block(reader, first_number, scan, axes).astype(np.float32)


def known_lines(scan: ScanRecord, axes: list[np.ndarray]) -> list[np.ndarray]:
    """For each axis, the places that the shards hold."""
    x, y, z = axes
    is_kept = np.array(scan.kept)[nearest_kept(scan, z)] == z
    return [(x >= 0) & (x < scan.shape[0]), (y >= 0) & (y < scan.shape[1]), is_kept]


def known_voxels(scan: ScanRecord, axes: list[np.ndarray]) -> np.ndarray:
    x, y, z = known_lines(scan, axes)
    return np.outer(x, y)[:, :, None] & z


def nearest_kept(scan: ScanRecord, slices: np.ndarray) -> np.ndarray:
    """Positions in `scan.kept`; of two that are as near, the first."""
    kept = np.array(scan.kept)
    return np.searchsorted(kept[:-1] + kept[1:], 2 * slices)
