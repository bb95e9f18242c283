"""The 3D convolutional network that super-resolves slabs (3D patches) by a fixed factor.

The network works first on the LR grid, then at an intermediate resolution, and finally rearranges
channels into HR voxels. It has no normalisation and no attention, so each output voxel depends only
on its neighbourhood, and crops, tiles and whole volumes give the same results.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.config.method_specs.main_models import MARGIN, fine_grid_factor, receptive_radius
from srdbm_dist.config.sections import NetworkConfig
from srdbm_dist.imaging.regions import Region, crop_to_region, grow_region, scale_region
from srdbm_dist.models.networks.layers import (
    DerivedKernelConv,
    Residual3d,
    channels_to_space,
    space_to_channels,
    zero_parameters,
)
from srdbm_dist.models.networks.refiner import Refiner, SamplingSchedule


class DetailConv(DerivedKernelConv, nn.Conv3d):
    """An unpadded 3D convolution that responds more to local detail than to mean brightness.

    Brightness would otherwise swamp the detail and slow down learning.
    """

    def derive(self, weight: Tensor) -> Tensor:
        """Return the kernel: each filter's zero-mean part times 4, plus half its mean."""
        mean = weight.mean((2, 3, 4), keepdim=True)
        return 4 * (weight - mean) + mean / 2

    def forward(self, x: Tensor) -> Tensor:
        """Convolve (batch, in_channels, x, y, z) without padding, which shrinks each side."""
        return F.conv3d(x, self.kernel(), self.bias, self.stride)


class _StateInput(nn.Module):
    """A layer that adds the bridge's state and time to the features on one grid.

    At t = T the state's offset and ψ are both zero, so the layer adds nothing.
    """

    def __init__(self, factor: Sequence[int], width: int) -> None:
        super().__init__()
        self.factor = factor
        self.state = nn.Conv3d(math.prod(factor), width, 1, bias=False)
        self.time = nn.Linear(1, 2 * width, bias=False)
        nn.init.zeros_(self.time.weight)

    def forward(self, x: Tensor, offset: Tensor, psi: Tensor) -> Tensor:
        """Return the features plus a time-modulated projection of the bridge's state.

        Args:
            x: Features of shape (batch, width, x, y, z). The result has the same shape.
            offset: The state minus the endpoint, on the HR grid: (batch, 1, X, Y, Z).
            psi: The coefficient ψ(t), with one element per sample.
        """
        scale, shift = self.time(psi.view(-1, 1).sqrt())[:, :, None, None, None].chunk(2, dim=1)
        return x + self.state(space_to_channels(offset, self.factor)) * (1 + scale) + shift


class SlabNet(nn.Module):
    """A 3D residual network that predicts the correction to an upsampled LR slab.

    Args:
        config: The `network` settings. A `step_width` above 0 adds a refiner.
        factor: The upsampling factor along each axis.
        outputs: The number of output channels.
        takes_state: Whether the network also gets a diffusion bridge's state and time.

    Attributes:
        first: The upsampling factor from the LR grid to the intermediate grid.
        second: The upsampling factor from the intermediate grid to the HR grid.
        reach: The radius of the receptive field after the first convolution, in LR voxels.
    """

    def __init__(
        self, config: NetworkConfig, factor: Sequence[int], outputs: int, takes_state: bool
    ) -> None:
        super().__init__()
        self.first = fine_grid_factor(factor)
        self.reach = receptive_radius(config, factor)
        self.second = [f // first for f, first in zip(factor, self.first, strict=True)]
        self.stem = DetailConv(1, config.width, 2 * MARGIN + 1)
        self.coarse = nn.Sequential(*(Residual3d(config.width) for _ in range(config.blocks)))
        self.enlarge = nn.Conv3d(config.width, config.fine_width * math.prod(self.first), 1)
        self.fine = nn.Sequential(
            *(Residual3d(config.fine_width) for _ in range(config.fine_blocks))
        )
        self.head = nn.Conv3d(config.fine_width, outputs * math.prod(self.second), 3, padding=1)
        zero_parameters(self.head)  # training starts from "no correction"
        if takes_state:
            self.coarse_state = _StateInput(factor, config.width)
            self.fine_state = _StateInput(self.second, config.fine_width)
        if config.step_width:
            self.refiner = Refiner(config.fine_width, self.second, config.step_width)

    def forward(
        self,
        lr: Tensor,
        *state: Tensor,
        region: Region | None = None,
        path: SamplingSchedule | None = None,
    ) -> Tensor:
        """Predict the correction on the HR grid for a batch of LR slabs.

        Args:
            lr: LR slabs of shape (batch, 1, x, y, z), including a margin of `MARGIN` voxels on
                every side.
            *state: For a network built with `takes_state`, two tensors: the bridge's state minus
                the endpoint, (batch, 1, X, Y, Z), and ψ(t) with one element per sample.
            region: The LR voxels to compute the output for, counted from inside the margin. Each
                block then drops the border that can no longer affect them. It cannot be combined
                with `state`. By default, the output covers all voxels inside the margin.
            path: The schedule of the refiner's steps, or None to skip the refiner. Its mask must
                cover the same LR voxels as the output.

        Returns:
            A tensor of shape (batch, outputs, X, Y, Z), where X, Y and Z are the sides of the
            region times the factor. With `path`, the refined correction is one more channel at the
            end.
        """
        x = self.stem(lr).contiguous(memory_format=torch.channels_last_3d)
        x = self.coarse_state(x, *state) if state else x
        for blocks_done, block in enumerate([nn.Identity(), *self.coarse]):
            x = block(x)
            if region:
                context, region = grow_region(region, self.reach - 2 * blocks_done, x.shape[2:])
                x = crop_to_region(x, context).contiguous(memory_format=torch.channels_last_3d)
        x = channels_to_space(self.enlarge(x), self.first)
        x = F.silu(self.fine(self.fine_state(x, *state) if state else x))
        fine_region = scale_region(region, self.first) if region else ()
        output = channels_to_space(crop_to_region(self.head(x), fine_region), self.second)
        if path is None:
            return output
        is_correctable = F.interpolate(path.is_free, scale_factor=tuple(map(float, self.first)))
        return self.refiner(crop_to_region(x, fine_region), output, path.steps, is_correctable)
