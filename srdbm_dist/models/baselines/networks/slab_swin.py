"""SwinIR's form for super-resolution, with neighbouring LR slices as its channels."""

import math
from collections.abc import Sequence

from torch import Tensor

from srdbm_dist.config.method_specs.baselines import WINDOW
from srdbm_dist.config.method_specs.main_models import MARGIN
from srdbm_dist.config.sections import NetworkConfig
from srdbm_dist.models.baselines.networks.residual_groups import ResidualGroups
from srdbm_dist.models.baselines.networks.swin import SwinBlock
from srdbm_dist.models.networks.layers import channels_to_space, zeroed


class SlabSwin(ResidualGroups):
    """It works on the LR pixels, and gives corrections to all the HR voxels within each."""

    def __init__(self, config: NetworkConfig, factor: Sequence[int]) -> None:
        super().__init__(
            config,
            lambda number: SwinBlock(config.width, config.heads, number),
            is_residual=True,
            multiple=WINDOW,
            channels=(2 * MARGIN + 1, math.prod(factor)),
        )
        self.factor = factor
        zeroed(self.head)

    def forward(self, lr: Tensor, kept: Tensor | None = None) -> Tensor:
        """`lr` is (batch, 1, x, y, z) with margin."""
        stacks = lr[:, 0, MARGIN:-MARGIN, MARGIN:-MARGIN].unfold(3, 2 * MARGIN + 1, 1)
        slices = stacks.shape[3]
        kept = None if kept is None else kept.repeat_interleave(slices, dim=0)
        output = self.without_input(stacks.permute(0, 3, 4, 1, 2).flatten(0, 1), kept)
        return channels_to_space(output.unflatten(0, (-1, slices)).movedim(1, 4), self.factor)
