"""The paper's U-Net written the textbook way: the yardstick for speed, and for right answers.

It shares the tuned network's parameters and wiring, and replaces each tuned layer's arithmetic.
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
    variance, mean = torch.var_mean(self.weight, (1, 2, 3), correction=0, keepdim=True)
    return F.conv2d(x, (self.weight - mean) * (variance + 1e-5).rsqrt(), self.bias, padding=1)


def _doubling_conv(self: unet_layers.DoublingConv, x: Tensor) -> Tensor:
    return F.conv2d(F.interpolate(x, scale_factor=2), self.weight, self.bias, padding=1)


def _group_norm(self: GroupNorm, x: Tensor, modulation: Tensor | None = None) -> Tensor:
    x = F.group_norm(x, self.num_groups, self.weight, self.bias)
    if modulation is None:
        return x
    scale, shift = modulation[:, :, None, None].chunk(2, dim=1)
    return x * (1 + scale) + shift


def _linear_attention(self: unet_layers.LinearAttention, x: Tensor) -> Tensor:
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
    network = copy.deepcopy(tuned)
    network.layout = layout
    module: Any
    for module in network.modules():
        if forward := _TEXTBOOK.get(type(module)):
            module.forward = MethodType(forward, module)
    return network
