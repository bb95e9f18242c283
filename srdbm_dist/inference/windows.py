"""Predicting a volume in overlapping 3D windows, for a network whose receptive field is unknown.

Each window has the shape of a training patch. So the network sees only what it saw in training,
even if it normalises over the patch or needs a fixed size.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch

from srdbm_dist.config.sections import SampleConfig
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.regions import Region, region_with_margin, scale_region
from srdbm_dist.inference.safeguards import run_in_batches
from srdbm_dist.inference.tiling import hann_window, overlapping_spans
from srdbm_dist.models.methods.base import Method
from srdbm_dist.models.methods.endpoints import flat_mask

WINDOW_OVERLAP = 0.25  # the least overlap of neighbouring windows, as a fraction of a side


def plan_windows(method: Method, volume: Geometry) -> tuple[list[Region], Geometry]:
    """Return the LR windows that cover a volume, and the geometry of one with its margin.

    A volume that is smaller than a window must be padded at its far ends.
    """
    assert method.window and method.description.slabs
    sizes = [side // n for side, n in zip(method.window, volume.degradation.factor, strict=True)]
    spans = (
        overlapping_spans(max(length, size), size, WINDOW_OVERLAP)
        for length, size in zip(volume.lr_shape, sizes, strict=True)
    )
    geometry = Geometry.of_lr(sizes, volume.degradation).with_margin(
        method.description.slabs.margin
    )
    return list(itertools.product(*spans)), replace(geometry, spacing=volume.spacing)


def predict_in_windows(
    method: Method,
    restore: Callable[[np.ndarray, Geometry], np.ndarray],
    lr: np.ndarray,
    geometry: Geometry,
    sample: SampleConfig,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Predict a normalised volume window by window, and blend the windows where they overlap.

    Args:
        method: The method, which gives the windows' shape and margin.
        restore: Maps a stack of LR windows with their margins to an array of shape
            (windows, channels, X, Y, Z). The channels are the image and any error scale.
        lr: The LR volume.
        geometry: The LR and HR grids of the volume.
        sample: The sampling settings, with the number of windows to predict at once.

    Returns:
        The HR volume, and its error scale if the method predicts one.
    """
    slabs = method.description.slabs
    assert method.window and slabs
    factor, (windows, window_geometry) = geometry.degradation.factor, plan_windows(method, geometry)
    volume = np.pad(
        lr, [(0, last.stop - n) for last, n in zip(windows[-1], lr.shape, strict=True)], "edge"
    )
    is_flat = flat_mask(torch.as_tensor(np.pad(volume, 1, "edge"))).numpy()
    is_flat &= slabs.keeps_flat_background
    padded = np.pad(volume, slabs.margin, "edge")

    def restore_windows(batch: Sequence[Region]) -> np.ndarray:
        inputs = [padded[region_with_margin(window, slabs.margin)] for window in batch]
        return restore(np.stack(inputs), window_geometry)

    weights, is_copied = hann_window(method.window), _enlarge(is_flat, factor)
    channels = 2 if method.config.uncertainty == "scale" else 1
    sums, total = (
        np.zeros((channels, *is_copied.shape), np.float32),
        np.zeros(is_copied.shape, np.float32),
    )
    wanted = [window for window in windows if not is_flat[window].all()]
    for window, result in run_in_batches(restore_windows, wanted, sample.batch):
        hr = scale_region(window, factor)
        sums[:, *hr] += weights * result[:channels]
        total[hr] += weights
    np.divide(sums, total, out=sums, where=~is_copied)
    np.copyto(sums[0], _enlarge(volume, factor), where=is_copied)
    image, *scale = sums[:, *map(slice, geometry.hr_shape)]
    return image, scale[0] if scale else None


def _enlarge(volume: np.ndarray, factor: Sequence[int]) -> np.ndarray:
    """Repeat each voxel of a volume `factor` times along each axis."""
    for axis, times in enumerate(factor):
        volume = volume.repeat(times, axis)
    return volume
