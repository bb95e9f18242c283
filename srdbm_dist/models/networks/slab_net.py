"""A 3D network that works on the LR grid, then on a grid between that and the HR one.

It has no normalisation and no attention, so a voxel depends only on its neighbourhood, and crops,
tiles and whole volumes agree.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.config.method_specs.main_models import MARGIN, first_factor, reach
from srdbm_dist.config.sections import NetworkConfig
from srdbm_dist.imaging.regions import Region, cut, grown, scaled
from srdbm_dist.models.networks.layers import (
    Derived,
    Residual3d,
    channels_to_space,
    space_to_channels,
    zeroed,
)
from srdbm_dist.models.networks.refiner import Path, Refiner


class DetailConv(Derived, nn.Conv3d):
    """Weighs local detail above brightness, which would otherwise swamp it and slow learning."""

    def derive(self, weight: Tensor) -> Tensor:
        mean = weight.mean((2, 3, 4), keepdim=True)
        return 4 * (weight - mean) + mean / 2

    def forward(self, x: Tensor) -> Tensor:
        return F.conv3d(x, self.kernel(), self.bias, self.stride)


class _StateInput(nn.Module):
    """Adds the bridge's state and time to the features of one grid. At t = T it adds nothing."""

    def __init__(self, factor: Sequence[int], width: int) -> None:
        super().__init__()
        self.factor = factor
        self.state = nn.Conv3d(math.prod(factor), width, 1, bias=False)
        self.time = nn.Linear(1, 2 * width, bias=False)
        nn.init.zeros_(self.time.weight)

    def forward(self, x: Tensor, offset: Tensor, psi: Tensor) -> Tensor:
        scale, shift = self.time(psi.view(-1, 1).sqrt())[:, :, None, None, None].chunk(2, dim=1)
        return x + self.state(space_to_channels(offset, self.factor)) * (1 + scale) + shift


class SlabNet(nn.Module):
    def __init__(
        self, config: NetworkConfig, factor: Sequence[int], outputs: int, takes_state: bool
    ) -> None:
        super().__init__()
        self.first = first_factor(factor)
        self.reach = reach(config, factor)
        self.second = [f // first for f, first in zip(factor, self.first, strict=True)]
        self.stem = DetailConv(1, config.width, 2 * MARGIN + 1)
        self.coarse = nn.Sequential(*(Residual3d(config.width) for _ in range(config.blocks)))
        self.enlarge = nn.Conv3d(config.width, config.fine_width * math.prod(self.first), 1)
        self.fine = nn.Sequential(
            *(Residual3d(config.fine_width) for _ in range(config.fine_blocks))
        )
        self.head = nn.Conv3d(config.fine_width, outputs * math.prod(self.second), 3, padding=1)
        zeroed(self.head)  # training starts from "no correction"
        if takes_state:
            self.coarse_state = _StateInput(factor, config.width)
            self.fine_state = _StateInput(self.second, config.fine_width)
        if config.step_width:
            self.refiner = Refiner(config.fine_width, self.second, config.step_width)

    def forward(
        self, lr: Tensor, *state: Tensor, wanted: Region | None = None, path: Path | None = None
    ) -> Tensor:
        """`lr` is (batch, 1, x, y, z) with margin. `state`, if taken, is x_t − endpoint and ψ_t.

        Without a state, only the LR voxels in `wanted` need be given: each block then drops the
        border that no later layer can see them through. A `path` is on those voxels.
        """
        x = self.stem(lr).contiguous(memory_format=torch.channels_last_3d)
        x = self.coarse_state(x, *state) if state else x
        for done, block in enumerate([nn.Identity(), *self.coarse]):
            x = block(x)
            if wanted:
                around, wanted = grown(wanted, self.reach - 2 * done, x.shape[2:])
                x = cut(x, around).contiguous(memory_format=torch.channels_last_3d)
        x = channels_to_space(self.enlarge(x), self.first)
        x = F.silu(self.fine(self.fine_state(x, *state) if state else x))
        part = scaled(wanted, self.first) if wanted else ()
        output = channels_to_space(cut(self.head(x), part), self.second)
        if path is None:
            return output
        is_free = F.interpolate(path.is_free, scale_factor=tuple(map(float, self.first)))
        return self.refiner(cut(x, part), output, path.steps, is_free)
