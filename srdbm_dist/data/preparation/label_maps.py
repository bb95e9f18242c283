"""Telling a label map from a scan by its voxels, whatever its name."""

import numpy as np

_MOST_FEW_LABELS = 32
_LEAST_ATLAS_LABELS = 10
_LEAST_FLAT_SHARE = 0.6
_SLICES_TRIED = 16


def is_label_map(voxels: np.ndarray) -> bool:
    """Whole numbers in flat regions: small ones, a binary mask, or the many of an atlas."""
    if min(voxels.shape) < 2:
        return False
    filled = np.flatnonzero(voxels[..., :-1].any(axis=(0, 1)))
    tried = filled[:: max(1, len(filled) // _SLICES_TRIED)]
    block, after = voxels[..., tried], voxels[:-1, :-1, tried + 1]
    here = block[:-1, :-1]
    labels = here[here != 0]
    if not labels.size or labels.min() < 0 or (labels != labels.round()).any():
        return False
    flat = [(here == there)[here != 0].mean() for there in (block[1:, :-1], block[:-1, 1:], after)]
    values = np.unique(labels)
    are_few = values.max() <= _MOST_FEW_LABELS and len(values) <= _LEAST_ATLAS_LABELS
    if are_few or values.tolist() == [255]:
        return True
    return len(values) >= _LEAST_ATLAS_LABELS and bool(min(flat) >= _LEAST_FLAT_SHARE)
