"""What a model sees of the LR volume for one HR slice, in training and in prediction alike.

An LR volume as the any-spacing network takes it: its own slices, on the output's pixels.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.resampling import antialiasing, apply_matrices, cubic_weights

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


_MEDIAN_OF_NOISE = 0.6745 * 6  # of a unit Gaussian, after the filter in `noise_level`


def on_hr_pixels(lr: np.ndarray, geometry: Geometry) -> tuple[np.ndarray, Geometry]:
    """The widths still tell how coarse the pixels were. Slices finer than the output's merge."""
    by, positions = geometry.degradation, geometry.positions()
    keeps_slices = by.ratio[2] >= 1
    if keeps_slices:
        positions[2] = np.arange(lr.shape[2])
    # A spline's ringing would reach far into masked background.
    matrices = [
        cubic_weights(along, side) @ antialiasing(side, 1 / times)
        for along, side, times in zip(positions, lr.shape, by.ratio, strict=True)
    ]
    low = lr.min()  # so that background stays exactly as it is
    lr = apply_matrices(lr - low, matrices) + low
    width = tuple(max(1, each) for each in by.width)
    by = Degradation((1, 1, max(1, by.ratio[2])), width, by.kernel)
    origin = (0, 0, geometry.origin[2] if keeps_slices else 0)
    return lr, replace(geometry, degradation=by, lr_shape=lr.shape, origin=origin)


def noise_level(lr: np.ndarray, widths: Sequence[float] = (1, 1)) -> float:
    """The standard deviation in bright tissue, from second differences along both pixel axes.

    This is Immerkær's filter (1996) with a median. Fine anatomy adds a little.
    """
    x, y = (max(1, round(width)) for width in widths[:2])
    pixels = lr[::x, ::y]
    detail = np.diff(np.diff(pixels, 2, axis=0), 2, axis=1)
    inside = np.abs(detail[pixels[1:-1, 1:-1] > lr.mean()])
    return float(np.median(inside)) / _MEDIAN_OF_NOISE if len(inside) else 0.0


def with_noise_level(lr: np.ndarray, geometry: Geometry) -> Geometry:
    by = geometry.degradation
    return replace(geometry, degradation=by._replace(noise=noise_level(lr, by.width)))
