"""Predicting a volume in batches of equally sized 3D windows.

If a network's receptive field is unknown, the windows overlap and have the shape of a training
patch. So the network sees only what it saw in training, even if it normalises over the patch or
needs a fixed size. If a method predicts each LR slice separately, each window is one whole slice.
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
from srdbm_dist.utils.console import show_progress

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


def predict_slicewise(
    method: Method,
    restore: Callable[[np.ndarray, Geometry], np.ndarray],
    lr: np.ndarray,
    geometry: Geometry,
    sample: SampleConfig,
    slices: Sequence[int] | None = None,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Predict a normalised volume one whole LR slice at a time, skipping slices of background.

    The arguments and the result are those of `predict_in_windows`. If `slices` is given, the result
    holds only the HR slices with those indices, and only their LR slices are computed.
    """
    slabs, factor = method.description.slabs, geometry.degradation.factor
    assert slabs
    wanted = np.array(range(geometry.hr_shape[2]) if slices is None else slices, np.int64)
    lr_indices, offsets = np.divmod(wanted, factor[2])
    channels = 2 if method.config.uncertainty == "scale" else 1
    results = np.zeros((*geometry.hr_shape[:2], len(wanted), channels), np.float32, "F")
    results[..., 0] = _enlarge(lr[:, :, lr_indices], factor[:2])
    is_flat = flat_mask(torch.as_tensor(np.pad(lr, 1, "edge"))).flatten(0, 1).all(0).numpy()
    is_flat &= slabs.keeps_flat_background
    pending = [index for index in np.unique(lr_indices).tolist() if not is_flat[index]]
    padded = np.pad(lr, slabs.margin, "edge")
    window = Geometry.of_lr((*lr.shape[:2], 1), geometry.degradation).with_margin(slabs.margin)

    def restore_slices(batch: Sequence[int]) -> np.ndarray:
        inputs = [padded[:, :, index : index + 2 * slabs.margin + 1] for index in batch]
        return restore(np.stack(inputs), replace(window, spacing=geometry.spacing))

    with show_progress("Predicting", visible=slices is None) as show:
        batches = run_in_batches(restore_slices, pending, sample.batch)
        for done, (index, result) in enumerate(batches, 1):
            is_within = lr_indices == index
            results[:, :, is_within] = np.moveaxis(result[:channels], 0, 3)[
                :, :, offsets[is_within]
            ]
            show(done / len(pending), f"{done} of {len(pending)} slices")
    return results[..., 0], results[..., 1] if channels == 2 else None


def _enlarge(volume: np.ndarray, factor: Sequence[int]) -> np.ndarray:
    """Repeat each voxel of a volume `factor` times along each axis."""
    for axis, times in enumerate(factor):
        volume = volume.repeat(times, axis)
    return volume
