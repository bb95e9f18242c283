"""The bridge's steps after the first: a small network that reuses a large one's features."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.models.networks.layers import (
    Residual3d,
    channels_to_space,
    space_to_channels,
    zeroed,
)

_CODE_WIDTH = 32
_STATE_GAIN = 4  # a correction is small beside the features


class Path(NamedTuple):
    """`steps` is (batch, steps, 3): ψ, t / T, and the share of the state before that is kept.

    `is_free`, on the LR voxels within the margin, is 0 where the correction will be set aside.
    """

    steps: Tensor
    is_free: Tensor


class Refiner(nn.Module):
    """Its state is (x_t − endpoint) / ψ_t, which is a weighted mean of the estimates so far.

    Each estimate is the first one plus a change. Added to the state, changes pile up and diverge.
    """

    def __init__(self, features: int, factor: Sequence[int], width: int) -> None:
        super().__init__()
        self.factor = factor
        self.features = nn.Conv3d(features, width, 1)
        self.state = nn.Conv3d(math.prod(factor), width, 3, padding=1, bias=False)
        self.time = nn.Sequential(
            nn.Linear(2, _CODE_WIDTH), nn.SiLU(), zeroed(nn.Linear(_CODE_WIDTH, 2 * width))
        )
        self.block = Residual3d(width)
        self.head = zeroed(nn.Conv3d(width, math.prod(factor), 3, padding=1))

    def forward(self, features: Tensor, output: Tensor, steps: Tensor, is_free: Tensor) -> Tensor:
        """`output`, whose first channel is the first estimate, with the last as one more channel.

        `is_free` is on the grid of `features`. Only the last step is trained.
        """
        first = space_to_channels(output[:, :1], self.factor)
        first = first.to(is_free.dtype)  # which autocast has not narrowed
        context, state = self.features(features), first.detach() * is_free
        for step, following in zip(steps.unbind(1), steps.unbind(1)[1:], strict=False):
            with torch.no_grad():
                estimate = self._estimate(context, first, state, step) * is_free
                state = estimate.lerp(state, following[:, 2].view(-1, 1, 1, 1, 1))
        torch.clear_autocast_cache()  # older torch would reuse weights cast without a gradient
        last = self._estimate(context, first, state, steps[:, -1])
        return torch.cat([output, channels_to_space(last, self.factor)], dim=1)

    def _estimate(self, context: Tensor, first: Tensor, state: Tensor, step: Tensor) -> Tensor:
        scale, shift = self.time(step[:, :2])[:, :, None, None, None].chunk(2, dim=1)
        x = torch.addcmul(shift, context + self.state(state * _STATE_GAIN), 1 + scale)
        return first + self.head(F.silu(self.block(x)))
