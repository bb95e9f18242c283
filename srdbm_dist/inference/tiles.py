"""Cutting a volume into pieces that fit in memory and leave out empty background."""

import math
from collections.abc import Iterator

import numpy as np

from srdbm_dist.scans.regions import Region, bounding_box, grown, sides


def tiles(is_wanted: np.ndarray, halo: int, most_voxels: float) -> Iterator[Region]:
    """Boxes that cover every wanted voxel once, each of at most `most_voxels` with its halo.

    A box is never cut to less than its halo, which would add work and save little.
    """
    waiting = [tuple(slice(0, side) for side in is_wanted.shape)]
    while waiting:
        piece = waiting.pop()
        if not is_wanted[piece].any():
            continue
        inside = zip(piece, bounding_box(is_wanted[piece]), strict=True)
        box = tuple(slice(part.start + own.start, part.start + own.stop) for part, own in inside)
        axis = int(np.argmax(sides(box)))
        fits = math.prod(sides(grown(box, halo, is_wanted.shape)[0])) <= most_voxels
        if fits or sides(box)[axis] <= max(1, halo):
            yield box
            continue
        start, stop = box[axis].start, box[axis].stop
        for half in (slice(start, (start + stop) // 2), slice((start + stop) // 2, stop)):
            waiting.append((*box[:axis], half, *box[axis + 1 :]))
