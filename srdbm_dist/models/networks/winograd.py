"""3 × 3 × 3 convolutions with half the multiplications, for prediction on a CPU in float32.

This is F(4, 3) of Lavin and Gray (2016) along the first axis: six 2D convolutions give four planes,
where the plain way takes twelve. bfloat16 has too few digits for it.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

_LEAST_CHANNELS = 32  # with fewer, mixing the planes costs what it saves
_POINTS = (0, 2 / 3, -2 / 3, 3 / 2, -3 / 2)  # and infinity. These round less than ±1 and ±2


def _evaluating(terms: int) -> Tensor:
    """From a polynomial's coefficients to its values at the points."""
    powers = torch.tensor(_POINTS, dtype=torch.float64)[:, None] ** torch.arange(terms)
    return torch.cat([powers, torch.eye(terms, dtype=torch.float64)[-1:]])


def suits(layer: nn.Module) -> bool:
    return (
        type(layer) is nn.Conv3d
        and (layer.kernel_size, layer.padding, layer.stride) == ((3,) * 3, (1,) * 3, (1,) * 3)
        and (layer.groups, layer.dilation, layer.padding_mode) == (1, (1,) * 3, "zeros")
        and min(layer.in_channels, layer.out_channels) >= _LEAST_CHANNELS
        and (layer.weight.dtype, layer.weight.device.type) == (torch.float32, "cpu")
    )


class WinogradConv:
    """Stands in for the forward pass of a layer whose weights no longer change."""

    def __init__(self, layer: nn.Conv3d) -> None:
        self._mixing = torch.linalg.inv(_evaluating(6)).T.float()
        self._unmixing = _evaluating(4).T.float()
        kernels = torch.einsum("kt,oityz->koiyz", _evaluating(3), layer.weight.detach().double())
        self._kernels = [k.float().contiguous(memory_format=torch.channels_last) for k in kernels]
        self._bias = 0 if layer.bias is None else layer.bias.detach()

    def __call__(self, x: Tensor) -> Tensor:
        volumes = x.permute(0, 2, 3, 4, 1).contiguous()
        result = x.new_empty((*volumes.shape[:4], len(self._kernels[0])))
        for planes, filled in zip(volumes, result, strict=True):
            for start in range(0, len(planes), 4):
                self._fill(filled[start : start + 4], planes, start)
        return result.permute(0, 4, 1, 2, 3)

    def _fill(self, wanted: Tensor, planes: Tensor, start: int) -> None:
        seen = planes[max(0, start - 1) : start + 5]
        mixing = self._mixing[:, int(start == 0) :][:, : len(seen)]  # padding adds nothing
        mixed = torch.tensordot(mixing, seen, 1).permute(0, 3, 1, 2).split(1)
        parts = [
            F.conv2d(image.contiguous(memory_format=torch.channels_last), kernel, padding=1)
            for image, kernel in zip(mixed, self._kernels, strict=True)
        ]
        stacked = torch.cat([part.permute(0, 2, 3, 1) for part in parts])
        torch.mm(self._unmixing[: len(wanted)], stacked.flatten(1), out=wanted.flatten(1))
        wanted += self._bias
