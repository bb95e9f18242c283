"""Group normalisation as one multiply-add over channels-last images.

torch's own copies such images to another layout on CUDA, and on a CPU its backward pass works on
one group's few channels at a time. Here the statistics, the gain and any modulation fold into two
numbers for each sample and channel.
"""

import torch
from torch import Tensor, nn


class GroupNorm(nn.GroupNorm):
    def forward(self, x: Tensor, modulation: Tensor | None = None) -> Tensor:
        """`modulation`, (batch, 2·channels), holds scales then shifts: y·(1 + scale) + shift."""
        batch, channels, height, width = x.shape
        # Whole rows at a time, so that narrow images vectorise too.
        rows = x.permute(0, 2, 3, 1).reshape(batch, height, width * channels).float()
        size = channels // self.num_groups

        def group_means(values: Tensor) -> Tensor:
            sums = values.sum(1).view(batch, width, channels).sum(1)
            means = sums.view(batch, -1, size).mean(2, keepdim=True) / (height * width)
            return means.expand(-1, -1, size).flatten(1)

        mean = group_means(rows)
        gain = ((group_means(rows * rows) - mean * mean).clamp(min=0) + self.eps).rsqrt()
        offset = -mean * gain
        if self.affine:
            gain, offset = gain * self.weight, offset * self.weight + self.bias
        if modulation is not None:
            scale, shift = modulation.float().chunk(2, dim=1)
            gain, offset = gain * (1 + scale), offset * (1 + scale) + shift
        gain, offset = (each[:, None].repeat(1, 1, width) for each in (gain, offset))
        result = torch.addcmul(offset, rows, gain).to(x.dtype)
        return result.view(batch, height, width, channels).permute(0, 3, 1, 2)
