"""Building blocks of the U-Net."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.networks.group_norm import GroupNorm


class StandardisedConv(nn.Conv2d):
    """A 3×3 convolution whose filters have zero mean and unit variance."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        weight = F.layer_norm(self.weight, self.weight.shape[1:])
        return F.conv2d(x, weight, self.bias, padding=1)


class TimeEmbedding(nn.Module):
    def __init__(self, width: int, outputs: int) -> None:
        super().__init__()
        self.frequencies = width // 2
        self.mlp = nn.Sequential(nn.Linear(width, outputs), nn.GELU(), nn.Linear(outputs, outputs))

    def forward(self, t: Tensor) -> Tensor:
        exponents = torch.linspace(0, 1, self.frequencies, device=t.device)
        angles = t.float()[:, None] * torch.exp(-math.log(10_000) * exponents)
        return self.mlp(torch.cat([angles.sin(), angles.cos()], dim=1))


class ResidualBlock(nn.Module):
    """Two normalised convolutions; the time scales and shifts the features between them."""

    def __init__(self, inputs: int, outputs: int, time_width: int, groups: int) -> None:
        super().__init__()
        self.modulation = nn.Linear(time_width, 2 * outputs)
        self.conv1, self.norm1 = StandardisedConv(inputs, outputs), GroupNorm(groups, outputs)
        self.conv2, self.norm2 = StandardisedConv(outputs, outputs), GroupNorm(groups, outputs)
        self.shortcut = nn.Conv2d(inputs, outputs, 1) if inputs != outputs else nn.Identity()

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        h = F.silu(self.norm1(self.conv1(x), self.modulation(F.silu(time))))
        return F.silu(self.norm2(self.conv2(h))) + self.shortcut(x)


class Attention(nn.Module):
    """Residual self-attention over all pixels."""

    def __init__(self, width: int, heads: int, head_width: int) -> None:
        super().__init__()
        self.heads = heads
        self.norm = nn.LayerNorm(width, bias=False)
        self.qkv = nn.Linear(width, 3 * heads * head_width, bias=False)
        self.out: nn.Module = nn.Linear(heads * head_width, width)

    def forward(self, x: Tensor) -> Tensor:
        pixels = x.permute(0, 2, 3, 1)  # free when x is channels-last
        qkv = self.qkv(self.norm(pixels)).flatten(1, 2).unflatten(-1, (3, self.heads, -1))
        mixed = self.mix(*qkv.permute(2, 0, 3, 1, 4).unbind())
        update = self.out(mixed.transpose(1, 2).reshape(*pixels.shape[:3], -1))
        return x + update.permute(0, 3, 1, 2)

    def mix(self, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        """Each is (batch, heads, pixels, head width)."""
        return F.scaled_dot_product_attention(query, key, value)


class LinearAttention(Attention):
    """Summarises keys and values first, so that cost is linear in pixels."""

    def __init__(self, width: int, heads: int, head_width: int) -> None:
        super().__init__(width, heads, head_width)
        self.out = nn.Sequential(self.out, nn.LayerNorm(width, bias=False))

    def mix(self, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        # With pixels along the last axis, both softmaxes vectorise however narrow the heads are.
        query, key = query.transpose(2, 3).softmax(dim=2), key.transpose(2, 3).softmax(dim=3)
        return query.transpose(2, 3) @ (key @ value * query.shape[2] ** -0.5)
