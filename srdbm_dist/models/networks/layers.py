"""Small pieces that several networks use.

Moving voxels between space and channels.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.models.networks.group_norm import GroupNorm


class Block(nn.Module):
    """A unit that a network repeats. Compiling and activation checkpointing work on these."""


class Uncompiled(nn.Module):
    """A part of a block with loops that tracing would unroll."""


class Derived(nn.Module):
    """A layer that convolves with a function of its weight. Prediction computes that once."""

    weight: Tensor
    is_folded = False

    def derive(self, weight: Tensor) -> Tensor:
        raise NotImplementedError

    def kernel(self) -> Tensor:
        return self.weight if self.is_folded else self.derive(self.weight)

    def fold(self) -> None:
        self.weight, self.is_folded = nn.Parameter(self.kernel().detach()), True


def conv(inputs: int, outputs: int, *, stride: int = 1, bias: bool = True) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=bias)


def leaky_relu() -> nn.Module:
    return nn.LeakyReLU(0.2)


def instance_norm(width: int, *, affine: bool) -> nn.Module:
    """Stands in for batch normalisation too, which would tie a result to the number of ranks."""
    return GroupNorm(width, width, affine=affine)


def zeroed(layer: nn.Module) -> nn.Module:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def channels_last(images: Tensor) -> Tensor:
    return images.contiguous(memory_format=torch.channels_last)


def mirrored_to(images: Tensor, multiple: int, least: int = 0) -> Tensor:
    """Reflects the far edges outwards, however far, until each side is such a multiple."""
    for axis in (2, 3):
        side = images.shape[axis]
        wanted = max(least, side + -side % multiple)
        if wanted > side:
            period = max(1, 2 * side - 2)
            phase = torch.arange(wanted, device=images.device) % period
            images = images.index_select(axis, torch.minimum(phase, period - phase))
    return images


def cropped_like(images: Tensor, original: Tensor) -> Tensor:
    return images[:, :, : original.shape[2], : original.shape[3]]


class Skip(Block):
    """Adds its layers' result to its input."""

    def __init__(self, *layers: nn.Module) -> None:
        super().__init__()
        self.layers = nn.Sequential(*layers)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.layers(x)


class Residual3d(Block):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.conv1 = nn.Conv3d(width, width, 3, padding=1)
        self.conv2 = nn.Conv3d(width, width, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.conv2(F.silu(self.conv1(x)))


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
