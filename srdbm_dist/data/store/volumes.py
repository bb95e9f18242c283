"""Writing and reading the whole volumes of a store (the prepared data set) in Zarr format.

Each scan has one Zarr group, with the arrays `hr`, `lr` and `mask` and the scan's record.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec, TransposeCodec

from srdbm_dist.data.store.contents import VOLUMES, ScanRecord, scan_key
from srdbm_dist.errors import UserError, brief
from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.utils.files import FORMAT_VERSION, atomic_write, write_bytes

SLICES_PER_CHUNK = 8


@dataclass(frozen=True)
class VolumePair:
    """One scan's high- and low-resolution volumes, with its foreground mask.

    The volumes are in the scanner's intensity units, and in the working frame: RAS order, with the
    through-plane axis moved last.

    Attributes:
        hr: The high-resolution volume, as (H, W, slices).
        lr: The low-resolution volume.
        mask: The foreground, a boolean array on the HR grid.
    """

    hr: Volume
    lr: Volume
    mask: np.ndarray


def create_root_group(store: Path) -> None:
    """Create the root Zarr group for a store's volumes, unless the group exists already."""
    if not (store / VOLUMES / "zarr.json").exists():
        files: dict[str, Any] = {}
        zarr.create_group(files, attributes={"format_version": FORMAT_VERSION})
        write_bytes(store / VOLUMES / "zarr.json", files["zarr.json"].to_bytes())


def write_pair(store: Path, record: ScanRecord, pair: VolumePair) -> None:
    """Write a scan's HR volume, LR volume, mask and record atomically as one Zarr group.

    The group holds the scan's record, so the group's existence marks the scan as finished.
    """
    attributes = record.model_dump(mode="json") | {
        "affine": pair.hr.affine.tolist(),
        "lr_affine": pair.lr.affine.tolist(),
    }
    arrays = {"hr": pair.hr.voxels, "lr": pair.lr.voxels, "mask": pair.mask.astype(np.uint8)}
    with atomic_write(store / VOLUMES / record.key) as partial:
        group = zarr.create_group(partial, attributes=attributes)
        for name, voxels in arrays.items():
            *in_plane, depth = voxels.shape
            group.create_array(
                name,
                shape=voxels.shape,
                dtype=voxels.dtype,
                chunks=(*in_plane, SLICES_PER_CHUNK),
                # One file per array, because clusters have inode quotas.
                shards=(*in_plane, depth + -depth % SLICES_PER_CHUNK),
                chunk_key_encoding={"name": "default", "separator": "."},
                filters=[TransposeCodec(order=(2, 1, 0))],
                compressors=[BloscCodec(cname="lz4", clevel=3), Crc32cCodec()],
                config={"order": "F", "write_empty_chunks": True},
            )[:] = voxels


def read_finished_record(store: Path, scan_id: str) -> ScanRecord | None:
    """Read a scan's record from its Zarr group, or return None if the scan is not stored yet."""
    path = store / VOLUMES / scan_key(scan_id)
    if not (path / "zarr.json").exists():
        return None
    return ScanRecord.model_validate(dict(zarr.open_group(path, mode="r").attrs))


def read_hr(store: Path, record: ScanRecord) -> tuple[Volume, np.ndarray]:
    """Read a stored scan's whole HR volume and its boolean foreground mask."""
    affine = np.array(zarr.open_group(store / VOLUMES / record.key, mode="r").attrs["affine"])
    return Volume(read_array(store, record, "hr"), affine), read_array(store, record, "mask") > 0


def read_array(store: Path, record: ScanRecord, name: str, slices: Any = slice(None)) -> np.ndarray:
    """Read some or all slices of a stored scan's HR volume, LR volume or mask.

    Args:
        store: The store's folder.
        record: The scan's record.
        name: "hr", "lr" or "mask".
        slices: An index, a slice or a list of indices along the last axis. The default is all.

    Returns:
        An array of shape (rows, columns, slices), or (rows, columns) for a single index. Images are
        in scanner units, and the mask is uint8.

    Raises:
        UserError: The array is missing or damaged.
    """
    path = store / VOLUMES / record.key / name
    try:
        if not (path / "c.0.0.0").exists():  # Zarr would fill a missing file with zeros
            raise FileNotFoundError("its data file is missing")
        return np.asarray(zarr.open_array(path, mode="r").oindex[:, :, slices])
    except (OSError, ValueError, RuntimeError) as error:
        raise UserError(
            f"{path} is damaged ({brief(error)}). Delete {path.parent} and run `srdbm prepare` "
            "again to rebuild it."
        ) from None
