"""Building blocks of the U-Net."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.models.networks.group_norm import GroupNorm
from srdbm_dist.models.networks.layers import Block, Derived


class StandardisedConv(Derived, nn.Conv2d):
    """A 3×3 convolution whose filters have zero mean and unit variance."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1)

    def derive(self, weight: Tensor) -> Tensor:
        filters = weight.movedim(1, 3)  # contiguous, if the weight is channels-last
        return F.layer_norm(filters, filters.shape[1:]).movedim(3, 1)

    def forward(self, x: Tensor) -> Tensor:
        return F.conv2d(x, self.kernel(), self.bias, padding=1)


class DoublingConv(Derived, nn.Conv2d):
    """Nearest-neighbour doubling, then a 3×3 convolution, as one transposed convolution.

    Taps that would meet the same input pixel are added first, which leaves 4 of the 9.
    """

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1)

    def derive(self, weight: Tensor) -> Tensor:
        taps = F.pad(weight.flip(2, 3).transpose(0, 1), (1, 1, 1, 1))
        taps = taps[:, :, 1:] + taps[:, :, :-1]
        return taps[..., 1:] + taps[..., :-1]

    def forward(self, x: Tensor) -> Tensor:
        return F.conv_transpose2d(x, self.kernel(), self.bias, stride=2, padding=1)


class TimeEmbedding(nn.Module):
    def __init__(self, width: int, outputs: int) -> None:
        super().__init__()
        self.frequencies = width // 2
        self.mlp = nn.Sequential(nn.Linear(width, outputs), nn.GELU(), nn.Linear(outputs, outputs))

    def forward(self, t: Tensor) -> Tensor:
        exponents = torch.linspace(0, 1, self.frequencies, device=t.device)
        angles = t.float()[:, None] * torch.exp(-math.log(10_000) * exponents)
        return F.silu(
            self.mlp(torch.cat([angles.sin(), angles.cos()], dim=1))
        )  # once for all blocks


class ResidualBlock(Block):
    """Two normalised convolutions; the time scales and shifts the features between them."""

    def __init__(self, inputs: int, outputs: int, time_width: int, groups: int) -> None:
        super().__init__()
        self.modulation = nn.Linear(time_width, 2 * outputs)
        self.conv1, self.norm1 = StandardisedConv(inputs, outputs), GroupNorm(groups, outputs)
        self.conv2, self.norm2 = StandardisedConv(outputs, outputs), GroupNorm(groups, outputs)
        self.shortcut = nn.Conv2d(inputs, outputs, 1) if inputs != outputs else nn.Identity()

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        h = F.silu(self.norm1(self.conv1(x), self.modulation(time)))
        return F.silu(self.norm2(self.conv2(h))) + self.shortcut(x)


class Attention(Block):
    """Residual self-attention over all pixels."""

    def __init__(self, width: int, heads: int, head_width: int) -> None:
        super().__init__()
        self.heads = heads
        self.norm = nn.LayerNorm(width, bias=False)
        self.qkv = nn.Linear(width, 3 * heads * head_width, bias=False)
        self.out = nn.Linear(heads * head_width, width)

    def forward(self, x: Tensor) -> Tensor:
        pixels = x.permute(0, 2, 3, 1)  # free when x is channels-last
        return x + self.out(self_attention(self.qkv(self.norm(pixels)), self.heads)).movedim(3, 1)


def self_attention(qkv: Tensor, heads: int) -> Tensor:
    """From (batch, H, W, queries, keys and values) to (batch, H, W, mixed values)."""
    query, key, value = qkv.flatten(1, 2).unflatten(-1, (3, heads, -1)).permute(2, 0, 3, 1, 4)
    mixed = F.scaled_dot_product_attention(query, key, value)
    return mixed.transpose(1, 2).reshape(*qkv.shape[:3], -1)


class LinearAttention(Block):
    """Summarises keys and values first, so that cost is linear in pixels.

    The value and output projections are applied to that summary, not to every pixel. What is left
    is three matrix products over the pixels, which take all heads at once and copy no layout.
    """

    def __init__(self, width: int, heads: int, head_width: int) -> None:
        super().__init__()
        self.heads, self.head_width = heads, head_width
        self.norm, self.last_norm = (nn.LayerNorm(width, bias=False) for _ in range(2))
        # Bare parameters: ZeRO-3 gathers a layer's weights only when that layer is called.
        self.qkv = nn.Linear(width, 3 * heads * head_width, bias=False).weight
        out = nn.Linear(heads * head_width, width)
        self.out, self.out_bias = out.weight, out.bias

    def forward(self, x: Tensor) -> Tensor:
        batch, width = x.shape[:2]
        by_head = (batch, self.heads, self.head_width, -1)
        pixels = self.norm(x.permute(0, 2, 3, 1).flatten(1, 2))
        to_query, to_key, to_value = self.qkv.chunk(3)
        # With pixels along the last axis, both softmaxes vectorise however narrow the heads are.
        query, key = (torch.bmm(w.expand(batch, -1, -1), pixels.mT) for w in (to_query, to_key))
        query = query.view(by_head).softmax(2).flatten(1, 2)
        context = (key.softmax(2) @ pixels).view(by_head) @ to_value.view(self.heads, -1, width).mT
        summary = context @ self.out.T.unflatten(0, (self.heads, -1)) * self.head_width**-0.5
        update = self.last_norm(query.mT @ summary.flatten(1, 2) + self.out_bias.to(summary.dtype))
        return x + update.unflatten(1, x.shape[2:]).permute(0, 3, 1, 2)
