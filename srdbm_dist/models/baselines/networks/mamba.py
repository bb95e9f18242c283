"""The state-space networks of two baselines: MambaIR (Guo et al. 2024) and EMamba.

EMamba is this project's reconstruction of SR-EMamba.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.config.method_specs.baselines import EMAMBA_HEADS
from srdbm_dist.config.sections import NetworkConfig
from srdbm_dist.models.baselines.networks.fused_scan import choose_scan_kernel
from srdbm_dist.models.baselines.networks.residual_groups import (
    ResidualGroups,
    apply_channels_first,
    apply_stochastic_depth,
)
from srdbm_dist.models.networks.layers import RepeatedBlock, UncompiledModule, conv3x3

_MAMBAIR_ORDERS = 4
_INITIAL_STEP_SIZE_RANGE = (0.001, 0.1)


@lru_cache(maxsize=8)
@torch.inference_mode(False)  # training reuses the cached tensors
def scan_orders(height: int, width: int, count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the orders in which Mamba's scans visit an image's pixels, and their inverses.

    There are eight orders: along anti-diagonals, diagonals, rows and columns, each followed by its
    reverse. The last `count` of them are returned.

    Returns:
        Two tensors of shape (count, height * width): the flat pixel indices in each order, and the
        permutations that restore row-major order.
    """
    rows, columns = np.divmod(np.arange(height * width), width)
    walks = [np.argsort(k, kind="stable") for k in (rows + columns, rows - columns, rows, columns)]
    orders = np.stack([direction for walk in walks for direction in (walk, walk[::-1])])[-count:]
    return torch.from_numpy(orders).to(device), torch.from_numpy(orders.argsort()).to(device)


class _DirectionalScans(UncompiledModule):
    """A set of selective scans over an image, one per pixel order, each with its own parameters.

    Args:
        orders: The number of pixel orders.
        channels: The number of channels in each scan.
        rank: The rank of the projection that gives the step size Δ.
        states: The size of the hidden state per channel.
    """

    def __init__(self, orders: int, channels: int, rank: int, states: int) -> None:
        super().__init__()
        self.sizes = [rank, states, states]

        def uniform(outputs: int, inputs: int) -> nn.Parameter:
            return nn.Parameter((2 * torch.rand(orders, outputs, inputs) - 1) * inputs**-0.5)

        self.select, self.step_weight = uniform(sum(self.sizes), channels), uniform(channels, rank)
        step = (
            torch.empty(orders, channels, 1)
            .uniform_(*map(math.log, _INITIAL_STEP_SIZE_RANGE))
            .exp()
        )
        self.step_bias = nn.Parameter(step.expm1().log())  # the inverse of softplus
        self.log_rate = nn.Parameter(
            torch.arange(1.0, states + 1).log().repeat(orders, channels, 1)
        )
        self.direct = nn.Parameter(torch.ones(orders, channels, 1))

    def forward(self, images: Tensor) -> Tensor:
        """Run one selective scan per pixel order over the images.

        The input and the result both have the shape (batch, orders, channels, H, W).
        """
        _, count, _, height, width = images.shape
        orders, inverse_orders = scan_orders(height, width, count, images.device)
        v = images.flatten(3)
        v = v.gather(3, orders[:, None].expand_as(v))
        low_rank, b, c = (self.select @ v).split(self.sizes, dim=2)
        delta = F.softplus((self.step_weight @ low_rank).float() + self.step_bias)
        out = choose_scan_kernel(v.device)(v, delta, -self.log_rate.exp(), b, c) + self.direct * v
        return out.gather(3, inverse_orders[:, None].expand_as(out)).view(images.shape)


