"""Writing and reading training slices in WebDataset tar files (shards), one shard per scan.

An index of byte offsets gives random access to the samples. Only training scans have shards, but a
cross-validation fold also trains on the store's validation scans. Their samples are read from the
Zarr volumes, and encoded exactly as a shard would hold them.
"""

import json
import math
import os
import tarfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from isal.isal_zlib import crc32

from srdbm_dist.data.store.contents import INDEX, SHARDS, ScanRecord, Store, scan_key
from srdbm_dist.data.store.growth import open_current_scans, pending_scans
from srdbm_dist.data.store.volumes import VolumePair, read_array
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.intensity import Window
from srdbm_dist.imaging.network_inputs import NEIGHBOURS, lr_context
from srdbm_dist.utils.files import atomic_write, file_digest

# An offset is where a tar member's content starts, in bytes. `scan` is the scan's position in the
# training split.
INDEX_ROW = np.dtype(
    [("scan", "<u4"), ("slice", "<u4"), ("crc32", "<u4")]
    + [(f"{member}_{what}", "<u8") for member in ("hr", "lr") for what in ("offset", "size")]
)
_FLOAT16_MAX = float(np.finfo(np.float16).max)
# The lowest and highest value in a shard, in multiples of the brightness at the window's end.
_VALUE_LIMITS = (-1, 6)


@dataclass(frozen=True)
class SliceSample:
    """One training sample: an HR slice and the LR slices around the same position.

    Both images are float16, scaled so that the scan's LR intensity window is [-1, 1].

    Attributes:
        hr: The HR slice, as (H, W).
        lr: The nearest LR slice between its neighbours, as (slices, h, w).
        scan: The record of the scan that the slice comes from.
        index: The HR slice's index in the scan.
    """

    hr: np.ndarray
    lr: np.ndarray
    scan: ScanRecord
    index: int


def shard_path(store: Path, record: ScanRecord) -> Path:
    """Return the path of a scan's tar shard in a store."""
    folder, scan_id = record.location(store)
    return folder / SHARDS / f"{scan_key(scan_id)}.tar"


def staged_shard_path(copy: Path, record: ScanRecord) -> Path:
    """Return the path of a scan's tar shard in a folder with copies of a run's shards."""
    return copy / SHARDS / f"{record.key}.tar"


def write_shard(store: Path, record: ScanRecord, pair: VolumePair, geometry: Geometry) -> str:
    """Write a scan's kept slices as a WebDataset tar shard, and return the file's SHA-256.

    Args:
        store: The store's folder.
        record: The scan's record, which gives the kept slices and the intensity window.
        pair: The scan's HR and LR volumes.
        geometry: How the HR and LR grids lie on each other.
    """
    from webdataset import TarWriter  # on demand, because it imports torch

    lr = encode_for_shard(pair.lr.voxels.transpose(2, 0, 1), record)
    lr_indices = geometry.nearest()[2].tolist()
    with atomic_write(shard_path(store, record)) as partial:
        with partial.open("wb") as file, TarWriter(file, compress=False, mtime=0) as writer:
            for index in record.kept:
                position = _slice_offset(index, lr_indices[index], geometry)
                metadata = {"subject": record.subject, "scan": record.id, "slice": index}
                writer.write(
                    {
                        "__key__": f"{record.key}/{index:05d}",
                        "hr.npy": encode_for_shard(pair.hr.voxels[:, :, index], record),
                        "lr.npy": lr_context(lr, lr_indices[index]),
                        "json": json.dumps(metadata | {"position": position}).encode(),
                    }
                )
        return file_digest(partial)


def _slice_offset(index: int, lr_index: int, geometry: Geometry) -> float:
    """Return an HR slice's offset from the centre of its LR slice, in units of LR slices."""
    ratio = geometry.degradation.ratio[2]
    return (index - lr_index * ratio - geometry.origin[2] + ratio / 2) / ratio - 0.5


def write_index(store: Path, records: Sequence[ScanRecord]) -> None:
    """Write the index of every training sample's byte offsets and checksum in the shards.

    Args:
        store: The store's folder.
        records: The training scans, in order.

    Raises:
        UserError: A shard is missing, or does not match the checksum in its record.
    """
    parts = [
        np.array(list(_index_rows(store, record, number)), INDEX_ROW)
        for number, record in enumerate(records)
    ]
    with atomic_write(store / SHARDS / INDEX) as partial, partial.open("wb") as file:
        np.save(file, np.concatenate([np.empty(0, INDEX_ROW), *parts]))


