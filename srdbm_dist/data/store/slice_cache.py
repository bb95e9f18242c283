"""HR slices of the shards for 3D training, kept in memory while there is room.

A slab needs a little of many slices. Reading them is most of a loader's work, and more so on NFS.
"""

import math
import os
import threading

import numpy as np

from srdbm_dist.data.store.contents import ScanRecord
from srdbm_dist.data.store.shards import ShardReader
from srdbm_dist.utils.system import free_host_memory

MOST_BYTES = 4e9
SHARE_OF_FREE_MEMORY = 1 / 8


class KeptScans:
    """Safe to share among threads. The scans that are asked for first get the room."""

    def __init__(self, reader: ShardReader) -> None:
        sharers = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        self._reader, self._lock = reader, threading.Lock()
        self._room = min(MOST_BYTES, SHARE_OF_FREE_MEMORY * free_host_memory() / sharers)
        self._stacks: dict[int, np.ndarray] = {}
        self._is_kept = np.zeros(len(reader), bool)

    def hr_slice(self, scan: ScanRecord, first: int, number: int) -> np.ndarray:
        return self.hr_rows(scan, first, np.array([number - first]), range(scan.shape[0]))[0]

    def hr_rows(self, scan: ScanRecord, first: int, places: np.ndarray, rows: range) -> np.ndarray:
        """As the reader's, for `places` in the scan whose first sample is `first`. Often a view."""
        if (stack := self._stack(scan, first)) is None:
            return self._reader.hr_rows(first + places, rows)
        for place in places[~self._is_kept[first + places]]:
            stack[place] = self._reader[first + place].hr
            self._is_kept[first + place] = True
        is_a_run = (places[1:] - places[:-1] == 1).all()
        return stack[
            slice(places[0], places[-1] + 1) if is_a_run else places, rows.start : rows.stop
        ]

    def _stack(self, scan: ScanRecord, first: int) -> np.ndarray | None:
        shape = (len(scan.kept), *scan.shape[:2])
        with self._lock:
            if first not in self._stacks and (size := 2 * math.prod(shape)) <= self._room:
                self._stacks[first] = np.empty(shape, np.float16)
                self._room -= size
            return self._stacks.get(first)
