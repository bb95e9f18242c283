"""Attention in shifted windows (Liu et al. 2021), for SwinIR and Res-SRDiff."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.config.method_specs.baselines import WINDOW
from srdbm_dist.config.sections import NetworkConfig
from srdbm_dist.models.baselines.networks.residual_groups import ResidualGroups, on_pixels, thinned
from srdbm_dist.models.networks.group_norm import GroupNorm
from srdbm_dist.models.networks.layers import Block, cropped_like, mirrored_to

_SEPARATED = -100.0


def _windows(pixels: Tensor) -> Tensor:
    """(batch, H, W, channels) as (batch, windows, pixels of a window, channels)."""
    tiles = pixels.unflatten(2, (-1, WINDOW)).unflatten(1, (-1, WINDOW)).transpose(2, 3)
    return tiles.flatten(3, 4).flatten(1, 2)


def _wrap_mask(height: int, width: int, shift: int, device: torch.device) -> Tensor:
    """Keeps apart the pixels that rolling brought together: (windows, 1, pixels, pixels)."""
    rows, columns = (torch.arange(side, device=device) >= side - shift for side in (height, width))
    region = _windows((2 * rows[:, None] + columns)[None, :, :, None])[0]
    return _SEPARATED * (region != region.transpose(1, 2))[:, None]


class WindowAttention(nn.Module):
    def __init__(self, width: int, heads: int, shift: int) -> None:
        super().__init__()
        self.heads, self.shift = heads, shift
        self.qkv, self.out = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.position_bias = nn.Parameter(torch.empty((2 * WINDOW - 1) ** 2, heads))
        nn.init.trunc_normal_(self.position_bias, std=0.02)

    def forward(self, pixels: Tensor) -> Tensor:
        batch, height, width, _ = pixels.shape
        place = torch.arange(WINDOW**2, device=pixels.device)
        code = place // WINDOW * (2 * WINDOW - 1) + place % WINDOW
        bias = self.position_bias[code[:, None] - code + code[-1]].permute(2, 0, 1)[None]
        if self.shift:
            pixels = pixels.roll((-self.shift, -self.shift), (1, 2))
            bias = bias + _wrap_mask(height, width, self.shift, pixels.device)
            bias = bias.repeat(batch, 1, 1, 1)
        qkv = self.qkv(_windows(pixels).flatten(0, 1)).unflatten(-1, (3, self.heads, -1))
        query, key, value = qkv.permute(2, 0, 3, 1, 4)
        mixed = F.scaled_dot_product_attention(query, key, value, bias.to(query.dtype).contiguous())
        tiles = self.out(mixed.transpose(1, 2).flatten(2))
        tiles = tiles.view(batch, height // WINDOW, width // WINDOW, WINDOW, WINDOW, -1)
        pixels = tiles.transpose(2, 3).reshape(batch, height, width, -1)
        return pixels.roll((self.shift, self.shift), (1, 2)) if self.shift else pixels


class SwinBlock(Block):
    """Every second one, by `number`, shifts its windows."""

    def __init__(
        self, width: int, heads: int, number: int, norm: Callable[[int], nn.Module] = nn.LayerNorm
    ) -> None:
        super().__init__()
        self.norm1, self.norm2 = norm(width), norm(width)
        self.attention = WindowAttention(width, heads, shift=number % 2 * WINDOW // 2)
        self.mlp = nn.Sequential(
            nn.Linear(width, 2 * width), nn.GELU(), nn.Linear(2 * width, width)
        )

    def forward(self, x: Tensor, kept: Tensor | None = None) -> Tensor:
        x = x + thinned(self.attention(self.norm1(x)), kept, 0)
        return x + thinned(self.mlp(self.norm2(x)), kept, 1)


class _PixelGroupNorm(GroupNorm):
    def forward(self, pixels: Tensor, modulation: Tensor | None = None) -> Tensor:
        return on_pixels(super().forward, pixels)


class SwinStage(nn.Module):
    """Res-SRDiff's replacement for attention: two one-headed blocks at a width of their own."""

    def __init__(self, width: int, inner: int, groups: int) -> None:
        super().__init__()
        self.narrow, self.widen = nn.Conv2d(width, inner, 1), nn.Conv2d(inner, width, 1)
        self.blocks = nn.Sequential(
            *(SwinBlock(inner, 1, n, lambda w: _PixelGroupNorm(groups, w)) for n in range(2))
        )

    def forward(self, x: Tensor) -> Tensor:
        pixels = mirrored_to(self.narrow(x), WINDOW).permute(0, 2, 3, 1)
        return self.widen(cropped_like(self.blocks(pixels).permute(0, 3, 1, 2), x))


def swinir(config: NetworkConfig) -> nn.Module:
    return ResidualGroups(
        config,
        lambda number: SwinBlock(config.width, config.heads, number),
        is_residual=True,
        multiple=WINDOW,
    )
