"""Errors that the tests of metrics expect, computed with NumPy and SciPy alone."""

import numpy as np
import zarr
from scipy import ndimage

from tests.support import phantom


def tricubic_errors(store, number):
    """Return tricubic interpolation's absolute error for one phantom, without srdbm's code."""
    hr, lr = phantom(number), zarr.open_array(store / f"volumes.zarr/s{number}/lr")[:]
    restored = ndimage.zoom(lr, 4, grid_mode=True, mode="nearest")[:, :, : hr.shape[2]]
    low, high = np.percentile(hr, [1, 99])
    truth, result = (np.clip((volume - low) / (high - low), 0, 1) for volume in (hr, restored))
    return np.abs(truth - result)
