"""A 3D network that works on the LR grid, then on a grid between that and the HR one.

It has no normalisation and no attention, so a voxel depends only on its neighbourhood, and crops,
tiles and whole volumes agree.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.catalogue.ours import MARGIN, first_factor, reach
from srdbm_dist.config.schema import NetworkConfig
from srdbm_dist.networks.parts import Block, Derived, zeroed
from srdbm_dist.scans.regions import Region, cut, grown, scaled


def channels_to_space(x: Tensor, factor: Sequence[int]) -> Tensor:
    """A 3D pixel shuffle that keeps channels last."""
    batch, _, *sides = x.shape
    blocks = x.permute(0, 2, 3, 4, 1).reshape(batch, *sides, *factor, -1)
    finer = (side * times for side, times in zip(sides, factor, strict=True))
    return blocks.permute(0, 1, 4, 2, 5, 3, 6, 7).reshape(batch, *finer, -1).permute(0, 4, 1, 2, 3)


def space_to_channels(x: Tensor, factor: Sequence[int]) -> Tensor:
    batch, _, *sides = x.shape
    coarser = [side // times for side, times in zip(sides, factor, strict=True)]
    split = (n for pair in zip(coarser, factor, strict=True) for n in pair)
    blocks = x.permute(0, 2, 3, 4, 1).reshape(batch, *split, -1).permute(0, 1, 3, 5, 2, 4, 6, 7)
    return blocks.reshape(batch, *coarser, -1).permute(0, 4, 1, 2, 3)


class DetailConv(Derived, nn.Conv3d):
    """Weighs local detail above brightness, which would otherwise swamp it and slow learning."""

    def derive(self, weight: Tensor) -> Tensor:
        mean = weight.mean((2, 3, 4), keepdim=True)
        return 4 * (weight - mean) + mean / 2

    def forward(self, x: Tensor) -> Tensor:
        return F.conv3d(x, self.kernel(), self.bias, self.stride)


class _Block(Block):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.conv1 = nn.Conv3d(width, width, 3, padding=1)
        self.conv2 = nn.Conv3d(width, width, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.conv2(F.silu(self.conv1(x)))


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
        self.coarse = nn.Sequential(*(_Block(config.width) for _ in range(config.blocks)))
        self.enlarge = nn.Conv3d(config.width, config.fine_width * math.prod(self.first), 1)
        self.fine = nn.Sequential(*(_Block(config.fine_width) for _ in range(config.fine_blocks)))
        self.head = nn.Conv3d(config.fine_width, outputs * math.prod(self.second), 3, padding=1)
        zeroed(self.head)  # training starts from "no correction"
        if takes_state:
            self.coarse_state = _StateInput(factor, config.width)
            self.fine_state = _StateInput(self.second, config.fine_width)

    def forward(self, lr: Tensor, *state: Tensor, wanted: Region | None = None) -> Tensor:
        """`lr` is (batch, 1, x, y, z) with margin. `state`, if taken, is x_t − endpoint and ψ_t.

        Without a state, only the LR voxels in `wanted` need be given: each block then drops the
        border that no later layer can see them through.
        """
        x = self.stem(lr).contiguous(memory_format=torch.channels_last_3d)
        x = self.coarse_state(x, *state) if state else x
        for done, block in enumerate(self.coarse, 1):
            x = block(x)
            if wanted:
                around, wanted = grown(wanted, self.reach - 2 * done, x.shape[2:])
                x = cut(x, around).contiguous(memory_format=torch.channels_last_3d)
        x = channels_to_space(self.enlarge(x), self.first)
        x = self.head(F.silu(self.fine(self.fine_state(x, *state) if state else x)))
        return channels_to_space(cut(x, scaled(wanted, self.first)) if wanted else x, self.second)
