"""LPIPS (Zhang et al. 2018) on AlexNet, as a metric and as a loss."""

import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.metrics.lpips_weights import CONVOLUTIONS, require_weights

SMALLEST_SIDE = 31  # what the strides and pools need to leave one pixel


class Lpips(nn.Module):
    """Distances between two batches of (batch, 1, H, W) images on [-1, 1]."""

    shift: Tensor
    scale: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.convs = nn.ModuleList(nn.Conv2d(*layer) for layer in CONVOLUTIONS)
        self.importance = nn.ParameterList(torch.empty(layer[1]) for layer in CONVOLUTIONS)
        self.load_state_dict(load_file(require_weights()))
        self.register_buffer("shift", torch.tensor([-0.030, -0.088, -0.188]).view(1, 3, 1, 1))
        self.register_buffer("scale", torch.tensor([0.458, 0.448, 0.450]).view(1, 3, 1, 1))
        self.requires_grad_(False)

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        return self.distance(self.features(first), self.features(second))

    def features(self, images: Tensor) -> list[Tensor]:
        more_rows, more_columns = (max(0, SMALLEST_SIDE - side) for side in images.shape[2:])
        images = F.pad(images, (0, more_columns, 0, more_rows), value=-1)
        x = ((images - self.shift) / self.scale).contiguous(memory_format=torch.channels_last)
        features = []
        for depth, conv in enumerate(self.convs):
            x = F.relu(conv(F.max_pool2d(x, 3, 2) if depth in (1, 2) else x))
            exact = x.float()
            # The epsilon is inside the root so that blank images have a finite gradient.
            features.append(exact * torch.rsqrt(exact.square().sum(1, keepdim=True) + 1e-10))
        return features

    def distance(self, first: list[Tensor], second: list[Tensor]) -> Tensor:
        layers = [
            ((a - b).square().mean((2, 3)) * importance).sum(1)
            for a, b, importance in zip(first, second, self.importance, strict=True)
        ]
        return torch.stack(layers).sum(0)
