"""Recognising a segmentation label map or a mask by its voxel values, whatever its file name."""

import numpy as np

_MAX_SMALL_LABEL = 32  # the largest value in a map that has only a few labels
_MIN_ATLAS_LABELS = 10
_MIN_FLAT_SHARE = 0.6  # of labelled voxels that equal their neighbour, along each axis
_SLICES_SAMPLED = 16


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
