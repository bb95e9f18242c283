"""Training samples: WebDataset tar files, one a scan, and an index for random access.

A sample's images as shards hold them, and the same from the volumes of a scan without a shard.

Only training scans have shards, but a fold also trains on the store's validation scans.
"""

import json
import math
import os
import tarfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from isal.isal_zlib import crc32

from srdbm_dist.data.store.contents import INDEX, SHARDS, ScanRecord, Store
from srdbm_dist.data.store.volumes import Pair, read_array
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.intensity import Window
from srdbm_dist.imaging.network_inputs import NEIGHBOURS, lr_context
from srdbm_dist.utils.files import file_digest, published

# Offsets are those of each member's content. `scan` counts through the training split.
INDEX_ROW = np.dtype(
    [("scan", "<u4"), ("slice", "<u4"), ("crc32", "<u4")]
    + [(f"{member}_{what}", "<u8") for member in ("hr", "lr") for what in ("offset", "size")]
)


@dataclass(frozen=True)
class Sample:
    """An HR slice (H, W), its LR context (slices, h, w), its scan, and its index there."""

    hr: np.ndarray
    lr: np.ndarray
    scan: ScanRecord
    index: int


def shard_path(root: Path, record: ScanRecord) -> Path:
    return root / SHARDS / f"{record.key}.tar"


def write_shard(store: Path, record: ScanRecord, pair: Pair, geometry: Geometry) -> str:
    """Returns the shard's SHA-256."""
    from webdataset import TarWriter  # on demand, because it imports torch

    lr = encoded(pair.lr.voxels.transpose(2, 0, 1), record)
    owners = geometry.nearest()[2].tolist()
    with published(shard_path(store, record)) as partial:
        with partial.open("wb") as file, TarWriter(file, compress=False, mtime=0) as writer:
            for index in record.kept:
                position = _position(index, owners[index], geometry)
                about = {"subject": record.subject, "scan": record.id, "slice": index}
                writer.write(
                    {
                        "__key__": f"{record.key}/{index:05d}",
                        "hr.npy": encoded(pair.hr.voxels[:, :, index], record),
                        "lr.npy": lr_context(lr, owners[index]),
                        "json": json.dumps(about | {"position": position}).encode(),
                    }
                )
        return file_digest(partial)


def _position(index: int, owner: int, geometry: Geometry) -> float:
    """An HR slice's offset from the centre of its LR slice, in LR slices."""
    ratio = geometry.degradation.ratio[2]
    return (index - owner * ratio - geometry.origin[2] + ratio / 2) / ratio - 0.5


def write_index(store: Path, records: Sequence[ScanRecord]) -> None:
    """Verifies each shard against its record while indexing it."""
    parts = [
        np.array(list(_index_rows(store, record, number)), INDEX_ROW)
        for number, record in enumerate(records)
    ]
    with published(store / SHARDS / INDEX) as partial, partial.open("wb") as file:
        np.save(file, np.concatenate([np.empty(0, INDEX_ROW), *parts]))


def _index_rows(store: Path, record: ScanRecord, number: int) -> Iterator[tuple[int, ...]]:
    path = shard_path(store, record)
    if not path.exists() or file_digest(path) != record.shard_sha256:
        raise _corrupt(path, "its checksum is wrong")
    with path.open("rb") as file, tarfile.open(fileobj=file) as archive:
        members = {member.name: (member.offset_data, member.size) for member in archive}
        for index in record.kept:
            hr, lr = (members[f"{record.key}/{index:05d}.{name}.npy"] for name in ("hr", "lr"))
            checksum = 0
            for offset, size in (hr, lr):
                checksum = crc32(os.pread(file.fileno(), size, offset), checksum)
            yield number, index, checksum, *hr, *lr


def _corrupt(path: Path, why: str) -> UserError:
    return UserError(
        f"The shard {path} is corrupt: {why}. Delete it, and `srdbm prepare` will rebuild it."
    )


