"""Upsampling LR tensors to the HR grid, and adding a network's correction to the result.

The upsampled image is called the endpoint, because the diffusion bridge ends there. A slab is a 3D
patch of shape (batch, channels, x, y, z). An LR slab includes a margin of `MARGIN` voxels of
context on every side, which the upsampled slab does not cover.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from srdbm_dist.config.method_specs.main_models import MARGIN
from srdbm_dist.imaging.resampling import cubic_weights

FLAT_TOLERANCE = 1e-5  # a neighbourhood with a smaller intensity range counts as flat
SCALE_SHARPNESS = 10  # the beta of the softplus that keeps the error scale positive


def upsample_nearest(lr: Tensor, factor: Sequence[int]) -> Tensor:
    """Upsample a tensor's last axes by nearest neighbour, one axis per number in `factor`."""
    leading_shape = lr.shape[: -len(factor)]
    pairs = list(zip(lr.shape[-len(factor) :], factor, strict=True))
    blocks = lr.reshape(*leading_shape, *(n for side, _ in pairs for n in (side, 1)))
    blocks = blocks.expand(*leading_shape, *(n for pair in pairs for n in pair))
    return blocks.reshape(*leading_shape, *(side * times for side, times in pairs))


def remove_margin(slab: Tensor, margin: int = MARGIN) -> Tensor:
    """Remove `margin` voxels from both ends of each of a tensor's last three axes."""
    inner = slice(margin, -margin)
    return slab[..., inner, inner, inner]


def upsample_tricubic(slab: Tensor, factor: Sequence[int]) -> Tensor:
    """Upsample an LR slab by tricubic interpolation, leaving out its margin.

    The kernel is Keys' cubic convolution. Unlike a spline, it reaches no further than the margin.

    Args:
        slab: A tensor of shape (batch, channels, x, y, z), including the margin.
        factor: The upsampling factor along each spatial axis.

    Returns:
        A tensor in which each spatial side n has become (n − 2 * MARGIN) * factor.
    """
    for times in factor:  # each pass enlarges the first spatial axis and moves it last
        weights = cubic_matrix(slab.shape[2], times, slab.device)
        slab = torch.tensordot(slab, weights, dims=([2], [1]))
    return slab


@lru_cache(maxsize=32)
@torch.inference_mode(False)  # training reuses the cached tensor
def cubic_matrix(length: int, factor: int, device: torch.device) -> Tensor:
    """Return the matrix that upsamples one axis cubically from LR to HR, and drops its margin."""
    positions = (np.arange((length - 2 * MARGIN) * factor) + 0.5) / factor - 0.5 + MARGIN
    return torch.tensor(cubic_weights(positions, length), dtype=torch.float32, device=device)


def upsample_slab(slab: Tensor, factor: Sequence[int], kind: str) -> Tensor:
    """Upsample an LR slab without its margin, by the "tricubic" or "nearest" method in `kind`."""
    return (
        upsample_tricubic(slab, factor)
        if kind == "tricubic"
        else upsample_nearest(remove_margin(slab), factor)
    )


def flat_mask(volume: Tensor) -> Tensor:
    """Return a mask of the voxels that equal all 26 neighbours, as masked background does.

    Args:
        volume: A tensor whose last three axes are spatial.

    Returns:
        A boolean tensor that is smaller by one voxel at both ends of each spatial axis.
    """
    # The local maxima of the volume and of its negative add up to the local range.
    extremes = torch.stack([volume, -volume])
    for axis in (-3, -2, -1):
        before, centre, after = extremes.unfold(axis, 3, 1).unbind(-1)
        extremes = before.maximum(centre).maximum(after)
    return extremes.sum(0) < FLAT_TOLERANCE


def apply_correction(
    end: Tensor, output: Tensor, slab: Tensor, factor: Sequence[int]
) -> tuple[Tensor, Tensor | None]:
    """Add a network's correction to an upsampled slab, leaving flat background unchanged.

    No network learns to keep masked background exactly flat, so the LR value is copied there.

    Args:
        end: The upsampled slab, of shape (batch, 1, X, Y, Z).
        output: The network's output, of shape (batch, 1 or 2, X, Y, Z): the correction, and
            optionally the raw error scale.
        slab: The LR slab with its margin, of shape (batch, 1, x, y, z).
        factor: The upsampling factor along each spatial axis.

    Returns:
        The corrected image, and the error scale or None. Both are shaped like `end`.
    """
    flat = upsample_nearest(flat_mask(remove_margin(slab, MARGIN - 1)), factor)
    image = torch.where(flat, upsample_nearest(remove_margin(slab), factor), end + output[:, :1])
    return image, positive_scale(output, flat)


def positive_scale(output: Tensor, flat: Tensor) -> Tensor | None:
    """Convert a network's second output channel to a non-negative error scale per voxel.

    The scale is a softplus of that channel, and zero where the mask `flat` is True. The result is
    None if the output has only one channel.
    """
    if output.shape[1] == 1:
        return None
    return F.softplus(output[:, 1:], beta=SCALE_SHARPNESS).masked_fill(flat, 0)
