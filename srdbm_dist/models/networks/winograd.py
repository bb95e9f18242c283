"""Winograd's algorithm for 3×3×3 convolutions, which speeds them up in float32 on a CPU.

This is F(4, 3) of Lavin and Gray (2016) along the first spatial axis. Six 2D convolutions give four
output planes, where direct convolution takes twelve, so the multiplications are halved. bfloat16
has too few digits for the algorithm.
"""

from functools import cache

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

_MIN_CHANNELS = 32  # with fewer, transforming the planes costs as much as it saves
# Crops of these lengths train faster. The transforms' cost grows with the square of the length.
_PLANES_IN_TRAINING = range(8, 65)
# The interpolation points, besides infinity. They give less rounding error than ±1 and ±2.
_POINTS = (0, 2 / 3, -2 / 3, 3 / 2, -3 / 2)


def _evaluation_matrix(terms: int) -> Tensor:
    """Return the matrix that maps a polynomial's coefficients to its values at the six points.

    The last row is the point at infinity, which selects the leading coefficient.
    """
    powers = torch.tensor(_POINTS, dtype=torch.float64)[:, None] ** torch.arange(terms)
    return torch.cat([powers, torch.eye(terms, dtype=torch.float64)[-1:]])


def suits_winograd(layer: nn.Module) -> bool:
    """Return whether a layer can be replaced by `WinogradConv`, and is wide enough to gain.

    The layer must be a plain, zero-padded 3×3×3 convolution of stride 1, in float32 on the CPU.
    """
    return (
        isinstance(layer, nn.Conv3d)
        and type(layer) in (nn.Conv3d, TrainableWinogradConv)
        and (layer.kernel_size, layer.padding, layer.stride) == ((3,) * 3, (1,) * 3, (1,) * 3)
        and (layer.groups, layer.dilation, layer.padding_mode) == (1, (1,) * 3, "zeros")
        and min(layer.in_channels, layer.out_channels) >= _MIN_CHANNELS
        and (layer.weight.dtype, layer.weight.device.type) == (torch.float32, "cpu")
    )


class WinogradConv:
    """A faster replacement for the `forward` of a 3×3×3 convolution with fixed weights.

    The weights are transformed once, on construction, so later changes to the layer are not seen.
    """

    def __init__(self, layer: nn.Conv3d) -> None:
        self._input_transform = torch.linalg.inv(_evaluation_matrix(6)).T.float()
        self._output_transform = _evaluation_matrix(4).T.float()
        kernels = torch.einsum(
            "kt,oityz->koiyz", _evaluation_matrix(3), layer.weight.detach().double()
        )
        self._kernels = [k.float().contiguous(memory_format=torch.channels_last) for k in kernels]
        self._bias = 0 if layer.bias is None else layer.bias.detach()

    def __call__(self, x: Tensor) -> Tensor:
        """Convolve (batch, in_channels, x, y, z) to (batch, out_channels, x, y, z)."""
        volumes = x.permute(0, 2, 3, 4, 1).contiguous()
        result = x.new_empty((*volumes.shape[:4], len(self._kernels[0])))
        for planes, output_planes in zip(volumes, result, strict=True):
            for start in range(0, len(planes), 4):
                self._compute_planes(output_planes[start : start + 4], planes, start)
        return result.permute(0, 4, 1, 2, 3)

    def _compute_planes(self, out: Tensor, planes: Tensor, start: int) -> None:
        """Compute up to four output planes, from plane `start` on, and write them into `out`.

        Args:
            out: The output planes, of shape (at most 4, y, z, out_channels).
            planes: One whole input volume, of shape (x, y, z, in_channels).
            start: The index of the first output plane.
        """
        inputs = planes[max(0, start - 1) : start + 5]
        # Planes of zero padding add nothing, so their columns of the transform are dropped.
        first_column = 1 if start == 0 else 0
        transform = self._input_transform[:, first_column:][:, : len(inputs)]
        transformed = torch.tensordot(transform, inputs, 1).permute(0, 3, 1, 2).split(1)
        parts = [
            F.conv2d(image.contiguous(memory_format=torch.channels_last), kernel, padding=1)
            for image, kernel in zip(transformed, self._kernels, strict=True)
        ]
        stacked = torch.cat([part.permute(0, 2, 3, 1) for part in parts])
        torch.mm(self._output_transform[: len(out)], stacked.flatten(1), out=out.flatten(1))
        out += self._bias


class TrainableWinogradConv(nn.Conv3d):
    """A zero-padded 3×3×3 convolution that trains by Winograd's algorithm in float32 on a CPU.

    Unlike `WinogradConv`, it has gradients, and transforms a whole batch of small crops at once.
    """

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        """Convolve (batch, in_channels, x, y, z) to (batch, out_channels, x, y, z)."""
        gains = (
            torch.is_grad_enabled()
            and (x.device.type, x.dtype) == ("cpu", torch.float32)
            and not (torch.is_autocast_enabled("cpu") or torch.compiler.is_compiling())
            and not is_in_torch_dispatch_mode()  # so that FLOP counts are the same on any device
            and x.shape[2] in _PLANES_IN_TRAINING
            and suits_winograd(self)
        )
        if not gains:
            return super().forward(x)
        assert self.bias is not None
        batch, channels, planes, *sides = x.shape
        to_points, from_points = (
            m.expand(batch, -1, -1) for m in _transforms_of_all_planes(planes)
        )
        kernels = torch.einsum("kt,oityz->koyzi", _evaluation_matrix(3).float(), self.weight)
        points = to_points.bmm(x.permute(0, 2, 3, 4, 1).reshape(batch, planes, -1))
        parts = []
        for images, kernel in zip(points.chunk(6, dim=1), kernels.contiguous(), strict=True):
            stack = images.reshape(-1, *sides, channels).permute(0, 3, 1, 2)
            convolved = F.conv2d(stack, kernel.permute(0, 3, 1, 2), padding=1)
            parts.append(convolved.permute(0, 2, 3, 1).reshape(*images.shape[:2], -1))
        result = from_points.bmm(torch.cat(parts, dim=1)).view(batch, planes, *sides, -1)
        return (result + self.bias).permute(0, 4, 1, 2, 3)


@cache
def _transforms_of_all_planes(planes: int) -> tuple[Tensor, Tensor]:
    """Return the input and output transforms for all groups of four planes, as two matrices.

    Their shapes are (6 * groups, planes) and (planes, 6 * groups), ordered by point, then group.
    """
    groups = -(-planes // 4)
    to_points, from_points = (
        torch.zeros(6, groups, 4 * groups + 2),
        torch.zeros(4 * groups, 6, groups),
    )
    for group, start in enumerate(range(0, planes, 4)):
        to_points[:, group, start : start + 6] = torch.linalg.inv(_evaluation_matrix(6)).T
        from_points[start : start + 4, :, group] = _evaluation_matrix(4).T
    return to_points[:, :, 1 : planes + 1].flatten(0, 1), from_points[:planes].flatten(1)
