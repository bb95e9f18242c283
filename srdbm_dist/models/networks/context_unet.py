"""The U-Net of SR-DBM with neighbouring slices, whose layers look only at nearby pixels.

It has the levels, skip connections and time conditioning of the paper's U-Net. The paper's group
normalisation and attention pool over the whole image, so a network that trained on crops must
predict in overlapping crops. Here each pixel is normalised separately, and attention stays within
small windows, so that the network can train on crops and predict whole slices.
"""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.config.sections import NetworkConfig
from srdbm_dist.models.networks.avx2_conv import Avx2Conv
from srdbm_dist.models.networks.layers import (
    RepeatedBlock,
    channels_last,
    crop_like,
    zero_parameters,
)
from srdbm_dist.models.networks.unet_layers import DoublingConv, TimeEmbedding

PATCH = 2  # the first level works on squares of this many pixels a side
WINDOW = 4  # the side of an attention window, in pixels of the deepest level


def _normalise_pixels(x: Tensor) -> Tensor:
    """Give each pixel of (batch, channels, H, W) zero mean and unit variance over its channels."""
    # Autocast on a GPU would widen the image to float32. The kernel sums in float32 anyway.
    with torch.autocast("cuda", enabled=False):
        return F.layer_norm(x.permute(0, 2, 3, 1), x.shape[1:2]).permute(0, 3, 1, 2)


def _pad_with_edge(x: Tensor, multiple: int) -> Tensor:
    """Repeat the last row and column of images until both sides are multiples of a number."""
    rows, columns = (-side % multiple for side in x.shape[2:])
    return F.pad(x, (0, columns, 0, rows), mode="replicate") if rows or columns else x


class LocalResidualBlock(RepeatedBlock):
    """A time-conditioned residual block of two 3×3 convolutions, normalised pixel by pixel."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.width = outputs
        self.conv1 = Avx2Conv(inputs, outputs, bias=False)  # the time's shift is the bias
        self.conv2 = Avx2Conv(outputs, outputs)
        self.shortcut = (
            nn.Conv2d(inputs, outputs, 1, bias=False) if inputs != outputs else nn.Identity()
        )

    def forward(self, x: Tensor, gain: Tensor, shift: Tensor) -> Tensor:
        """Map features (batch, inputs, H, W) to (batch, outputs, H, W).

        `gain` and `shift`, of shape (batch, outputs, 1, 1), act between the two convolutions.
        """
        h = torch.addcmul(shift, self.conv1(_normalise_pixels(x)), gain)
        return self.conv2(F.silu(h)) + self.shortcut(x)


class BottleneckAttention(RepeatedBlock):
    """A residual block of multi-head self-attention within non-overlapping square windows."""

    def __init__(self, width: int, heads: int, head_width: int) -> None:
        super().__init__()
        self.head_width = head_width
        self.qkv = nn.Linear(width, 3 * heads * head_width, bias=False)
        self.out = zero_parameters(nn.Linear(heads * head_width, width))

    def forward(self, x: Tensor) -> Tensor:
        """Add attention to features (batch, width, H, W), keeping their shape."""
        qkv = self.qkv(_normalise_pixels(_pad_with_edge(x, WINDOW)).permute(0, 2, 3, 1))
        batch, height, width, _ = qkv.shape
        grid = (batch, height // WINDOW, width // WINDOW)
        qkv = qkv.view(batch, grid[1], WINDOW, grid[2], WINDOW, 3, -1, self.head_width)
        # The windows count as heads, because CUDA limits the batch of attention to 65,535.
        windows = qkv.permute(5, 0, 1, 3, 6, 2, 4, 7).reshape(
            3, batch, -1, WINDOW**2, self.head_width
        )
        mixed = F.scaled_dot_product_attention(*windows.unbind())
        mixed = mixed.reshape(*grid, -1, WINDOW, WINDOW, self.head_width)
        pixels = mixed.permute(0, 1, 4, 2, 5, 3, 6).reshape(batch, height, width, -1)
        return x + crop_like(self.out(pixels).permute(0, 3, 1, 2), x)


class _Stem(nn.Module):
    """The U-Net's input layers, for the images and for the diffusion time.

    Args:
        inputs: The number of image channels.
        width: The number of channels at the first level.
        block_widths: The output channels of each residual block, in the order in which they run.
    """

    def __init__(self, inputs: int, width: int, block_widths: list[int]) -> None:
        super().__init__()
        self.block_widths = block_widths
        self.image = Avx2Conv(inputs * PATCH**2, width)
        self.time = TimeEmbedding(width, 2 * width)
        # One layer serves all blocks, which saves a GPU several kernel launches for each.
        self.modulation = zero_parameters(nn.Linear(2 * width, 2 * sum(block_widths)))

    def forward(self, x: Tensor, t: Tensor) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
        """Return the first level's features, and the gain and shift of each residual block."""
        scales, shifts = self.modulation(self.time(t))[:, :, None, None].chunk(2, dim=1)
        parts = (values.split(self.block_widths, dim=1) for values in (1 + scales, shifts))
        return self.image(channels_last(F.pixel_unshuffle(x, PATCH))), list(
            zip(*parts, strict=True)
        )


