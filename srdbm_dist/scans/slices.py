"""What a model sees of the LR volume for one HR slice, in training and in prediction alike."""

import numpy as np

from srdbm_dist.scans.degradation import Geometry

NEIGHBOURS = 3


def lr_context(lr_slices: np.ndarray, index: int) -> np.ndarray:
    """An LR slice between its neighbours, along the first axis. End slices repeat."""
    return lr_slices.take(index + np.arange(-NEIGHBOURS, NEIGHBOURS + 1), axis=0, mode="clip")


def slice_geometry(volume: Geometry, hr_index: int) -> Geometry:
    """Of one HR slice and its `lr_context`."""
    own = hr_index // volume.degradation.factor[2]
    lr, hr = ([slice(0, side) for side in s[:2]] for s in (volume.lr_shape, volume.hr_shape))
    context = slice(own - NEIGHBOURS, own + NEIGHBOURS + 1)
    return volume.part((*lr, context), (*hr, slice(hr_index, hr_index + 1)))
