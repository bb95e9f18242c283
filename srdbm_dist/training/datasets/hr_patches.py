"""Reading of 3D patches of an HR scan from the 2D slices in the training shards.

A shard is the file that holds one scan's training slices, which may be only some of its slices
(`scan.kept`). A patch is given by `axes`: three arrays of consecutive HR voxel indices, along x, y
and z. The indices may reach beyond the stored voxels.
"""

import numpy as np

from srdbm_dist.config.schema import Config
from srdbm_dist.data.store.contents import ScanRecord
from srdbm_dist.data.store.slice_cache import SliceCache


def uses_shifted_grid(scan: ScanRecord, config: Config) -> bool:
    """Return whether a scan's LR training input is simulated afresh on a randomly shifted grid.

    `train.shifts` asks for this augmentation. It is not possible for an LR scan that was really
    acquired, for stored LR scans with added noise, or for the k-space kernel, which needs the whole
    volume.
    """
    data = config.data
    return config.train.shifts and not (scan.is_acquired or data.noise or data.kernel == "kspace")


def read_stored_patch(
    reader: SliceCache, first_number: int, scan: ScanRecord, axes: list[np.ndarray]
) -> np.ndarray:
    """Read a 3D patch of an HR scan from the training shards, in their float16 format.

    Where the patch reaches beyond the stored voxels, the nearest stored voxel is repeated.

    Args:
        reader: The cache through which the HR slices are read.
        first_number: The sample number of the scan's first stored slice.
        scan: The scan's record in the store.
        axes: The patch's voxel indices along x, y and z.

    Returns:
        An array of shape (x, y, z), which may be a view of the cache.
    """
    x, y = (
        np.minimum(np.maximum(axis, 0), side - 1)
        for axis, side in zip(axes, scan.shape[:2], strict=False)
    )
    rows = reader.hr_rows(
        scan, first_number, nearest_stored_slices(scan, axes[2]), range(x[0], x[-1] + 1)
    )
    block = rows[:, :, y[0] : y[-1] + 1]
    if block.shape[1:] != (len(x), len(y)):  # the patch reaches over the slice's edge
        block = block.take(x - x[0], axis=1).take(y - y[0], axis=2)
    return block.transpose(1, 2, 0)


def read_hr_patch(
    reader: SliceCache, first_number: int, scan: ScanRecord, axes: list[np.ndarray]
) -> np.ndarray:
    """Read a 3D patch of an HR scan from the training shards, as a float32 array (x, y, z).

    The arguments are those of `read_stored_patch`.
    """
    return read_stored_patch(reader, first_number, scan, axes).astype(np.float32)


def known_index_masks(scan: ScanRecord, axes: list[np.ndarray]) -> list[np.ndarray]:
    """Return one boolean mask per axis of a patch, true at the indices that the shards hold."""
    x, y, z = axes
    is_kept = np.array(scan.kept)[nearest_stored_slices(scan, z)] == z
    return [(x >= 0) & (x < scan.shape[0]), (y >= 0) & (y < scan.shape[1]), is_kept]


def nearest_stored_slices(scan: ScanRecord, slices: np.ndarray) -> np.ndarray:
    """Return, for each slice index, the position in `scan.kept` of the nearest stored slice.

    Of two stored slices that are equally near, the first is taken.
    """
    kept = np.array(scan.kept)
    return np.searchsorted(kept[:-1] + kept[1:], 2 * slices)