def _index_rows(store: Path, record: ScanRecord, number: int) -> Iterator[tuple[int, ...]]:
    """Verify one scan's shard, and yield an index row for each of its samples."""
    path = shard_path(store, record)
    if not path.exists() or file_digest(path) != record.shard_sha256:
        raise _corrupt_shard_error(path, "its checksum is wrong")
    with path.open("rb") as file, tarfile.open(fileobj=file) as archive:
        members = {member.name: (member.offset_data, member.size) for member in archive}
        for index in record.kept:
            hr, lr = (members[f"{path.stem}/{index:05d}.{name}.npy"] for name in ("hr", "lr"))
            checksum = 0
            for offset, size in (hr, lr):
                checksum = crc32(os.pread(file.fileno(), size, offset), checksum)
            yield number, index, checksum, *hr, *lr


def _corrupt_shard_error(path: Path, why: str) -> UserError:
    """Build the error that names a corrupt shard and says how to rebuild it."""
    return UserError(
        f"The shard {path} is corrupt: {why}. Delete it, and `srdbm prepare` will rebuild it."
    )


def _decode_npy(npy: bytes, shape: Sequence[int]) -> np.ndarray:
    """Return the float16 image in the bytes of a .npy file, without parsing the header.

    Parsing the header would take longer than reading the file, and the shape is known.
    """
    return np.frombuffer(npy, np.float16, offset=len(npy) - 2 * math.prod(shape)).reshape(shape)


def _training_index(store: Store) -> np.ndarray:
    """Load the shard index, with rows for exactly the scans that train in the store's fold.

    The rows of a scan without a shard have zeros for offsets, sizes and checksums.
    """
    read_index, parts = cache(_read_index), [np.empty(0, INDEX_ROW)]
    for number, scan in enumerate(store.scans("train")):
        if scan.shard_sha256:
            rows = read_index(scan.location(store.path)[0]).get(scan.shard_sha256)
            if rows is None:
                rows = np.array(list(_index_rows(store.path, scan, number)), INDEX_ROW)
        else:
            rows = np.zeros(len(scan.kept), INDEX_ROW)
        rows["scan"], rows["slice"] = number, scan.kept
        parts.append(rows)
    return np.concatenate(parts)


def _read_index(store: Path) -> dict[str | None, np.ndarray]:
    """Return the rows of a store's index by the checksum of their shard.

    The index and `store.json` cannot be replaced together. If `prepare` is between the two, or was
    killed there, no rows are returned, and the shards have to be read instead.
    """
    path, before = store / SHARDS / INDEX, open_current_scans(store)
    sharded = [scan for scan in before.contents.scans if scan.shard_sha256]
    ends = np.cumsum([0, *(len(scan.kept) for scan in sharded)])
    stored = None
    with suppress(OSError, ValueError, EOFError):
        stored = np.load(path)
    is_growing = bool(pending_scans(before))
    if not Store.is_finished(store) or open_current_scans(store) != before:
        return {}
    if stored is not None and len(stored) == ends[-1]:
        return {s.shard_sha256: stored[ends[n] : ends[n + 1]] for n, s in enumerate(sharded)}
    if is_growing:
        return {}
    raise _corrupt_shard_error(path, "it does not match store.json")