class MambaMixer(nn.Module):
    """Mamba's gated layer that mixes pixels by selective scans in several directions.

    Args:
        config: The `network` settings.
        is_split: If False, every channel is scanned in four orders and the results are summed, as
            in MambaIR. If True, each of eight orders scans an eighth of the channels, as in EMamba.
    """

    def __init__(self, config: NetworkConfig, *, is_split: bool) -> None:
        super().__init__()
        width, inner = config.width, config.scan_width
        self.is_split = is_split
        self.widen = nn.Linear(width, 2 * inner, bias=False)
        self.local = nn.Conv2d(inner, inner, 3, padding=1, groups=inner)
        orders = EMAMBA_HEADS if is_split else _MAMBAIR_ORDERS
        channels = inner // orders if is_split else inner
        self.scans = _DirectionalScans(orders, channels, math.ceil(width / 16), config.state_size)
        self.norm, self.out = nn.LayerNorm(inner), nn.Linear(inner, width, bias=False)

    def forward(self, pixels: Tensor) -> Tensor:
        """Mix features (batch, H, W, width) across the pixels, keeping their shape."""
        v, gate = self.widen(pixels).chunk(2, dim=-1)
        v = F.silu(self.local(v.contiguous().permute(0, 3, 1, 2))).contiguous()
        if self.is_split:
            scanned = self.scans(v.unflatten(1, (EMAMBA_HEADS, -1))).flatten(1, 2)
        else:
            scanned = self.scans(v[:, None].expand(-1, _MAMBAIR_ORDERS, -1, -1, -1)).sum(1)
        return self.out(self.norm(scanned.permute(0, 2, 3, 1)) * F.silu(gate))


class MambaIrBlock(RepeatedBlock):
    """MambaIR's block: a selective-scan mixer, then convolutions with channel attention."""

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        width = config.width
        narrow, squeezed = max(1, width // 3), max(1, width // 30)
        self.norm1, self.mixer = nn.LayerNorm(width), MambaMixer(config, is_split=False)
        self.norm2 = nn.LayerNorm(width)
        self.local = nn.Sequential(conv3x3(width, narrow), nn.GELU(), conv3x3(narrow, width))
        self.gate = nn.Sequential(
            nn.Conv2d(width, squeezed, 1), nn.ReLU(), nn.Conv2d(squeezed, width, 1), nn.Sigmoid()
        )
        self.skip1, self.skip2 = (nn.Parameter(torch.ones(width)) for _ in range(2))

    def forward(self, x: Tensor, branch_scales: Tensor | None = None) -> Tensor:
        """Apply the block to features (batch, H, W, width), keeping their shape.

        `branch_scales` holds stochastic depth's multipliers, (batch, 2). Only the first is used,
        for the mixer's branch.
        """
        x = self.skip1 * x + apply_stochastic_depth(self.mixer(self.norm1(x)), branch_scales, 0)
        local = apply_channels_first(self.local, self.norm2(x))
        return self.skip2 * x + local * apply_channels_first(
            self.gate, local.mean((1, 2), keepdim=True)
        )


class EmambaBlock(RepeatedBlock):
    """EMamba's residual block: a selective-scan mixer, then a gated feed-forward layer."""

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        width = config.width
        self.norm1, self.mixer = nn.LayerNorm(width), MambaMixer(config, is_split=True)
        self.norm2 = nn.LayerNorm(width)
        self.widen = nn.Linear(width, 2 * width, bias=False)
        self.out = nn.Linear(width, width, bias=False)

    def forward(self, x: Tensor, branch_scales: None = None) -> Tensor:
        """Apply the block to features (batch, H, W, width), keeping their shape.

        EMamba has no stochastic depth, so `branch_scales` is unused.
        """
        x = x + self.mixer(self.norm1(x))
        first, second = self.widen(self.norm2(x)).chunk(2, dim=-1)
        return x + self.out(first * second)


def build_mambair(config: NetworkConfig) -> nn.Module:
    """Build the MambaIR network, which maps (batch, 1, H, W) images to the same shape."""
    return ResidualGroups(config, lambda _: MambaIrBlock(config), is_residual=True)


def build_emamba(config: NetworkConfig) -> nn.Module:
    """Build the EMamba network, which maps (batch, 1, H, W) images to the same shape."""
    return ResidualGroups(config, lambda _: EmambaBlock(config), is_residual=False)
