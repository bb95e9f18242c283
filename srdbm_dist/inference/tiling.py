"""Cutting a volume into pieces that fit in memory and leave out empty background.

Covering a slice with overlapping squares, and blending their results.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.regions import Region, bounding_box, grown, scaled, sides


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


OVERLAP = 0.5  # at least, as a share of a tile's side


def overlapping_tiles(geometry: Geometry, side: int | None) -> list[Region]:
    """In LR pixels, all of one size. `side` is in HR pixels, and rounded up as train.crop is."""
    axes = zip(geometry.lr_shape[:2], geometry.degradation.factor[:2], strict=True)
    spans = (_spans(length, math.ceil(side / times) if side else length) for length, times in axes)
    return list(itertools.product(*spans))


def _spans(length: int, size: int) -> list[slice]:
    size = min(size, length)
    count = 1 + math.ceil((length - size) / max(1, int(size * (1 - OVERLAP))))
    starts = np.linspace(0, length - size, count).round().astype(int).tolist()
    return [slice(start, start + size) for start in starts]


def tile_geometry(geometry: Geometry, tile: Region) -> Geometry:
    """Of the tile in every slice of the volume."""
    lr = (*tile, slice(0, geometry.lr_shape[2]))
    hr = (*scaled(tile, geometry.degradation.factor[:2]), slice(0, geometry.hr_shape[2]))
    return geometry.part(lr, hr)


def blending_weights(tiles: Sequence[Region]) -> list[np.ndarray]:
    """They add up to one, and fade towards a tile's edge, where the network saw least."""
    total = np.zeros([part.stop for part in tiles[-1]], np.float32)
    window = np.outer(*(np.hanning(side + 2)[1:-1] for side in total[tiles[0]].shape))
    window = window.astype(np.float32)
    for tile in tiles:
        total[tile] += window
    return [window / total[tile] for tile in tiles]


def keep_flat_parts(result: np.ndarray, lr: np.ndarray, factor: Sequence[int]) -> None:
    """Puts the input back where it equals all eight neighbours, as masked background does.

    A tile that holds only a speck of anatomy is unlike any training crop, and fills with haze.
    """
    is_flat = ndimage.minimum_filter(lr, 3) == ndimage.maximum_filter(lr, 3)
    rows, columns = (np.arange(n) // times for n, times in zip(result.shape, factor, strict=True))
    np.copyto(result, lr[np.ix_(rows, columns)], where=is_flat[np.ix_(rows, columns)])