def _image(npy: bytes, shape: Sequence[int]) -> np.ndarray:
    """Parsing the header would take longer than reading the file, and the shape is known."""
    return np.frombuffer(npy, np.float16, offset=len(npy) - 2 * math.prod(shape)).reshape(shape)


def _training_index(store: Store) -> np.ndarray:
    """The stored index, with the rows of the scans that train in this fold."""
    path = store.path / SHARDS / INDEX
    sharded = [scan for scan in store.contents.scans if scan.shard_sha256]
    ends = np.cumsum([0, *(len(scan.kept) for scan in sharded)])
    try:
        stored = np.load(path)
        if len(stored) != ends[-1]:
            raise ValueError
    except (OSError, ValueError, EOFError):
        raise _corrupt(path, "it does not match store.json") from None
    rows_of = {scan.id: stored[ends[n] : ends[n + 1]] for n, scan in enumerate(sharded)}
    parts = [np.empty(0, INDEX_ROW)]
    for number, scan in enumerate(store.scans("train")):
        rows = rows_of[scan.id] if scan.shard_sha256 else np.zeros(len(scan.kept), INDEX_ROW)
        rows["scan"], rows["slice"] = number, scan.kept
        parts.append(rows)
    return np.concatenate(parts)


class ShardReader:
    """Any training sample by number, checked against its checksum. Safe to share among threads."""

    def __init__(self, store: Store, copy: Path | None = None) -> None:
        """`copy` is a folder that holds a copy of the store's shards to read instead."""
        self._store, self._root = store, copy or store.path
        self._records = store.scans("train")
        self._lr_sizes = [store.geometry(record).lr_shape[:2] for record in self._records]
        self.index = _training_index(store)
        self._is_verified = np.zeros(len(self.index), bool)

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, number: int) -> Sample:
        row = self.index[number]
        record, index = self._records[row["scan"]], int(row["slice"])
        if not record.shard_sha256:
            image = hr_from_volume(self._store, record, [index])[0]
            return Sample(image, lr_from_volume(self._store, record, index), record, index)
        original = shard_path(self._store.path, record)
        try:
            with shard_path(self._root, record).open("rb", buffering=0) as file:
                hr = os.pread(file.fileno(), row["hr_size"], row["hr_offset"])
                lr = os.pread(file.fileno(), row["lr_size"], row["lr_offset"])
        except OSError as error:
            raise _corrupt(original, str(error.strerror)) from None
        if crc32(lr, crc32(hr)) != row["crc32"]:
            raise _corrupt(original, f"slice {row['slice']} fails its checksum")
        self._is_verified[number] = True
        context = _image(lr, (2 * NEIGHBOURS + 1, *self._lr_sizes[row["scan"]]))
        return Sample(_image(hr, record.shape[:2]), context, record, index)

    def hr_rows(self, numbers: np.ndarray, rows: range) -> np.ndarray:
        """Some rows of the HR slices of one scan, as (slices, rows, W).

        A slab needs a little of many slices, so each is read whole and checked only the first time.
        """
        record = self._records[self.index[numbers[0]]["scan"]]
        if not record.shard_sha256:
            indices = self.index["slice"][numbers].tolist()
            return hr_from_volume(self._store, record, indices)[:, rows.start : rows.stop]
        for number in np.unique(numbers[~self._is_verified[numbers]]):
            self[number]
        height, width, _ = record.shape
        block = np.empty((len(numbers), len(rows), width), np.float16)
        ends = self.index["hr_offset"][numbers] + self.index["hr_size"][numbers]
        try:
            with shard_path(self._root, record).open("rb", buffering=0) as file:
                for part, end in zip(block, ends.tolist(), strict=True):
                    start = end - (height - rows.start) * width * block.itemsize
                    if os.preadv(file.fileno(), [part], start) != part.nbytes:
                        raise OSError(0, "it ends early")
        except OSError as error:
            raise _corrupt(shard_path(self._store.path, record), str(error.strerror)) from None
        return block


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
