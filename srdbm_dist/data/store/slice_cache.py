"""An in-memory cache of the high-resolution (HR) training slices, for 3D training.

A slab (a 3D patch of adjacent slices) needs a small part of many slices. Reading those slices from
the shards is most of a data loader's work, and more so on NFS.
"""

import math
import os
import threading

import numpy as np

from srdbm_dist.data.store.contents import ScanRecord
from srdbm_dist.data.store.shards import ShardReader
from srdbm_dist.utils.system import free_host_memory

MAX_BYTES = 4e9
SHARE_OF_FREE_MEMORY = 1 / 8


class SliceCache:
    """A cache that keeps scans' HR training slices in memory, up to a memory limit.

    The scans that are requested first get the memory, and are never evicted. Other scans are read
    from the shards each time. The ranks on a node share an eighth of the free memory, with at most
    4 GB each. A cache is safe to share among threads.
    """

    def __init__(self, reader: ShardReader) -> None:
        local_ranks = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        self._reader, self._lock = reader, threading.Lock()
        self._free_bytes = min(MAX_BYTES, SHARE_OF_FREE_MEMORY * free_host_memory() / local_ranks)
        self._stacks: dict[int, np.ndarray] = {}
        self._is_cached = np.zeros(len(reader), bool)

    def hr_slice(self, scan: ScanRecord, first: int, number: int) -> np.ndarray:
        """Return one whole HR training slice, from memory if the slice is cached.

        Args:
            scan: The record of the slice's scan.
            first: The sample number of the scan's first slice.
            number: The sample number of the slice.

        Returns:
            Normalised float16 values, as (H, W). The array may be a view of the cache.
        """
        return self.hr_rows(scan, first, np.array([number - first]), range(scan.shape[0]))[0]

    def hr_rows(
        self, scan: ScanRecord, first: int, positions: np.ndarray, rows: range
    ) -> np.ndarray:
        """Return a range of image rows from several HR slices of one scan, from memory if cached.

        Args:
            scan: The scan's record.
            first: The sample number of the scan's first slice.
            positions: The positions of the slices among the scan's kept slices.
            rows: The consecutive rows to return, along the H axis.

        Returns:
            Normalised float16 values, as (slices, rows, W). The array is often a view of the cache.
        """
        if (stack := self._get_or_allocate(scan, first)) is None:
            return self._reader.hr_rows(first + positions, rows)
        for position in positions[~self._is_cached[first + positions]]:
            stack[position] = self._reader[first + position].hr
            self._is_cached[first + position] = True
        are_consecutive = (positions[1:] - positions[:-1] == 1).all()
        return stack[
            slice(positions[0], positions[-1] + 1) if are_consecutive else positions,
            rows.start : rows.stop,
        ]

    def _get_or_allocate(self, scan: ScanRecord, first: int) -> np.ndarray | None:
        """Return the array that caches a scan's slices, or None if the scan does not fit."""
        shape = (len(scan.kept), *scan.shape[:2])
        with self._lock:
            if first not in self._stacks and (size := 2 * math.prod(shape)) <= self._free_bytes:
                self._stacks[first] = np.empty(shape, np.float16)
                self._free_bytes -= size
            return self._stacks.get(first)
