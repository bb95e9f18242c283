"""A SwinIR network for 3D super-resolution, which takes neighbouring LR slices as its channels."""

import math
from collections.abc import Sequence

from torch import Tensor

from srdbm_dist.config.method_specs.baselines import SWIN_WINDOW
from srdbm_dist.config.method_specs.main_models import MARGIN
from srdbm_dist.config.sections import NetworkConfig
from srdbm_dist.models.baselines.networks.residual_groups import ResidualGroups
from srdbm_dist.models.baselines.networks.swin import SwinBlock
from srdbm_dist.models.networks.layers import channels_to_space, zero_parameters


class SlabSwin(ResidualGroups):
    """A 2D SwinIR on the LR pixels that predicts corrections for all HR voxels in each LR voxel.

    Each LR slice of a slab (a 3D patch) is processed separately, with the `MARGIN` slices on either
    side as further input channels.
    """

    def __init__(self, config: NetworkConfig, factor: Sequence[int]) -> None:
        super().__init__(
            config,
            lambda number: SwinBlock(config.width, config.heads, number),
            is_residual=True,
            multiple=SWIN_WINDOW,
            channels=(2 * MARGIN + 1, math.prod(factor)),
        )
        self.factor = factor
        zero_parameters(self.head)

    def forward(self, lr: Tensor, branch_scales: Tensor | None = None) -> Tensor:
        """Predict the correction on the HR grid for a batch of LR slabs.

        Args:
            lr: LR slabs of shape (batch, 1, x, y, z), including a margin of `MARGIN` voxels on
                every side.
            branch_scales: Stochastic depth's multipliers, (batch, blocks, 2), or None.

        Returns:
            A tensor of shape (batch, 1, X, Y, Z), which covers the LR voxels inside the margin.
        """
        stacks = lr[:, 0, MARGIN:-MARGIN, MARGIN:-MARGIN].unfold(3, 2 * MARGIN + 1, 1)
        slices = stacks.shape[3]
        branch_scales = (
            None if branch_scales is None else branch_scales.repeat_interleave(slices, dim=0)
        )
        output = self.without_input(stacks.permute(0, 3, 4, 1, 2).flatten(0, 1), branch_scales)
        return channels_to_space(output.unflatten(0, (-1, slices)).movedim(1, 4), self.factor)
