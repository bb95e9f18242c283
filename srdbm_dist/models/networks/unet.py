"""The time-conditioned 2D U-Net of the SR-DBM paper."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.config.sections import NetworkConfig
from srdbm_dist.models.networks.layers import conv3x3, zero_parameters
from srdbm_dist.models.networks.unet_layers import (
    Attention,
    DoublingConv,
    LinearAttention,
    ResidualBlock,
    TimeEmbedding,
)


class _Down(nn.Module):
    """One encoder level of the U-Net: residual blocks, linear attention and down-sampling.

    The deepest level changes the number of channels but keeps the resolution.
    """

    def __init__(self, width: int, coarser: int, is_deepest: bool, config: NetworkConfig) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(_block(width, width, config) for _ in range(config.blocks))
        self.attention = LinearAttention(width, config.heads, config.head_width)
        self.resample = (
            conv3x3(width, coarser)
            if is_deepest
            else nn.Conv2d(width, coarser, 4, stride=2, padding=1)
        )

    def forward(self, x: Tensor, time: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Return the next level's input, and one skip connection per residual block.

        `x` and the skip connections are (batch, width, H, W), and `time` is (batch, time width).
        The next level's input is (batch, coarser, H / 2, W / 2), or has the full H and W at the
        deepest level.
        """
        skips = []
        for block in self.blocks:
            x = block(x, time)
            skips.append(x)
        skips[-1] = self.attention(x)
        return self.resample(skips[-1]), skips


class _Up(nn.Module):
    """One decoder level of the U-Net: residual blocks, linear attention and upsampling.

    The top level changes the number of channels but keeps the resolution.
    """

    def __init__(self, width: int, finer: int, is_top: bool, config: NetworkConfig) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(
            _block(width + finer, width, config) for _ in range(config.blocks)
        )
        self.attention = LinearAttention(width, config.heads, config.head_width)
        self.resample = conv3x3(width, finer) if is_top else DoublingConv(width, finer)

    def forward(self, x: Tensor, time: Tensor, skips: list[Tensor]) -> Tensor:
        """Merge the encoder's skip connections into the features, and upsample the result.

        `x` is (batch, width, H, W), `time` is (batch, time width), and each skip connection is
        (batch, finer, H, W). The result is (batch, finer, 2H, 2W), or keeps H and W at the top
        level.
        """
        for block, skip in zip(self.blocks, skips[::-1], strict=True):
            x = block(torch.cat([x, skip], dim=1), time)
        return self.resample(self.attention(x))


def _block(inputs: int, outputs: int, config: NetworkConfig) -> ResidualBlock:
    """Create a time-conditioned residual block with the U-Net's settings."""
    return ResidualBlock(inputs, outputs, 4 * config.width, config.groups)


class UNet(nn.Module):
    """SR-DBM's 2D U-Net, which maps images of any size and a diffusion time to one channel.

    Args:
        inputs: The number of input channels.
        config: The `network` settings.
    """

    layout = torch.channels_last

    def __init__(self, inputs: int, config: NetworkConfig) -> None:
        super().__init__()
        widths = [config.width * multiplier for multiplier in (1, *config.multipliers)]
        levels = list(enumerate(pairwise(widths)))
        self.stride = 2 ** (len(levels) - 1)
        self.time = TimeEmbedding(config.width, 4 * config.width)
        self.stem = nn.Conv2d(inputs, config.width, 7, padding=3)
        self.down = nn.ModuleList(
            _Down(fine, coarse, level == len(levels) - 1, config)
            for level, (fine, coarse) in levels
        )
        self.before_attention = _block(widths[-1], widths[-1], config)
        self.attention = Attention(widths[-1], config.heads, config.head_width)
        self.after_attention = _block(widths[-1], widths[-1], config)
        self.up = nn.ModuleList(
            _Up(coarse, fine, level == 0, config) for level, (fine, coarse) in reversed(levels)
        )
        self.last_block = _block(2 * config.width, config.width, config)
        self.head = zero_parameters(
            nn.Conv2d(config.width, 1, 1)
        )  # training starts from "no correction"

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        """Map images (batch, inputs, H, W) and times (batch,) to an output (batch, 1, H, W).

        The images are padded to a multiple of the U-Net's stride by repeating the edge, and the
        output is cropped back.
        """
        height, width = x.shape[2:]
        x = F.pad(x, (0, -width % self.stride, 0, -height % self.stride), mode="replicate")
        time = self.time(t)
        x = first = self.stem(x.contiguous(memory_format=self.layout))
        skips = []
        for down in self.down:
            x, level_skips = down(x, time)
            skips.append(level_skips)
        x = self.after_attention(self.attention(self.before_attention(x, time)), time)
        for up in self.up:
            x = up(x, time, skips.pop())
        x = self.last_block(torch.cat([x, first], dim=1), time)
        return self.head(x)[:, :, :height, :width]
