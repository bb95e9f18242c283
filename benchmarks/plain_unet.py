"""A textbook implementation of the paper's U-Net, as the reference for speed and for correctness.

It has the optimised network's parameters and structure, but replaces each optimised layer's forward
pass with plain PyTorch operations.
"""

import copy
from collections.abc import Callable
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.models.networks import unet_layers
from srdbm_dist.models.networks.group_norm import GroupNorm
from srdbm_dist.models.networks.unet import UNet


def _standardised_conv(self: unet_layers.StandardisedConv, x: Tensor) -> Tensor:
    """Convolve with weights that are standardised to zero mean and unit variance per filter."""
    variance, mean = torch.var_mean(self.weight, (1, 2, 3), correction=0, keepdim=True)
    return F.conv2d(x, (self.weight - mean) * (variance + 1e-5).rsqrt(), self.bias, padding=1)


def _doubling_conv(self: unet_layers.DoublingConv, x: Tensor) -> Tensor:
    """Enlarge twofold by nearest neighbour, and then convolve."""
    return F.conv2d(F.interpolate(x, scale_factor=2), self.weight, self.bias, padding=1)


def _group_norm(self: GroupNorm, x: Tensor, modulation: Tensor | None = None) -> Tensor:
    """Apply group normalisation, followed by an optional per-sample scale and shift."""
    x = F.group_norm(x, self.num_groups, self.weight, self.bias)
    if modulation is None:
        return x
    scale, shift = modulation[:, :, None, None].chunk(2, dim=1)
    return x * (1 + scale) + shift


def _linear_attention(self: unet_layers.LinearAttention, x: Tensor) -> Tensor:
    """Apply residual linear attention over all pixels, written with explicit einsums."""
    pixels = self.norm(x.flatten(2).mT)
    projected = F.linear(pixels, self.qkv).unflatten(-1, (3, self.heads, -1))
    query, key, value = projected.permute(2, 0, 3, 4, 1)  # (batch, heads, head width, pixels)
    context = torch.einsum("bhdn,bhen->bhde", key.softmax(3), value)
    mixed = torch.einsum("bhde,bhdn->bhen", context, query.softmax(2) * query.shape[2] ** -0.5)
    update = self.last_norm(F.linear(mixed.flatten(1, 2).mT, self.out, self.out_bias))
    return x + update.mT.reshape(x.shape)


_TEXTBOOK: dict[type, Callable[..., Tensor]] = {
    unet_layers.StandardisedConv: _standardised_conv,
    unet_layers.DoublingConv: _doubling_conv,
    unet_layers.LinearAttention: _linear_attention,
    GroupNorm: _group_norm,
}


def plain_unet(tuned: UNet, layout: torch.memory_format = torch.contiguous_format) -> nn.Module:
    """Return a copy of an optimised U-Net whose layers compute with plain PyTorch operations.

    Args:
        tuned: The network to copy, with its weights.
        layout: The memory format of the copy's activations.
    """
    network = copy.deepcopy(tuned)
    network.layout = layout
    module: Any
    for module in network.modules():
        if forward := _TEXTBOOK.get(type(module)):
            module.forward = MethodType(forward, module)
    return network
