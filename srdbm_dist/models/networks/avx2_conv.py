"""A 3×3 convolution that trains faster in float32 on processors without AVX-512.

There, oneDNN computes the weight gradient of large channels-last images at a quarter of the speed
of the forward pass. In the default memory layout it is over twice as fast, even with the copies.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

_MIN_PIXELS = 32 * 32  # smaller images gain nothing


def _gains_from_copy(x: Tensor) -> bool:
    """Return whether a convolution of `x` needs a weight gradient that is slow in channels-last."""
    return (
        not torch.compiler.is_compiling()
        and x.is_cpu
        and torch.is_grad_enabled()
        and not torch.is_autocast_enabled("cpu")
        and x.shape[2] * x.shape[3] >= _MIN_PIXELS
        and torch.backends.cpu.get_cpu_capability() == "AVX2"
    )


class _Convolution(torch.autograd.Function):
    """An autograd function for a padded 3×3 convolution, with the faster weight gradient."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        """Convolve (batch, inputs, H, W) to (batch, outputs, H, W)."""
        ctx.save_for_backward(x, weight)
        return F.conv2d(x, weight, bias, padding=1)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor, Tensor | None]:
        """Return the gradients of the images, the weight and the bias."""
        (x, weight), gradient = ctx.saved_tensors, gradients[0]

        def differentiate(tensors: tuple[Tensor, ...], wanted: list[bool]) -> Any:
            options = [len(weight)], [1, 1], [1, 1], [1, 1], False, [0, 0], 1
            return torch.ops.aten.convolution_backward(*tensors, *options, wanted)

        needs_x, _, needs_bias = ctx.needs_input_grad
        of_x = differentiate((gradient, x, weight), [True, False, False])[0] if needs_x else None
        copies = gradient.contiguous(), x.contiguous(), weight.contiguous()
        _, of_weight, of_bias = differentiate(copies, [False, True, needs_bias])
        return of_x, of_weight, of_bias if needs_bias else None


class Avx2Conv(nn.Conv2d):
    """A 3×3 convolution with one pixel of zero padding, and a faster backward pass under AVX2."""

    def __init__(self, inputs: int, outputs: int, *, bias: bool = True) -> None:
        super().__init__(inputs, outputs, 3, padding=1, bias=bias)

    def forward(self, x: Tensor) -> Tensor:
        """Convolve (batch, inputs, H, W) to (batch, outputs, H, W)."""
        if _gains_from_copy(x):
            return _Convolution.apply(x, self.weight, self.bias)
        return super().forward(x)
