"""Group normalisation as one multiply-add over channels-last images.

On a CPU, the backward pass of torch's own works on one group's few channels at a time. Here the
statistics, the gain and any modulation fold into two numbers for each sample and channel, and only
the input is kept for the backward pass. That takes many small operations, for whose launches a GPU
would wait. So unless a compiler fuses them, a GPU uses torch's kernel.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F


def _channel_sums(rows: Tensor, channels: int) -> Tensor:
    return rows.sum(1).float().unflatten(1, (-1, channels)).sum(1)


def _spread(values: Tensor, rows: Tensor) -> Tensor:
    """(batch, channels) values, to broadcast over `rows`."""
    return values.to(rows.dtype)[:, None].repeat(1, 1, rows.shape[2] // values.shape[1])


def _for_gradients(rows: Tensor) -> Tensor:
    """bfloat16 has the range for sums of gradients; float16 does not."""
    return rows.float() if rows.dtype == torch.float16 else rows


class _Moments(torch.autograd.Function):
    """`exact` is `rows` in float32, here and below."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, exact: Tensor, channels: int) -> Tensor:
        ctx.save_for_backward(rows)
        return torch.stack([_channel_sums(exact, channels), _channel_sums(exact * exact, channels)])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        rows, (of_sums, of_squares) = _for_gradients(ctx.saved_tensors[0]), gradients[0].unbind()
        return (
            torch.addcmul(_spread(of_sums, rows), rows, _spread(2 * of_squares, rows)),
            None,
            None,
        )


class _MultiplyAdd(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, exact: Tensor, gain: Tensor, offset: Tensor) -> Tensor:
        ctx.save_for_backward(rows, gain)
        return torch.addcmul(_spread(offset, exact), exact, _spread(gain, exact)).to(rows.dtype)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, Tensor, Tensor]:
        (rows, gain), gradient = ctx.saved_tensors, _for_gradients(gradients[0])
        sums = [_channel_sums(each, gain.shape[1]) for each in (gradient * rows, gradient)]
        return gradient * _spread(gain, gradient), None, sums[0], sums[1]


class GroupNorm(nn.GroupNorm):
    def forward(self, x: Tensor, modulation: Tensor | None = None) -> Tensor:
        """`modulation`, (batch, 2·channels), holds scales then shifts: y·(1 + scale) + shift."""
        if x.is_cuda and not torch.compiler.is_compiling():
            return self._in_few_kernels(x, modulation)
        batch, channels, height, width = x.shape
        # Whole rows at a time, so that few channels vectorise too. A compiler needs no such help.
        span = 1 if torch.compiler.is_compiling() else width
        rows = x.permute(0, 2, 3, 1).reshape(batch, -1, span * channels)
        exact = rows.detach().float()
        sums = _Moments.apply(rows, exact, channels).view(2, batch, self.num_groups, -1)
        mean, square = (sums.mean(3, keepdim=True) / (height * width)).expand_as(sums).flatten(2)
        gain = ((square - mean * mean).clamp(min=0) + self.eps).rsqrt()
        offset = -mean * gain
        if self.affine:
            gain, offset = gain * self.weight, offset * self.weight + self.bias
        if modulation is not None:
            scale, shift = modulation.float().chunk(2, dim=1)
            gain, offset = gain * (1 + scale), offset * (1 + scale) + shift
        result = _MultiplyAdd.apply(rows, exact, gain, offset)
        return result.view(batch, height, width, channels).permute(0, 3, 1, 2)

    def _in_few_kernels(self, x: Tensor, modulation: Tensor | None) -> Tensor:
        # Autocast would widen every image to float32. The kernel sums in float32 as it is.
        with torch.autocast("cuda", enabled=False):
            gain = self.weight.to(x.dtype) if self.affine else None
            offset = self.bias.to(x.dtype) if self.affine else None
            y = F.group_norm(x, self.num_groups, gain, offset, self.eps)
            y = y.contiguous(memory_format=torch.channels_last)
            if modulation is None:
                return y
            scale, shift = modulation.to(x.dtype)[:, :, None, None].chunk(2, dim=1)
            return torch.addcmul(shift, y, 1 + scale)
