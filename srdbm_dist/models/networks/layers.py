"""Base classes, small layers and tensor operations that several networks share.

The operations include padding and cropping of 2D images, and the 3D pixel shuffle and its inverse.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.models.networks.group_norm import GroupNorm


class RepeatedBlock(nn.Module):
    """The base class that marks a network's repeated unit for compiling and checkpointing.

    `torch.compile` and activation checkpointing are applied to each such block separately.
    """


class UncompiledModule(nn.Module):
    """The base class that marks a part of a block which `torch.compile` must skip.

    It is for modules with long loops, which tracing would unroll.
    """


class DerivedKernelConv(nn.Module):
    """The base class of convolutions whose kernel is computed from the stored weight.

    Training computes the kernel in every forward pass. Prediction computes it once, with `fold`.
    """

    weight: Tensor
    is_folded = False

    def derive(self, weight: Tensor) -> Tensor:
        """Compute the convolution kernel from the stored weight; subclasses must implement this."""
        raise NotImplementedError

    def kernel(self) -> Tensor:
        """Return the kernel to convolve with, deriving it from the weight unless already folded."""
        return self.weight if self.is_folded else self.derive(self.weight)

    def fold(self) -> None:
        """Replace the stored weight with the derived kernel, so that inference computes it once."""
        self.weight, self.is_folded = nn.Parameter(self.kernel().detach()), True


def conv3x3(inputs: int, outputs: int, *, stride: int = 1, bias: bool = True) -> nn.Conv2d:
    """Create a 3×3 2D convolution with one pixel of zero padding."""
    return nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=bias)


def leaky_relu() -> nn.Module:
    """Create a leaky ReLU with a negative slope of 0.2."""
    return nn.LeakyReLU(0.2)


def instance_norm(width: int, *, affine: bool) -> nn.Module:
    """Create a 2D instance normalisation layer for `width` channels.

    The networks also use it in place of batch normalisation, which would make results depend on the
    number of ranks.
    """
    return GroupNorm(width, width, affine=affine)


def zero_parameters(layer: nn.Module) -> nn.Module:
    """Set all of a layer's parameters to zero in place, and return the layer."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def channels_last(images: Tensor) -> Tensor:
    """Return a batch of 2D images in the channels-last memory layout."""
    return images.contiguous(memory_format=torch.channels_last)


def pad_to_multiple(images: Tensor, multiple: int, min_side: int = 0) -> Tensor:
    """Pad images by reflection at the bottom and right, until each side is a given multiple.

    Unlike in torch's reflection padding, the padding may be larger than the image.

    Args:
        images: A tensor of shape (batch, channels, H, W).
        multiple: The number to whose next multiple H and W are rounded up.
        min_side: The smallest side of the result, in pixels.
    """
    for axis in (2, 3):
        side = images.shape[axis]
        padded_side = max(min_side, side + -side % multiple)
        if padded_side > side:
            period = max(1, 2 * side - 2)
            phase = torch.arange(padded_side, device=images.device) % period
            images = images.index_select(axis, torch.minimum(phase, period - phase))
    return images


def crop_like(images: Tensor, original: Tensor) -> Tensor:
    """Crop 2D images at the bottom and right to the height and width of `original`."""
    return images[:, :, : original.shape[2], : original.shape[3]]


class ResidualSequence(RepeatedBlock):
    """A residual block that runs a sequence of layers and adds the result to its input."""

    def __init__(self, *layers: nn.Module) -> None:
        super().__init__()
        self.layers = nn.Sequential(*layers)

    def forward(self, x: Tensor) -> Tensor:
        """Return the input plus the layers' output, which must have the same shape."""
        return x + self.layers(x)


class Residual3d(RepeatedBlock):
    """A residual block of two 3×3×3 convolutions with a SiLU between them, and no normalisation."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.conv1 = nn.Conv3d(width, width, 3, padding=1)
        self.conv2 = nn.Conv3d(width, width, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        """Apply the residual block to features (batch, width, x, y, z), keeping their shape."""
        return x + self.conv2(F.silu(self.conv1(x)))


def channels_to_space(x: Tensor, factor: Sequence[int]) -> Tensor:
    """Upsample a volume by moving channels into blocks of voxels (a 3D pixel shuffle).

    Args:
        x: A tensor of shape (batch, channels * fx * fy * fz, x, y, z).
        factor: The block's size (fx, fy, fz).

    Returns:
        A channels-last tensor of shape (batch, channels, x * fx, y * fy, z * fz).
    """
    batch, _, *sides = x.shape
    blocks = x.permute(0, 2, 3, 4, 1).reshape(batch, *sides, *factor, -1)
    finer = (side * times for side, times in zip(sides, factor, strict=True))
    return blocks.permute(0, 1, 4, 2, 5, 3, 6, 7).reshape(batch, *finer, -1).permute(0, 4, 1, 2, 3)


def space_to_channels(x: Tensor, factor: Sequence[int]) -> Tensor:
    """Down-sample a volume by moving blocks of voxels into channels (a 3D pixel unshuffle).

    This is the inverse of `channels_to_space`.

    Args:
        x: A tensor of shape (batch, channels, x * fx, y * fy, z * fz).
        factor: The block's size (fx, fy, fz).

    Returns:
        A channels-last tensor of shape (batch, channels * fx * fy * fz, x, y, z).
    """
    batch, _, *sides = x.shape
    coarser = [side // times for side, times in zip(sides, factor, strict=True)]
    split = (n for pair in zip(coarser, factor, strict=True) for n in pair)
    blocks = x.permute(0, 2, 3, 4, 1).reshape(batch, *split, -1).permute(0, 1, 3, 5, 2, 4, 6, 7)
    return blocks.reshape(batch, *coarser, -1).permute(0, 4, 1, 2, 3)
