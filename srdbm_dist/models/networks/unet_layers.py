"""The layers of SR-DBM's U-Net: convolutions, time embedding, residual block and attention."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.models.networks.group_norm import GroupNorm
from srdbm_dist.models.networks.layers import DerivedKernelConv, RepeatedBlock


class StandardisedConv(DerivedKernelConv, nn.Conv2d):
    """A weight-standardised 3×3 convolution, whose filters have zero mean and unit variance."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1)

    def derive(self, weight: Tensor) -> Tensor:
        """Return the weight with each filter normalised to zero mean and unit variance."""
        filters = weight.movedim(1, 3)  # contiguous, if the weight is channels-last
        return F.layer_norm(filters, filters.shape[1:]).movedim(3, 1)

    def forward(self, x: Tensor) -> Tensor:
        """Convolve (batch, inputs, H, W) with standardised filters to (batch, outputs, H, W)."""
        return F.conv2d(x, self.kernel(), self.bias, padding=1)


class DoublingConv(DerivedKernelConv, nn.Conv2d):
    """A layer that upsamples 2× by nearest neighbour and then applies a 3×3 convolution.

    Both are computed as one transposed convolution. Taps that would meet the same input pixel are
    added first, which leaves 4 of the 9 multiplications per output pixel.
    """

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1)

    def derive(self, weight: Tensor) -> Tensor:
        """Convert the 3×3 weight to the 4×4 kernel of the equivalent transposed convolution."""
        taps = F.pad(weight.flip(2, 3).transpose(0, 1), (1, 1, 1, 1))
        taps = taps[:, :, 1:] + taps[:, :, :-1]
        return taps[..., 1:] + taps[..., :-1]

    def forward(self, x: Tensor) -> Tensor:
        """Upsample and convolve (batch, inputs, H, W) to (batch, outputs, 2H, 2W)."""
        return F.conv_transpose2d(x, self.kernel(), self.bias, stride=2, padding=1)


class TimeEmbedding(nn.Module):
    """An embedding of the diffusion time: `width` sines and cosines, followed by an MLP."""

    def __init__(self, width: int, outputs: int) -> None:
        super().__init__()
        self.frequencies = width // 2
        self.mlp = nn.Sequential(nn.Linear(width, outputs), nn.GELU(), nn.Linear(outputs, outputs))

    def forward(self, t: Tensor) -> Tensor:
        """Embed diffusion times of shape (batch,) as vectors of shape (batch, outputs)."""
        exponents = torch.linspace(0, 1, self.frequencies, device=t.device)
        angles = t.float()[:, None] * torch.exp(-math.log(10_000) * exponents)
        # The activation is applied once here, rather than in every block.
        return F.silu(self.mlp(torch.cat([angles.sin(), angles.cos()], dim=1)))


class ResidualBlock(RepeatedBlock):
    """A time-conditioned 2D residual block of two group-normalised convolutions.

    The time embedding scales and shifts the features between the two convolutions.
    """

    def __init__(self, inputs: int, outputs: int, time_width: int, groups: int) -> None:
        super().__init__()
        self.modulation = nn.Linear(time_width, 2 * outputs)
        self.conv1, self.norm1 = StandardisedConv(inputs, outputs), GroupNorm(groups, outputs)
        self.conv2, self.norm2 = StandardisedConv(outputs, outputs), GroupNorm(groups, outputs)
        self.shortcut = nn.Conv2d(inputs, outputs, 1) if inputs != outputs else nn.Identity()

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        """Map features (batch, inputs, H, W) to (batch, outputs, H, W), conditioned on the time.

        `time` is the time embedding, of shape (batch, time_width).
        """
        h = F.silu(self.norm1(self.conv1(x), self.modulation(time)))
        return F.silu(self.norm2(self.conv2(h))) + self.shortcut(x)


class Attention(RepeatedBlock):
    """A residual block of multi-head self-attention over all pixels of a 2D feature map."""

    def __init__(self, width: int, heads: int, head_width: int) -> None:
        super().__init__()
        self.heads = heads
        self.norm = nn.LayerNorm(width, bias=False)
        self.qkv = nn.Linear(width, 3 * heads * head_width, bias=False)
        self.out = nn.Linear(heads * head_width, width)

    def forward(self, x: Tensor) -> Tensor:
        """Add self-attention to features (batch, width, H, W), keeping their shape."""
        pixels = x.permute(0, 2, 3, 1)  # no copy when x is channels-last
        return x + self.out(self_attention(self.qkv(self.norm(pixels)), self.heads)).movedim(3, 1)


def self_attention(qkv: Tensor, heads: int) -> Tensor:
    """Compute multi-head scaled dot-product attention between all pixels of each image.

    Args:
        qkv: Queries, keys and values, concatenated to (batch, H, W, 3 * heads * head width).
        heads: The number of attention heads.

    Returns:
        A tensor of shape (batch, H, W, heads * head width).
    """
    query, key, value = qkv.flatten(1, 2).unflatten(-1, (3, heads, -1)).permute(2, 0, 3, 1, 4)
    mixed = F.scaled_dot_product_attention(query, key, value)
    return mixed.transpose(1, 2).reshape(*qkv.shape[:3], -1)


class LinearAttention(RepeatedBlock):
    """A residual attention block whose cost is linear in the number of pixels.

    The keys and values are first summarised over all pixels. The value and output projections are
    applied to that summary, not to every pixel. What is left is three matrix products over the
    pixels, which handle all heads at once and need no change of memory layout.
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
        """Add linear attention to features (batch, width, H, W), keeping their shape."""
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
