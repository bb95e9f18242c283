"""A 3D network for slices of any spacing. It works on the LR slices, so their spacing is only a
number that it is told, and it gives a fixed number of finer slices for each.

Like the slab network it has no normalisation, so crops, tiles and whole volumes agree.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.config.method_specs.main_models import FINER_SLICES, MARGIN
from srdbm_dist.config.sections import NetworkConfig
from srdbm_dist.models.networks.layers import Block, channels_to_space, zeroed
from srdbm_dist.models.networks.refiner import Path, Refiner
from srdbm_dist.models.networks.slab_net import DetailConv

_HALVING = (2, 2, 1)
_ENLARGING = (2, 2, FINER_SLICES)
_CODE_WIDTH = 64
_DAMPING = 0.2  # what multiplies features must move slowly, or training diverges
# Features must be large enough to bend the gates. Without this the network stays a linear filter.
_GAIN = 8


def _keeping_variance(layer: nn.Conv3d) -> nn.Conv3d:
    nn.init.kaiming_uniform_(layer.weight, nonlinearity="linear")
    return layer


class _ToldBlock(Block):
    """Half of its channels gate the others, after a scale and shift from what it is told."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.conv1 = _keeping_variance(nn.Conv3d(width, width, 3, padding=1))
        self.conv2 = nn.Conv3d(width // 2, width, 3, padding=1)
        self.told = zeroed(nn.Linear(_CODE_WIDTH, 2 * width))

    def forward(self, x: Tensor, code: Tensor) -> Tensor:
        scale, shift = self.told(code * _DAMPING)[:, :, None, None, None].chunk(2, dim=1)
        return x + self.conv2(F.glu(torch.addcmul(shift, self.conv1(x), 2 + scale), dim=1))


class SpacingNet(nn.Module):
    """A U-Net within the plane: `fine_blocks` at half the pixels' resolution, on each side of
    `blocks` at a quarter."""

    def __init__(self, config: NetworkConfig, facts: int, outputs: int) -> None:
        super().__init__()
        fine, coarse, side = config.fine_width, config.width, 2 * MARGIN
        self.code = nn.Sequential(nn.Linear(facts, _CODE_WIDTH), nn.SiLU())
        self.stem = DetailConv(1, fine, (side + 2, side + 2, side + 1), _HALVING)
        self.before = nn.ModuleList(_ToldBlock(fine) for _ in range(config.fine_blocks))
        self.down = _keeping_variance(nn.Conv3d(fine, coarse, _HALVING, _HALVING))
        self.coarse = nn.ModuleList(_ToldBlock(coarse) for _ in range(config.blocks))
        self.up = nn.Conv3d(coarse, 4 * fine, 1)
        self.after = nn.ModuleList(_ToldBlock(fine) for _ in range(config.fine_blocks))
        self.head = zeroed(nn.Conv3d(fine, outputs * 4 * FINER_SLICES, 3, padding=1))
        if config.step_width:
            self.refiner = Refiner(fine, _ENLARGING, config.step_width)

    def forward(self, lr: Tensor, facts: Tensor, path: Path | None = None) -> Tensor:
        """`lr` is (batch, 1, X, Y, z) with margin, and `facts` (batch, facts)."""
        height, width = (side - 2 * MARGIN for side in lr.shape[2:4])
        padding = (0, 0, 0, -width % 4, 0, -height % 4)
        lr, code = F.pad(lr, padding, "replicate"), self.code(facts)

        def through(blocks: nn.ModuleList, x: Tensor) -> Tensor:
            for block in blocks:
                x = block(x, code)
            return x

        x = self.stem(lr * _GAIN).contiguous(memory_format=torch.channels_last_3d)
        x = through(self.before, x)
        x = x + channels_to_space(self.up(through(self.coarse, self.down(x))), _HALVING)
        x = through(self.after, x) / _GAIN
        output = channels_to_space(self.head(x), _ENLARGING)
        if path:
            is_free = F.max_pool3d(F.pad(path.is_free, padding), _HALVING)
            output = self.refiner(x, output, path.steps, is_free)
        return output[:, :, :height, :width]
