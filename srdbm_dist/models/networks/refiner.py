"""The refiner: a small 3D network that takes a two-stage bridge's sampling steps after the first.

It reuses the features that the large regression network computed for the first step.
"""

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
    zero_parameters,
)

_TIME_EMBEDDING_WIDTH = 32
_STATE_GAIN = 4  # amplifies the state, which is small compared with the features


class SamplingSchedule(NamedTuple):
    """The coefficients of the sampling steps that the refiner takes, and the voxels it corrects.

    Attributes:
        steps: A tensor of shape (batch, steps, 3). Each row holds ψ(t), t / T, and the fraction of
            the previous state that is kept.
        is_correctable: A mask of shape (batch, 1, x, y, z) on the LR voxels inside the margin. It
            is 0 in flat background, where the correction will be discarded, and 1 elsewhere.
    """

    steps: Tensor
    is_free: Tensor


class Refiner(nn.Module):
    """A small network that improves a regression's correction over several bridge sampling steps.

    Its state is (x_t − endpoint) / ψ_t, which is a weighted mean of the estimated corrections so
    far. Each new estimate is the first estimate plus a predicted change. If the changes were added
    to the state instead, they would accumulate and diverge.

    Args:
        features: The number of channels in the regression network's last features.
        factor: The upsampling factor from the grid of those features to the output's grid.
        width: The number of channels in the refiner.
    """

    def __init__(self, features: int, factor: Sequence[int], width: int) -> None:
        super().__init__()
        self.factor = factor
        self.features = nn.Conv3d(features, width, 1)
        self.state = nn.Conv3d(math.prod(factor), width, 3, padding=1, bias=False)
        self.time = nn.Sequential(
            nn.Linear(2, _TIME_EMBEDDING_WIDTH),
            nn.SiLU(),
            zero_parameters(nn.Linear(_TIME_EMBEDDING_WIDTH, 2 * width)),
        )
        self.block = Residual3d(width)
        self.head = zero_parameters(nn.Conv3d(width, math.prod(factor), 3, padding=1))

    def forward(
        self, features: Tensor, output: Tensor, steps: Tensor, is_correctable: Tensor
    ) -> Tensor:
        """Run all refinement steps, and append the final correction to the regression's output.

        Gradients flow only through the last step.

        Args:
            features: The regression network's last features, (batch, features, x, y, z).
            output: The regression's output, (batch, channels, X, Y, Z). Its first channel is the
                first estimate of the correction.
            steps: The coefficients of each step, (batch, steps, 3), as in `SamplingSchedule`.
            is_correctable: A mask on the grid of `features`, (batch, 1, x, y, z), that is 0 where
                the state is held at zero.

        Returns:
            A tensor of shape (batch, channels + 1, X, Y, Z).
        """
        first = space_to_channels(output[:, :1], self.factor)
        first = first.to(is_correctable.dtype)  # the mask has full precision under autocast
        context, state = self.features(features), first.detach() * is_correctable
        for step, next_step in zip(steps.unbind(1), steps.unbind(1)[1:], strict=False):
            with torch.no_grad():
                estimate = self._estimate(context, first, state, step) * is_correctable
                state = estimate.lerp(state, next_step[:, 2].view(-1, 1, 1, 1, 1))
        torch.clear_autocast_cache()  # older torch would reuse weights cast without a gradient
        last = self._estimate(context, first, state, steps[:, -1])
        return torch.cat([output, channels_to_space(last, self.factor)], dim=1)

    def _estimate(self, context: Tensor, first: Tensor, state: Tensor, step: Tensor) -> Tensor:
        """Return one step's estimate of the correction: the first estimate plus a learnt change."""
        scale, shift = self.time(step[:, :2])[:, :, None, None, None].chunk(2, dim=1)
        x = torch.addcmul(shift, context + self.state(state * _STATE_GAIN), 1 + scale)
        return first + self.head(F.silu(self.block(x)))
