"""Writing and reading the whole volumes of a store (the prepared data set) in Zarr format.

Each scan has one Zarr group, with the arrays `hr`, `lr` and `mask` and the scan's record. A
scan's label map is a file of its own, so that it can change while the group stays untouched.
"""

import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec, TransposeCodec

from srdbm_dist.config.records import with_checksum
from srdbm_dist.data.store.annotations import labels_path
from srdbm_dist.data.store.contents import VOLUMES, ScanRecord, Store, read_group_record, scan_key
from srdbm_dist.errors import UserError, brief
from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.utils.files import FORMAT_VERSION, atomic_write, write_bytes

SLICES_PER_CHUNK = 8
_FILTERS = (TransposeCodec(order=(2, 1, 0)),)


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
        group = zarr.create_group(partial, attributes=with_checksum(attributes))
        for name, voxels in arrays.items():
            group.create_array(
                name,
                shape=voxels.shape,
                dtype=voxels.dtype,
                chunks=(*voxels.shape[:2], SLICES_PER_CHUNK),
                # One file per array, because clusters have inode quotas.
                shards=_shard_shape(voxels.shape),
                chunk_key_encoding={"name": "default", "separator": "."},
                filters=_FILTERS,
                compressors=[BloscCodec(cname="lz4", clevel=3), Crc32cCodec()],
                config={"order": "F", "write_empty_chunks": True},
            )[:] = voxels


def read_finished_record(store: Path, scan_id: str) -> ScanRecord | None:
    """Read a scan's record from its Zarr group, or return None if the scan is not stored yet."""
    found = read_group_record(store, scan_id)
    return found[0] if found else None


def read_hr(store: Path, record: ScanRecord) -> tuple[Volume, np.ndarray]:
    """Read a stored scan's whole HR volume and its boolean foreground mask."""
    hr, mask = (read_array(store, record, name) for name in ("hr", "mask"))
    _, attributes = read_group_record(*record.location(store)) or (record, {})
    try:
        return Volume(hr, np.array(attributes["affine"], float).reshape(4, 4)), mask > 0
    except (LookupError, ValueError, TypeError):
        path = _group_path(store, record) / "zarr.json"
        raise _damaged_array_error(path, "it has no affine") from None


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
    path = _group_path(store, record) / name
    try:
        array = zarr.open_array(path, mode="r")
        # Zarr would fill a missing file with zeros.
        if not (path / array.metadata.encode_chunk_key((0, 0, 0))).exists():
            raise FileNotFoundError("its data file is missing")
        # Zarr would pad, crop or reorder the voxels as a damaged description says.
        is_as_written = (array.shards, array.filters) == (_shard_shape(array.shape), _FILTERS)
        if not is_as_written or (name != "lr" and array.shape != record.shape):
            raise ValueError("its zarr.json gives another shape or layout than was written")
        return np.asarray(array.oindex[:, :, slices])
    except (OSError, ValueError, RuntimeError, LookupError, TypeError, ArithmeticError) as error:
        raise _damaged_array_error(path, brief(error)) from None


def write_labels(store: Path, digest: str, labels: np.ndarray) -> None:
    """Write a label map that lies on its scan's HR grid atomically, under its digest."""
    with atomic_write(labels_path(store, digest)) as partial, partial.open("wb") as file:
        np.savez_compressed(file, labels=labels)


def read_labels(store: Store, scan: ScanRecord) -> np.ndarray | None:
    """Read a stored scan's label map, or return None if the scan has none.

    Returns:
        Unsigned integers, with the shape and axis order of the scan's HR array. The background
        is 0.

    Raises:
        UserError: The file is damaged, or has been replaced since the store was opened.
    """
    if not (digest := store.labels_digest(scan)):
        return None
    path = labels_path(scan.location(store.path)[0], digest)
    try:
        with path.open("rb") as file, np.load(file) as archive:
            labels = archive["labels"]
        if labels.shape != scan.shape or labels.dtype.kind != "u":
            raise ValueError("it has another shape or type than was written")
    except FileNotFoundError:
        raise UserError(
            f"{path}, the label map of {scan.id}, is missing. If the store's labels have just "
            "been changed, run this command again. Otherwise, `srdbm prepare` rebuilds the file."
        ) from None
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise UserError(
            f"{path}, the label map of {scan.id}, is damaged ({brief(error)}). Delete it and run "
            "`srdbm prepare` again to rebuild it."
        ) from None
    return labels


def _group_path(store: Path, record: ScanRecord) -> Path:
    """Return the folder of a stored scan's Zarr group."""
    folder, scan_id = record.location(store)
    return folder / VOLUMES / scan_key(scan_id)


def _shard_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """Return the shape of the one Zarr shard that holds an array, in whole chunks of slices."""
    *in_plane, depth = shape
    return (*in_plane, depth + -depth % SLICES_PER_CHUNK)


def _damaged_array_error(path: Path, problem: str) -> UserError:
    """Return the error for a damaged part of a scan's Zarr group."""
    return UserError(
        f"{path} is damaged ({problem}). Delete {path.parent} and run `srdbm prepare` again to "
        "rebuild it."
    )
