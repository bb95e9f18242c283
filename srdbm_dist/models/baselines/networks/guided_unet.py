"""The guided-diffusion U-Net (Dhariwal and Nichol 2021), in the variants of I2SB and Res-SRDiff."""

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.config.sections import NetworkConfig
from srdbm_dist.models.baselines.networks.swin import SwinStage
from srdbm_dist.models.networks.group_norm import GroupNorm
from srdbm_dist.models.networks.layers import (
    RepeatedBlock,
    channels_last,
    conv3x3,
    crop_like,
    pad_to_multiple,
    zero_parameters,
)
from srdbm_dist.models.networks.unet_layers import self_attention

Variant = Literal["i2sb", "res_srdiff"]


class _TimeConditionedBlock(RepeatedBlock):
    """A time-conditioned residual block of the guided-diffusion U-Net.

    Args:
        inputs: The number of input channels.
        outputs: The number of output channels.
        config: The `network` settings.
        modulates: If True, the time scales and shifts the normalised features. If False, it is
            added to the features before they are normalised.
        resample: A layer that halves or doubles the resolution of both branches.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        config: NetworkConfig,
        modulates: bool,
        resample: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.modulates, self.resample = modulates, resample or nn.Identity()
        self.norm1, self.conv1 = GroupNorm(config.groups, inputs), conv3x3(inputs, outputs)
        self.time = nn.Linear(4 * config.width, 2 * outputs if modulates else outputs)
        self.norm2 = GroupNorm(config.groups, outputs)
        self.conv2 = zero_parameters(conv3x3(outputs, outputs))
        self.shortcut = nn.Conv2d(inputs, outputs, 1) if inputs != outputs else nn.Identity()

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        """Map features (batch, inputs, H, W) to (batch, outputs, H, W), resampled if configured.

        `time` is the time embedding, of shape (batch, 4 * config.width).
        """
        h = self.conv1(self.resample(F.silu(self.norm1(x))))
        projected_time = self.time(F.silu(time))
        h = (
            self.norm2(h, projected_time)
            if self.modulates
            else self.norm2(h + projected_time[:, :, None, None])
        )
        return self.shortcut(self.resample(x)) + self.conv2(F.silu(h))


class _GroupNormAttention(RepeatedBlock):
    """A residual block of group normalisation and multi-head self-attention over all pixels."""

    def __init__(self, width: int, config: NetworkConfig) -> None:
        super().__init__()
        self.heads, self.norm = width // config.head_width, GroupNorm(config.groups, width)
        self.qkv, self.out = nn.Linear(width, 3 * width), zero_parameters(nn.Linear(width, width))

    def forward(self, x: Tensor) -> Tensor:
        """Add self-attention to features (batch, width, H, W), keeping their shape."""
        qkv = self.qkv(self.norm(x).permute(0, 2, 3, 1))
        return x + self.out(self_attention(qkv, self.heads)).permute(0, 3, 1, 2)


class _TimeConditionedSequence(nn.Sequential):
    """A sequence of layers that passes the time embedding to the layers that take one."""

    def forward(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        """Apply the layers to (batch, channels, H, W), with `time` as (batch, features)."""
        for layer in self:
            x = layer(x, time) if isinstance(layer, _TimeConditionedBlock) else layer(x)
        return x


class GuidedUNet(nn.Module):
    """The diffusion U-Net of I2SB and Res-SRDiff, which maps images and a time to one channel.

    Args:
        inputs: The number of input channels.
        config: The `network` settings.
        variant: "i2sb" uses full self-attention, scales and shifts by the time, and resamples
            inside residual blocks. "res_srdiff" uses Swin blocks, adds the time, and resamples with
            separate convolutions.
    """

    def __init__(self, inputs: int, config: NetworkConfig, variant: Variant) -> None:
        super().__init__()
        is_i2sb, time_width = variant == "i2sb", 4 * config.width
        widths = [config.width * multiplier for multiplier in config.multipliers]

        def block(before: int, after: int, resample: nn.Module | None = None) -> nn.Module:
            return _TimeConditionedBlock(before, after, config, is_i2sb, resample)

        attention: Callable[[int], nn.Module] = (
            (lambda width: _GroupNormAttention(width, config))
            if is_i2sb
            else (lambda width: SwinStage(width, config.head_width, config.groups))
        )

        def stage(before: int, level: int, number: int) -> _TimeConditionedSequence:
            layers = _TimeConditionedSequence(block(before, widths[level]))
            if level in config.attention_levels and (is_i2sb or number == 0):
                layers.append(attention(widths[level]))
            return layers

        self.stride, self.frequencies = 2 ** (len(widths) - 1), config.width // 2
        self.time = nn.Sequential(
            nn.Linear(config.width, time_width), nn.SiLU(), nn.Linear(time_width, time_width)
        )
        self.stem, self.down, skips = conv3x3(inputs, widths[0]), nn.ModuleList(), [widths[0]]
        for level, width in enumerate(widths):
            for number in range(config.blocks):
                self.down.append(stage(skips[-1], level, number))
                skips.append(width)
            if level < len(widths) - 1:
                pool = nn.AvgPool2d(2)
                halve = block(width, width, pool) if is_i2sb else conv3x3(width, width, stride=2)
                self.down.append(_TimeConditionedSequence(halve))
                skips.append(width)
        width = widths[-1]
        self.middle = _TimeConditionedSequence(
            block(width, width), attention(width), block(width, width)
        )
        self.up = nn.ModuleList()
        for level in reversed(range(len(widths))):
            for number in range(config.blocks + 1):
                layers, width = stage(width + skips.pop(), level, number), widths[level]
                self.up.append(layers)
            double = nn.Upsample(scale_factor=2)
            if level and is_i2sb:
                layers.append(block(width, width, double))
            elif level:
                layers.append(double).append(conv3x3(width, width))
        last = zero_parameters(conv3x3(width, 1)) if is_i2sb else conv3x3(width, 1)
        self.head = nn.Sequential(GroupNorm(config.groups, width), nn.SiLU(), last)

    def forward(self, images: Tensor, t: Tensor) -> Tensor:
        """Map images (batch, inputs, H, W) and times (batch,) to an output (batch, 1, H, W)."""
        exponents = torch.arange(self.frequencies, device=t.device) / self.frequencies
        angles = t.float()[:, None] * torch.exp(-math.log(10_000) * exponents)
        time = self.time(torch.cat([angles.cos(), angles.sin()], dim=1))
        skips = [channels_last(self.stem(pad_to_multiple(images, self.stride, 2 * self.stride)))]
        for down in self.down:
            skips.append(down(skips[-1], time))
        x = self.middle(skips[-1], time)
        for up in self.up:
            x = up(torch.cat([x, skips.pop()], dim=1), time)
        return crop_like(self.head(x), images)
