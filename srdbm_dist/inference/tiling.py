"""Splitting volumes and slices into tiles for prediction, and blending overlapping tiles.

Models that work on slabs (3D patches of adjacent slices) get 3D tiles, which fit in memory and
leave out empty background. Models that work on single slices can get overlapping 2D squares, whose
results are blended.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy  # which loads its slow submodules only when they are used

from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.regions import Region, bounding_box, grow_region, region_shape, scale_region

OVERLAP = 0.5  # the least overlap of neighbouring 2D tiles, as a fraction of a tile's side


def split_into_tiles(is_wanted: np.ndarray, halo: int, max_voxels: float) -> Iterator[Region]:
    """Split the wanted part of a volume into 3D boxes that are small enough to fit in memory.

    A box is halved along its longest side until it fits. A box whose longest side is no longer than
    the halo is yielded even if it is too large, as cutting it would add work and save little.

    Args:
        is_wanted: A boolean mask of the voxels to cover.
        halo: The width in voxels of the context that the network needs on every side of a box.
        max_voxels: The limit on the number of voxels in a box together with its halo.

    Yields:
        Boxes, without their halos, that cover every wanted voxel exactly once.
    """
    pending = [tuple(slice(0, side) for side in is_wanted.shape)]
    while pending:
        piece = pending.pop()
        if not is_wanted[piece].any():
            continue
        inside = zip(piece, bounding_box(is_wanted[piece]), strict=True)
        box = tuple(
            slice(part.start + bounds.start, part.start + bounds.stop) for part, bounds in inside
        )
        axis = int(np.argmax(region_shape(box)))
        fits = math.prod(region_shape(grow_region(box, halo, is_wanted.shape)[0])) <= max_voxels
        if fits or region_shape(box)[axis] <= max(1, halo):
            yield box
            continue
        start, stop = box[axis].start, box[axis].stop
        for half in (slice(start, (start + stop) // 2), slice((start + stop) // 2, stop)):
            pending.append((*box[:axis], half, *box[axis + 1 :]))


def overlapping_tiles(geometry: Geometry, side: int | None) -> list[Region]:
    """Return equally sized, overlapping 2D tiles that cover a low-resolution slice.

    Args:
        geometry: The LR and HR grids of the volume.
        side: A tile's side in HR pixels, which is rounded up to whole LR pixels as `train.crop` is.
            None gives one tile for the whole slice.

    Returns:
        The tiles in LR pixels, in row-major order.
    """
    axes = zip(geometry.lr_shape[:2], geometry.degradation.factor[:2], strict=True)
    spans = (
        overlapping_spans(length, math.ceil(side / factor) if side else length)
        for length, factor in axes
    )
    return list(itertools.product(*spans))


def overlapping_spans(length: int, size: int, overlap: float = OVERLAP) -> list[slice]:
    """Return evenly spaced, overlapping ranges of `size` pixels that cover an axis of `length`."""
    size = min(size, length)
    count = 1 + math.ceil((length - size) / max(1, int(size * (1 - overlap))))
    starts = np.linspace(0, length - size, count).round().astype(int).tolist()
    return [slice(start, start + size) for start in starts]


def tile_geometry(geometry: Geometry, tile: Region) -> Geometry:
    """Return the geometry of the part of a volume that one 2D tile covers through all slices.

    Args:
        geometry: The LR and HR grids of the whole volume.
        tile: The in-plane region, in LR pixels.
    """
    lr = (*tile, slice(0, geometry.lr_shape[2]))
    hr = (*scale_region(tile, geometry.degradation.factor[:2]), slice(0, geometry.hr_shape[2]))
    return geometry.part(lr, hr)


def blending_weights(regions: Sequence[Region]) -> list[np.ndarray]:
    """Return a weight map for each overlapping 2D tile, such that the maps sum to one per pixel.

    The weights follow a Hann window. They fade towards a tile's edge, where the network has the
    least context.

    Args:
        regions: Equally sized tiles in HR pixels. The last must reach the slice's far corner.
    """
    total = np.zeros([part.stop for part in regions[-1]], np.float32)
    window = hann_window(total[regions[0]].shape)
    for tile in regions:
        total[tile] += window
    return [window / total[tile] for tile in regions]


def hann_window(shape: Sequence[int]) -> np.ndarray:
    """Return float32 weights that fade towards each edge of an array, but stay above zero."""
    lines = (np.hanning(side + 2)[1:-1] for side in shape)
    return functools.reduce(np.multiply.outer, lines).astype(np.float32)


def copy_flat_regions(result: np.ndarray, lr: np.ndarray, factor: Sequence[int]) -> None:
    """Overwrite a predicted slice with the input's values wherever the input is locally constant.

    An input pixel is locally constant if it equals all eight neighbours, as masked background does.
    A tile that holds only a speck of anatomy is unlike any training crop, and the network fills its
    background with haze, which this function removes.

    Args:
        result: The HR slice, which is changed in place.
        lr: The LR slice, on the same intensity scale.
        factor: The enlargement along the two in-plane axes.
    """
    is_flat = scipy.ndimage.minimum_filter(lr, 3) == scipy.ndimage.maximum_filter(lr, 3)
    rows, columns = (np.arange(n) // ratio for n, ratio in zip(result.shape, factor, strict=True))
    np.copyto(result, lr[np.ix_(rows, columns)], where=is_flat[np.ix_(rows, columns)])