class _Level(nn.Module):
    """The residual blocks of one level of the encoder or decoder, and the layer that follows."""

    def __init__(self, inputs: int, width: int, blocks: int, resample: nn.Module) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(LocalResidualBlock(inputs, width) for _ in range(blocks))
        self.resample = resample


class ContextUNet(nn.Module):
    """A time-conditioned 2D U-Net for images of any size, with a bounded receptive field.

    Args:
        inputs: The number of input channels.
        outputs: The number of output channels.
        config: The `network` settings.
    """

    def __init__(self, inputs: int, outputs: int, config: NetworkConfig) -> None:
        super().__init__()
        widths = [config.width * multiplier for multiplier in (1, *config.multipliers)]
        levels, deepest = list(pairwise(widths)), widths[-1]
        self.stride = PATCH * 2 ** (len(levels) - 1)
        # As in the paper, the last level of each half changes the channels but not the resolution.
        shrink = [nn.Conv2d(fine, coarse, 4, stride=2, padding=1) for fine, coarse in levels[:-1]]
        enlarge = [DoublingConv(coarse, fine) for fine, coarse in levels[1:]]
        self.down = nn.ModuleList(
            _Level(fine, fine, config.blocks, layer)
            for (fine, _), layer in zip(levels, [*shrink, Avx2Conv(*levels[-1])], strict=True)
        )
        self.before_attention = LocalResidualBlock(deepest, deepest)
        self.attention = BottleneckAttention(deepest, config.heads, config.head_width)
        self.after_attention = LocalResidualBlock(deepest, deepest)
        self.up = nn.ModuleList(
            _Level(coarse + fine, coarse, config.blocks, layer)
            for (fine, coarse), layer in zip(
                levels[::-1], [*enlarge[::-1], Avx2Conv(widths[1], widths[0])], strict=True
            )
        )
        self.last_block = LocalResidualBlock(2 * config.width, config.width)
        blocks = (block for block in self.modules() if isinstance(block, LocalResidualBlock))
        self.stem = _Stem(inputs, config.width, [block.width for block in blocks])
        # Training starts from "no correction".
        self.head = zero_parameters(Avx2Conv(config.width, outputs * PATCH**2))

    def forward(self, images: Tensor, t: Tensor) -> Tensor:
        """Map images (batch, inputs, H, W) and times (batch,) to (batch, outputs, H, W).

        The images are padded to a multiple of the U-Net's stride by repeating the edge, and the
        output is cropped back.
        """
        first, modulations = self.stem(_pad_with_edge(images, self.stride), t)
        x, skips, times = first, [], iter(modulations)
        level: Any  # a ModuleList forgets the type of its items
        for level in self.down:
            for block in level.blocks:
                x = block(x, *next(times))
                skips.append(x)
            x = level.resample(x)
        x = self.attention(self.before_attention(x, *next(times)))
        x = self.after_attention(x, *next(times))
        for level in self.up:
            for block in level.blocks:
                x = block(torch.cat([x, skips.pop()], dim=1), *next(times))
            x = level.resample(x)
        x = self.last_block(torch.cat([x, first], dim=1), *next(times))
        return crop_like(F.pixel_shuffle(self.head(x), PATCH), images)
