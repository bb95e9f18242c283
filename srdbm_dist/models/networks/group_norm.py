"""A faster group normalisation for channels-last 2D images, computed as one multiply-add.

On a CPU, the backward pass of torch's group normalisation works on only one group's few channels at
a time. Here the statistics, the gain and any modulation are folded into two numbers per sample and
channel, and only the input is kept for the backward pass. That takes many small operations, and a
GPU would wait for their launches. So a GPU uses torch's kernel, unless `torch.compile` fuses the
operations.

In this module, `rows` is an image batch reshaped to (batch, rows, pixels per row * channels), and
`rows_float32` is a detached float32 version of it.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F


def _channel_sums(rows: Tensor, channels: int) -> Tensor:
    """Sum images in row form over their pixels, giving float32 of shape (batch, channels)."""
    return rows.sum(1).float().unflatten(1, (-1, channels)).sum(1)


def _broadcast_over_rows(values: Tensor, rows: Tensor) -> Tensor:
    """Repeat values of shape (batch, channels) so that they broadcast over `rows`."""
    return values.to(rows.dtype)[:, None].repeat(1, 1, rows.shape[2] // values.shape[1])


def _widen_float16(rows: Tensor) -> Tensor:
    """Convert float16 to float32, and return a tensor of any other dtype unchanged.

    Sums of gradients can overflow float16, whereas bfloat16 has enough range.
    """
    return rows.float() if rows.dtype == torch.float16 else rows


class _Moments(torch.autograd.Function):
    """An autograd function for each channel's sum and sum of squares over the pixels."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, rows_float32: Tensor, channels: int) -> Tensor:
        """Return the sums and the sums of squares, stacked to shape (2, batch, channels)."""
        ctx.save_for_backward(rows)
        return torch.stack(
            [
                _channel_sums(rows_float32, channels),
                _channel_sums(rows_float32 * rows_float32, channels),
            ]
        )

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        """Return the gradient of `rows` from the gradients of the sums and the sums of squares."""
        rows, (of_sums, of_squares) = _widen_float16(ctx.saved_tensors[0]), gradients[0].unbind()
        return (
            torch.addcmul(
                _broadcast_over_rows(of_sums, rows),
                rows,
                _broadcast_over_rows(2 * of_squares, rows),
            ),
            None,
            None,
        )


class _MultiplyAdd(torch.autograd.Function):
    """An autograd function for `rows * gain + offset` that computes its result in float32."""

    @staticmethod
    def forward(
        ctx: Any, rows: Tensor, rows_float32: Tensor, gain: Tensor, offset: Tensor
    ) -> Tensor:
        """Apply a gain and an offset, both (batch, channels), keeping the shape of `rows`."""
        ctx.save_for_backward(rows, gain)
        return torch.addcmul(
            _broadcast_over_rows(offset, rows_float32),
            rows_float32,
            _broadcast_over_rows(gain, rows_float32),
        ).to(rows.dtype)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, Tensor, Tensor]:
        """Return the gradients of `rows`, `gain` and `offset`."""
        (rows, gain), gradient = ctx.saved_tensors, _widen_float16(gradients[0])
        sums = [_channel_sums(values, gain.shape[1]) for values in (gradient * rows, gradient)]
        return gradient * _broadcast_over_rows(gain, gradient), None, sums[0], sums[1]


class GroupNorm(nn.GroupNorm):
    """A faster `nn.GroupNorm` for channels-last 2D images, with an optional scale and shift."""

    def forward(self, x: Tensor, modulation: Tensor | None = None) -> Tensor:
        """Normalise each group of channels per sample, then apply the optional modulation.

        Args:
            x: Features of shape (batch, channels, H, W).
            modulation: Scales followed by shifts, of shape (batch, 2 * channels). The normalised
                features y become y * (1 + scale) + shift.

        Returns:
            Channels-last features with the shape of `x`.
        """
        if x.is_cuda and not torch.compiler.is_compiling():
            return self._forward_with_torch_kernel(x, modulation)
        batch, channels, height, width = x.shape
        # Working on whole image rows vectorises well even with few channels. Compiled code
        # vectorises without that help.
        span = 1 if torch.compiler.is_compiling() else width
        rows = x.permute(0, 2, 3, 1).reshape(batch, -1, span * channels)
        rows_float32 = rows.detach().float()
        sums = _Moments.apply(rows, rows_float32, channels).view(2, batch, self.num_groups, -1)
        mean, mean_square = (
            (sums.mean(3, keepdim=True) / (height * width)).expand_as(sums).flatten(2)
        )
        gain = ((mean_square - mean * mean).clamp(min=0) + self.eps).rsqrt()
        offset = -mean * gain
        if self.affine:
            gain, offset = gain * self.weight, offset * self.weight + self.bias
        if modulation is not None:
            scale, shift = modulation.float().chunk(2, dim=1)
            gain, offset = gain * (1 + scale), offset * (1 + scale) + shift
        result = _MultiplyAdd.apply(rows, rows_float32, gain, offset)
        return result.view(batch, height, width, channels).permute(0, 3, 1, 2)

    def _forward_with_torch_kernel(self, x: Tensor, modulation: Tensor | None) -> Tensor:
        """Compute the same result as `forward` with torch's own CUDA kernel."""
        # Autocast would widen every image to float32. The kernel sums in float32 anyway.
        with torch.autocast("cuda", enabled=False):
            gain = self.weight.to(x.dtype) if self.affine else None
            offset = self.bias.to(x.dtype) if self.affine else None
            y = F.group_norm(x, self.num_groups, gain, offset, self.eps)
            y = y.contiguous(memory_format=torch.channels_last)
            if modulation is None:
                return y
            scale, shift = modulation.to(x.dtype)[:, :, None, None].chunk(2, dim=1)
            return torch.addcmul(shift, y, 1 + scale)
