"""Cutting a volume into pieces that fit in memory and leave out empty background."""

import math
from collections.abc import Iterator

import numpy as np

from srdbm_dist.scans.regions import Region, grown, sides


def tiles(is_wanted: np.ndarray, halo: int, most_voxels: float) -> Iterator[Region]:
    """Boxes that cover every wanted voxel once, each of at most `most_voxels` with its halo.

    A box is never cut to less than its halo, which would add work and save little.
    """
    waiting = [tuple(slice(0, side) for side in is_wanted.shape)]
    while waiting:
        if (box := _tightened(is_wanted, waiting.pop())) is None:
            continue
        axis = int(np.argmax(sides(box)))
        fits = math.prod(sides(grown(box, halo, is_wanted.shape)[0])) <= most_voxels
        if fits or sides(box)[axis] <= max(1, halo):
            yield box
            continue
        start, stop = box[axis].start, box[axis].stop
        for half in (slice(start, (start + stop) // 2), slice((start + stop) // 2, stop)):
            waiting.append((*box[:axis], half, *box[axis + 1 :]))


def _tightened(is_wanted: np.ndarray, box: Region) -> Region | None:
    inside = np.nonzero(is_wanted[box])
    if not len(inside[0]):
        return None
    return tuple(
        slice(part.start + int(along.min()), part.start + int(along.max()) + 1)
        for part, along in zip(box, inside, strict=True)
    )
