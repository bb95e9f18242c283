"""Swin transformer layers (Liu et al. 2021), which attend within shifted windows of pixels.

The SwinIR network is built from them, and Res-SRDiff uses them in its U-Net.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.config.method_specs.baselines import SWIN_WINDOW
from srdbm_dist.config.sections import NetworkConfig
from srdbm_dist.models.baselines.networks.residual_groups import (
    ResidualGroups,
    apply_channels_first,
    apply_stochastic_depth,
)
from srdbm_dist.models.networks.group_norm import GroupNorm
from srdbm_dist.models.networks.layers import RepeatedBlock, crop_like, pad_to_multiple

_MASKED_LOGIT = -100.0


def _split_into_windows(pixels: Tensor) -> Tensor:
    """Split (batch, H, W, channels) into square windows: (batch, windows, pixels, channels)."""
    tiles = pixels.unflatten(2, (-1, SWIN_WINDOW)).unflatten(1, (-1, SWIN_WINDOW)).transpose(2, 3)
    return tiles.flatten(3, 4).flatten(1, 2)


def _shifted_window_mask(height: int, width: int, shift: int, device: torch.device) -> Tensor:
    """Return the attention bias that separates pixels which the cyclic shift brought together.

    Its shape is (windows, 1, pixels per window, pixels per window).
    """
    rows, columns = (torch.arange(side, device=device) >= side - shift for side in (height, width))
    region = _split_into_windows((2 * rows[:, None] + columns)[None, :, :, None])[0]
    return _MASKED_LOGIT * (region != region.transpose(1, 2))[:, None]


class WindowAttention(nn.Module):
    """Multi-head self-attention within square windows, with a learnt relative position bias.

    Args:
        width: The number of channels.
        heads: The number of attention heads.
        shift: The number of pixels by which the windows are shifted along both axes.
    """

    def __init__(self, width: int, heads: int, shift: int) -> None:
        super().__init__()
        self.heads, self.shift = heads, shift
        self.qkv, self.out = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.position_bias = nn.Parameter(torch.empty((2 * SWIN_WINDOW - 1) ** 2, heads))
        nn.init.trunc_normal_(self.position_bias, std=0.02)

    def forward(self, pixels: Tensor) -> Tensor:
        """Apply window attention to features (batch, H, W, width), keeping their shape.

        H and W must be multiples of the window's side.
        """
        batch, height, width, _ = pixels.shape
        index = torch.arange(SWIN_WINDOW**2, device=pixels.device)
        position_code = index // SWIN_WINDOW * (2 * SWIN_WINDOW - 1) + index % SWIN_WINDOW
        bias = self.position_bias[
            position_code[:, None] - position_code + position_code[-1]
        ].permute(2, 0, 1)[None]
        if self.shift:
            pixels = pixels.roll((-self.shift, -self.shift), (1, 2))
            bias = bias + _shifted_window_mask(height, width, self.shift, pixels.device)
            bias = bias.repeat(batch, 1, 1, 1)
        qkv = self.qkv(_split_into_windows(pixels).flatten(0, 1)).unflatten(-1, (3, self.heads, -1))
        query, key, value = qkv.permute(2, 0, 3, 1, 4)
        mixed = F.scaled_dot_product_attention(query, key, value, bias.to(query.dtype).contiguous())
        tiles = self.out(mixed.transpose(1, 2).flatten(2))
        tiles = tiles.view(
            batch, height // SWIN_WINDOW, width // SWIN_WINDOW, SWIN_WINDOW, SWIN_WINDOW, -1
        )
        pixels = tiles.transpose(2, 3).reshape(batch, height, width, -1)
        return pixels.roll((self.shift, self.shift), (1, 2)) if self.shift else pixels


class SwinBlock(RepeatedBlock):
    """A Swin transformer block: window attention and an MLP, each with a skip connection.

    Args:
        width: The number of channels.
        heads: The number of attention heads.
        number: The block's index in its group. Odd blocks shift their windows by half a window.
        norm: A function that creates a normalisation layer for a number of channels.
    """

    def __init__(
        self, width: int, heads: int, number: int, norm: Callable[[int], nn.Module] = nn.LayerNorm
    ) -> None:
        super().__init__()
        self.norm1, self.norm2 = norm(width), norm(width)
        self.attention = WindowAttention(width, heads, shift=number % 2 * SWIN_WINDOW // 2)
        self.mlp = nn.Sequential(
            nn.Linear(width, 2 * width), nn.GELU(), nn.Linear(2 * width, width)
        )

    def forward(self, x: Tensor, branch_scales: Tensor | None = None) -> Tensor:
        """Apply the block to features (batch, H, W, width), keeping their shape.

        `branch_scales` holds stochastic depth's multipliers for the attention and the MLP,
        (batch, 2), or is None.
        """
        x = x + apply_stochastic_depth(self.attention(self.norm1(x)), branch_scales, 0)
        return x + apply_stochastic_depth(self.mlp(self.norm2(x)), branch_scales, 1)


class _PixelGroupNorm(GroupNorm):
    """Group normalisation for features whose channel axis is last."""

    def forward(self, pixels: Tensor, modulation: Tensor | None = None) -> Tensor:
        """Normalise features (batch, H, W, channels), keeping their shape; ignore `modulation`."""
        return apply_channels_first(super().forward, pixels)


class SwinStage(nn.Module):
    """A pair of single-head Swin blocks, which Res-SRDiff's U-Net uses in place of attention.

    1×1 convolutions project from `width` to `inner` channels before the blocks, and back after.
    """

    def __init__(self, width: int, inner: int, groups: int) -> None:
        super().__init__()
        self.narrow, self.widen = nn.Conv2d(width, inner, 1), nn.Conv2d(inner, width, 1)
        self.blocks = nn.Sequential(
            *(SwinBlock(inner, 1, n, lambda w: _PixelGroupNorm(groups, w)) for n in range(2))
        )

    def forward(self, x: Tensor) -> Tensor:
        """Apply the Swin blocks to features (batch, width, H, W), keeping their shape."""
        pixels = pad_to_multiple(self.narrow(x), SWIN_WINDOW).permute(0, 2, 3, 1)
        return self.widen(crop_like(self.blocks(pixels).permute(0, 3, 1, 2), x))


def build_swinir(config: NetworkConfig) -> nn.Module:
    """Build the SwinIR network, which maps (batch, 1, H, W) images to the same shape."""
    return ResidualGroups(
        config,
        lambda number: SwinBlock(config.width, config.heads, number),
        is_residual=True,
        multiple=SWIN_WINDOW,
    )