class ShardReader:
    """A random-access reader of a store's training slices, which verifies their checksums.

    `reader[number]` returns a `SliceSample`, and raises UserError if the shard is corrupt. A reader
    is safe to share among threads.

    Attributes:
        index: A structured array with one row per sample, ordered by scan and then by slice.
    """

    def __init__(self, store: Store, copy: Path | None = None) -> None:
        """Load the index of a store's training samples.

        Args:
            store: The prepared data set, in the fold that is being trained, if any.
            copy: A folder with a copy of the store's shards, to read in place of the originals.
        """
        self._store, self._records = store, store.scans("train")
        self._paths = [
            staged_shard_path(copy, record) if copy else shard_path(store.path, record)
            for record in self._records
        ]
        self._lr_sizes = [store.geometry(record).lr_shape[:2] for record in self._records]
        self.index = _training_index(store)
        self._is_verified = np.zeros(len(self.index), bool)

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, number: int) -> SliceSample:
        row = self.index[number]
        record, index = self._records[row["scan"]], int(row["slice"])
        if not record.shard_sha256:
            image = read_hr_slices(self._store, record, [index])[0]
            return SliceSample(image, read_lr_context(self._store, record, index), record, index)
        original = shard_path(self._store.path, record)
        try:
            with self._paths[row["scan"]].open("rb", buffering=0) as file:
                hr = os.pread(file.fileno(), row["hr_size"], row["hr_offset"])
                lr = os.pread(file.fileno(), row["lr_size"], row["lr_offset"])
        except OSError as error:
            raise _corrupt_shard_error(original, str(error.strerror)) from None
        if crc32(lr, crc32(hr)) != row["crc32"]:
            raise _corrupt_shard_error(original, f"slice {row['slice']} fails its checksum")
        self._is_verified[number] = True
        context = _decode_npy(lr, (2 * NEIGHBOURS + 1, *self._lr_sizes[row["scan"]]))
        return SliceSample(_decode_npy(hr, record.shape[:2]), context, record, index)

    def hr_rows(self, numbers: np.ndarray, rows: range) -> np.ndarray:
        """Read a range of image rows from several HR slices of one scan.

        A slab (a 3D patch of adjacent slices) needs a small part of many slices. So a slice is read
        whole and verified only the first time, and later only the rows are read.

        Args:
            numbers: The sample numbers of the slices, all in one scan.
            rows: The consecutive rows to read, along the H axis.

        Returns:
            Normalised float16 values, as (slices, rows, W).

        Raises:
            UserError: The shard is missing or corrupt.
        """
        position = self.index[numbers[0]]["scan"]
        record = self._records[position]
        if not record.shard_sha256:
            indices = self.index["slice"][numbers].tolist()
            return read_hr_slices(self._store, record, indices)[:, rows.start : rows.stop]
        for number in np.unique(numbers[~self._is_verified[numbers]]):
            self[number]  # reading a sample verifies its checksum
        height, width, _ = record.shape
        block = np.empty((len(numbers), len(rows), width), np.float16)
        ends = self.index["hr_offset"][numbers] + self.index["hr_size"][numbers]
        try:
            with self._paths[position].open("rb", buffering=0) as file:
                for part, end in zip(block, ends.tolist(), strict=True):
                    start = end - (height - rows.start) * width * block.itemsize
                    if os.preadv(file.fileno(), [part], start) != part.nbytes:
                        raise OSError(0, "it ends early")
        except OSError as error:
            raise _corrupt_shard_error(
                shard_path(self._store.path, record), str(error.strerror)
            ) from None
        return block


def encode_for_shard(voxels: np.ndarray, scan: ScanRecord) -> np.ndarray:
    """Convert voxels to float16 as shards hold them, with the scan's LR window scaled to [-1, 1].

    Values outside the intensity window are kept, unless they are so extreme that they would swamp
    the loss.
    """
    window = Window(*scan.window)
    floor = min(window.low, 0)
    limits = window.normalise(floor + (max(window.high, 0) - floor) * np.array(_VALUE_LIMITS))
    normalised = window.normalise(voxels).clip(*limits.clip(-_FLOAT16_MAX, _FLOAT16_MAX).tolist())
    return np.ascontiguousarray(normalised, dtype=np.float16)


def read_hr_slices(store: Store, scan: ScanRecord, indices: list[int]) -> np.ndarray:
    """Read HR slices from a scan's Zarr volume, as normalised float16 of shape (slices, H, W)."""
    return encode_for_shard(read_array(store.path, scan, "hr", indices).transpose(2, 0, 1), scan)


def read_lr_context(store: Store, scan: ScanRecord, hr_index: int) -> np.ndarray:
    """Read the LR slices around one HR slice from a scan's Zarr volume, as a shard holds them.

    Returns:
        The nearest LR slice between its neighbours, as normalised float16 of shape (slices, h, w).
    """
    lr_index = int(store.geometry(scan).nearest()[2][hr_index])
    first = max(0, lr_index - NEIGHBOURS)
    near = read_array(store.path, scan, "lr", slice(first, lr_index + NEIGHBOURS + 1))
    return lr_context(encode_for_shard(near.transpose(2, 0, 1), scan), lr_index - first)
