"""The LPIPS perceptual distance (Zhang et al. 2018) on AlexNet, as a metric and a training loss."""

from collections.abc import Sequence

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.metrics.lpips_weights import CONVOLUTIONS, require_weights

MIN_SIDE = 31  # the smallest image of which AlexNet's strides and pooling leave a pixel
_CHANNEL_SHIFTS_AND_SCALES = ((-0.030, 0.458), (-0.088, 0.448), (-0.188, 0.450))


def as_imagenet_input(images: Tensor, smallest_side: int) -> Tensor:
    """Convert greyscale images to the standardised three channels that ImageNet networks expect.

    Args:
        images: A (batch, 1, H, W) tensor on [-1, 1].
        smallest_side: The height and width up to which smaller images are padded with black.

    Returns:
        A (batch, 3, H, W) tensor, after padding, in channels-last memory order.
    """
    more_rows, more_columns = (max(0, smallest_side - side) for side in images.shape[2:])
    images = F.pad(images, (0, more_columns, 0, more_rows), value=-1)
    channels = [(images[:, 0] - shift) / scale for shift, scale in _CHANNEL_SHIFTS_AND_SCALES]
    return torch.stack(channels, dim=-1).permute(0, 3, 1, 2)


class Lpips(nn.Module):
    """The frozen LPIPS network, which measures the perceptual distance between greyscale images.

    The pretrained weights are read from the cache, and a `UserError` is raised if they are missing.
    """

    def __init__(self) -> None:
        super().__init__()
        self.convs = nn.ModuleList(nn.Conv2d(*layer) for layer in CONVOLUTIONS)
        self.importance = nn.ParameterList(torch.empty(layer[1]) for layer in CONVOLUTIONS)
        self.load_state_dict(load_file(require_weights()))
        self.requires_grad_(False)

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the LPIPS distance of each pair in two (batch, 1, H, W) tensors on [-1, 1]."""
        return self.distance(self.features(first), self.features(second))

    def features(self, images: Tensor) -> list[Tensor]:
        """Return AlexNet's five feature maps of a batch, normalised to unit length over channels.

        Args:
            images: A (batch, 1, H, W) tensor on [-1, 1].
        """
        x, features = as_imagenet_input(images, MIN_SIDE), []
        for depth, conv in enumerate(self.convs):
            x = F.relu(conv(F.max_pool2d(x, 3, 2) if depth in (1, 2) else x))
            exact = x.float()
            # The epsilon is inside the root so that blank images have a finite gradient.
            features.append(exact * torch.rsqrt(exact.square().sum(1, keepdim=True) + 1e-10))
        return features

    def distance(self, first: list[Tensor], second: list[Tensor]) -> Tensor:
        """Return the LPIPS distance of each image pair, given both batches' feature maps.

        A batch of one image is broadcast against the other batch.
        """
        layers = [
            ((a - b).square().mean((2, 3)) * importance).sum(1)
            for a, b, importance in zip(first, second, self.importance, strict=True)
        ]
        return torch.stack(layers).sum(0)

    @torch.inference_mode()
    def score_slices(self, truth: np.ndarray, results: Sequence[np.ndarray]) -> list[float]:
        """Return the LPIPS distance of each restored slice from the true slice, in one batch.

        Args:
            truth: An (H, W) slice on [0, 1].
            results: Slices of the same shape and range.
        """
        images = torch.as_tensor(2 * np.stack([truth, *results])[:, None] - 1)
        features = self.features(images.to(self.importance[0].device, torch.float32))
        return self.distance([f[:1] for f in features], [f[1:] for f in features]).tolist()
