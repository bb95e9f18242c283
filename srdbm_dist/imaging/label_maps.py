"""Recognising a segmentation label map by its voxel values, and carrying one to another grid."""

import itertools

import numpy as np
import scipy  # which loads its slow submodules only when they are used

from srdbm_dist.imaging.geometry import Volume, empty_grid
from srdbm_dist.imaging.regions import Region, grow_region, region_shape
from srdbm_dist.imaging.resampling import index_mapping, resample_mask_to_grid, resample_with_fill

_MAX_SMALL_LABEL = 32  # the largest value in a map that has only a few labels
_MIN_ATLAS_LABELS = 10
_MIN_FLAT_SHARE = 0.6  # of labelled voxels that equal their neighbour, along each axis
_SLICES_SAMPLED = 16
_MARGIN = 3  # voxels around a label within which its distance map is interpolated


def is_label_map(voxels: np.ndarray) -> bool:
    """Return whether a volume looks like a segmentation or a mask rather than an MRI scan.

    A label map holds non-negative whole numbers: a few small labels, the single value 255, or the
    many labels of an atlas in flat regions. Only a sample of the non-empty slices is examined.

    Args:
        voxels: The volume, as (H, W, slices).
    """
    if min(voxels.shape) < 2:
        return False
    filled = np.flatnonzero(voxels[..., :-1].any(axis=(0, 1)))
    sampled = filled[:: max(1, len(filled) // _SLICES_SAMPLED)]
    block, next_slices = voxels[..., sampled], voxels[:-1, :-1, sampled + 1]
    reference = block[:-1, :-1]
    labels = reference[reference != 0]
    if not labels.size or labels.min() < 0 or (labels != labels.round()).any():
        return False
    flat_shares = [
        (reference == neighbour)[reference != 0].mean()
        for neighbour in (block[1:, :-1], block[:-1, 1:], next_slices)
    ]
    values = np.unique(labels)
    are_few = values.max() <= _MAX_SMALL_LABEL and len(values) <= _MIN_ATLAS_LABELS
    if are_few or values.tolist() == [255]:
        return True
    return len(values) >= _MIN_ATLAS_LABELS and bool(min(flat_shares) >= _MIN_FLAT_SHARE)


def resample_labels(labels: Volume, grid: Volume) -> np.ndarray:
    """Resample a label map onto another grid, with smooth boundaries and no new label values.

    This is shape-based interpolation. Each label's signed distance to its boundary is interpolated,
    and each voxel takes the label that it lies deepest within.

    Args:
        labels: The label map, of whole numbers.
        grid: A volume that gives the target shape and affine.

    Returns:
        An array of the grid's shape, in the smallest integer type that holds the labels. It is 0
        outside the label map's field of view.
    """
    order = np.argsort(labels.spacing.round(3), kind="stable")  # the thickest axis goes last
    labels = Volume(labels.voxels.transpose(order), labels.affine[:, [*order, 3]])
    values = np.unique(labels.voxels)
    numbers = values.searchsorted(labels.voxels) + 1
    dtype = next(
        kind
        for kind in (np.uint8, np.int16, np.int32, np.int64)
        if np.iinfo(kind).min <= values[0] and values[-1] <= np.iinfo(kind).max
    )
    result, deepest = np.zeros(grid.voxels.shape, dtype), np.zeros(grid.voxels.shape, np.float32)
    reach = 2 * float(labels.spacing.max())
    for number, box in enumerate(scipy.ndimage.find_objects(numbers), 1):
        box = grow_region(box, _MARGIN, numbers.shape)[0]
        distance = _signed_distance(numbers[box] == number, labels.spacing, reach)
        # The offset puts all distances above the 0 that resampling gives outside the box.
        part = Volume(distance + 2 * reach, _shifted(labels.affine, box))
        target = _covering_region(part, grid)
        if min(region_shape(target)) > 0:
            target_grid = empty_grid(region_shape(target), _shifted(grid.affine, target))
            depth = resample_with_fill(part, target_grid, order=3).voxels
            np.copyto(result[target], values[number - 1], "unsafe", depth > deepest[target])
            np.maximum(deepest[target], depth, out=deepest[target])
    in_view = Volume(np.ones(numbers.shape, bool), labels.affine)
    return result * resample_mask_to_grid(in_view, grid.voxels.shape, grid.affine)


def resample_labels_nearest(labels: Volume, grid: Volume) -> np.ndarray:
    """Give each voxel of a grid the label at its centre in world coordinates, by nearest neighbour.

    Returns:
        An array of the grid's shape and the labels' type. It is 0 outside the label map's field of
        view, and does not depend on the order or the direction of the map's axes.
    """
    labels = labels.with_axis_code(grid.axes)
    mapping = index_mapping(labels, grid)
    # The 1 allows for the border of zeros. The rest settles a centre that lies exactly between two
    # voxels, as when the voxel size is doubled, which rounding errors would otherwise decide.
    mapping[:3, 3] += 1.001
    return scipy.ndimage.affine_transform(
        np.pad(labels.voxels, 1), mapping, 0, grid.voxels.shape, order=0
    )


def _signed_distance(mask: np.ndarray, spacing: np.ndarray, reach: float) -> np.ndarray:
    """Return each voxel's distance in mm to a mask's outline within its slice, negative outside.

    Distances are limited to `reach`. Beside a slice in which the mask ends, they are further
    limited to the mask's depth in that slice, so that even a small structure extends halfway to
    the next slice.
    """

    def depth(inside: np.ndarray) -> np.ndarray:
        if inside.all():
            return np.full(inside.shape, reach)
        distance = scipy.ndimage.distance_transform_edt(inside, spacing[:2]) - spacing[:2].min() / 2
        return distance.clip(0, reach)

    inside, outside = (np.stack([depth(image.T) for image in part.T], 2) for part in (mask, ~mask))
    size = (*(2 * np.ceil(reach / spacing[:2]).astype(int) + 1), 3)
    is_beside = scipy.ndimage.maximum_filter1d(mask, 3, axis=2)
    outside = np.where(
        is_beside, outside.clip(max=scipy.ndimage.maximum_filter(inside, size)), outside
    )
    is_beside = scipy.ndimage.maximum_filter1d(~mask, 3, axis=2)  # the same for a small hole
    inside = np.where(
        is_beside, inside.clip(max=scipy.ndimage.maximum_filter(outside, size)), inside
    )
    return (inside - outside).astype(np.float32)


def _shifted(affine: np.ndarray, region: Region) -> np.ndarray:
    """Return the affine of a region of a volume, given the whole volume's affine."""
    return np.c_[affine[:, :3], affine @ [*(part.start for part in region), 1]]


def _covering_region(volume: Volume, grid: Volume) -> Region:
    """Return the region of a grid that holds a volume's whole field of view. It may be empty."""
    corners = [*itertools.product(*((-0.5, side - 0.5) for side in volume.voxels.shape), [1])]
    indices = (index_mapping(grid, volume) @ np.transpose(corners))[:3]
    return tuple(
        slice(max(0, int(np.floor(along.min()))), max(0, min(side, int(np.ceil(along.max())) + 1)))
        for along, side in zip(indices, grid.voxels.shape, strict=True)
    )
