"""The LR image on the HR grid, which a network then corrects."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from srdbm_dist.config.method_specs.main_models import MARGIN
from srdbm_dist.imaging.resampling import cubic_weights

FLAT_TOLERANCE = 1e-5
SCALE_SHARPNESS = 10


def nearest(lr: Tensor, factor: Sequence[int]) -> Tensor:
    """Repeats the last axes, one for each number in `factor`."""
    lead, pairs = lr.shape[: -len(factor)], list(zip(lr.shape[-len(factor) :], factor, strict=True))
    blocks = lr.reshape(*lead, *(n for side, _ in pairs for n in (side, 1)))
    blocks = blocks.expand(*lead, *(n for pair in pairs for n in pair))
    return blocks.reshape(*lead, *(side * times for side, times in pairs))


def without_margin(slab: Tensor, margin: int = MARGIN) -> Tensor:
    inner = slice(margin, -margin)
    return slab[..., inner, inner, inner]


def tricubic(slab: Tensor, factor: Sequence[int]) -> Tensor:
    """Keys' cubic convolution. Unlike a spline, it reaches no further than the margin."""
    for times in factor:  # each pass enlarges the first spatial axis and moves it last
        weights = _cubic_matrix(slab.shape[2], times, slab.device)
        slab = torch.tensordot(slab, weights, dims=([2], [1]))
    return slab


@lru_cache(maxsize=32)
@torch.inference_mode(False)  # the cache serves training too
def _cubic_matrix(length: int, factor: int, device: torch.device) -> Tensor:
    positions = (np.arange((length - 2 * MARGIN) * factor) + 0.5) / factor - 0.5 + MARGIN
    return torch.tensor(cubic_weights(positions, length), dtype=torch.float32, device=device)


def slab_endpoint(slab: Tensor, factor: Sequence[int], kind: str) -> Tensor:
    return tricubic(slab, factor) if kind == "tricubic" else nearest(without_margin(slab), factor)


def is_flat(around: Tensor) -> Tensor:
    """The voxels, within a margin of one, that equal all 26 neighbours: masked background."""
    ends = torch.stack([around, -around])
    for axis in (-3, -2, -1):
        before, own, after = ends.unfold(axis, 3, 1).unbind(-1)
        ends = before.maximum(own).maximum(after)
    return ends.sum(0) < FLAT_TOLERANCE


def corrected(
    end: Tensor, output: Tensor, slab: Tensor, factor: Sequence[int]
) -> tuple[Tensor, Tensor | None]:
    """A slab's image and scale. Flat background stays exactly flat, which no network learns."""
    flat = nearest(is_flat(without_margin(slab, MARGIN - 1)), factor)
    image = torch.where(flat, nearest(without_margin(slab), factor), end + output[:, :1])
    return image, positive_scale(output, flat)


def positive_scale(output: Tensor, flat: Tensor) -> Tensor | None:
    """From a network's second channel, if it has one."""
    if output.shape[1] == 1:
        return None
    return F.softplus(output[:, 1:], beta=SCALE_SHARPNESS).masked_fill(flat, 0)
