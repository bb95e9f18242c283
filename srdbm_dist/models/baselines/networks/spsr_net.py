"""The generator network of SPSR (Ma et al. 2020), without its upsampling layers.

The network works on images in [0, 1] that are already enlarged to the HR grid.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.config.sections import NetworkConfig
from srdbm_dist.models.networks.layers import RepeatedBlock, channels_last, conv3x3, leaky_relu

_RESIDUAL_SCALE = 0.2
_GRADIENT_STAGES = 4


def gradient_map(images: Tensor) -> Tensor:
    """Return the gradient magnitude of images (batch, channels, H, W), keeping their shape.

    The gradients are differences between a pixel's two neighbours, with zeros beyond the edges.
    """
    padded = F.pad(images, (1, 1, 1, 1))
    down = padded[:, :, 2:, 1:-1] - padded[:, :, :-2, 1:-1]
    across = padded[:, :, 1:-1, 2:] - padded[:, :, 1:-1, :-2]
    return (down.square() + across.square() + 1e-6).sqrt()


class _DenseBlock(nn.Module):
    """A residual dense block, in which each convolution sees the outputs of all earlier ones."""

    def __init__(self, width: int, growth: int) -> None:
        super().__init__()
        self.growing = nn.ModuleList(conv3x3(width + n * growth, growth) for n in range(4))
        self.last = conv3x3(width + 4 * growth, width)

    def forward(self, x: Tensor) -> Tensor:
        """Apply the dense block to features (batch, width, H, W), keeping their shape."""
        features = x
        for layer in self.growing:
            features = torch.cat([features, F.leaky_relu(layer(features), 0.2)], dim=1)
        return x + _RESIDUAL_SCALE * self.last(features)


class _Rrdb(RepeatedBlock):
    """A residual-in-residual dense block (RRDB): three dense blocks inside a skip connection."""

    def __init__(self, width: int, growth: int) -> None:
        super().__init__()
        self.dense = nn.Sequential(*(_DenseBlock(width, growth) for _ in range(3)))

    def forward(self, x: Tensor) -> Tensor:
        """Apply the RRDB to features (batch, width, H, W), keeping their shape."""
        return x + _RESIDUAL_SCALE * self.dense(x)


class SpsrGenerator(nn.Module):
    """SPSR's generator, with one branch for the image and one for its gradient map.

    The gradient branch reads features from the image branch's trunk at regular intervals. The
    features of both branches are fused to give the image.
    """

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        width, growth = config.width, max(1, config.width // 2)

        def merge() -> nn.Module:
            return nn.Sequential(_Rrdb(2 * width, growth), conv3x3(2 * width, width))

        def finish(outputs: int) -> nn.Module:
            return nn.Sequential(conv3x3(width, width), leaky_relu(), conv3x3(width, outputs))

        stages = min(_GRADIENT_STAGES, config.blocks)
        self.tap_every = config.blocks // stages
        self.stem, self.gradient_stem = conv3x3(1, width), conv3x3(1, width)
        self.trunk = nn.ModuleList(_Rrdb(width, growth) for _ in range(config.blocks))
        self.stages = nn.ModuleList(merge() for _ in range(stages))
        self.after_trunk, self.after_stages = conv3x3(width, width), conv3x3(width, width)
        self.image_end, self.gradient_end = finish(width), finish(width)
        self.gradient_head = nn.Conv2d(width, 1, 1)
        self.fusion, self.head = merge(), finish(1)
        # The authors scale down every layer's initial weights, and then load a pretrained trunk.
        # Without that trunk, no signal would pass, so only the dense blocks are scaled down here.
        # A newly initialised RRDB multiplies its input by 1.2, and the layers that read the trunk
        # compensate for that growth.
        depths = {f"stages.{n}.1": (n + 1) * self.tap_every for n in range(stages)}
        depths["after_trunk"] = config.blocks
        for name, layer in self.named_modules():
            if isinstance(layer, nn.Conv2d):
                compensation = (1 + _RESIDUAL_SCALE) ** (1 - depths.get(name, 1))
                gain = 0.1 * 2**0.5 if ".dense." in name else compensation
                nn.init.normal_(layer.weight, std=gain * layer.weight[0].numel() ** -0.5)
                nn.init.zeros_(layer.get_parameter("bias"))

    def forward(self, image: Tensor) -> Tensor:
        """Predict the HR image and its gradient map from enlarged LR slices (batch, 1, H, W).

        The result is (batch, 2, H, W): the image, then the gradient branch's gradient map.
        """
        x = first = channels_last(self.stem(image))
        g = first_g = channels_last(self.gradient_stem(gradient_map(image)))
        for blocks_done, block in enumerate(self.trunk, 1):
            x = block(x)
            stage, rest = divmod(blocks_done, self.tap_every)
            if not rest and stage <= len(self.stages):
                g = self.stages[stage - 1](torch.cat([g, x], dim=1))
        x = self.image_end(first + self.after_trunk(x))
        g = self.gradient_end(first_g + self.after_stages(g))
        fused = self.fusion(torch.cat([g, x], dim=1))
        return torch.cat([self.head(fused), self.gradient_head(g)], dim=1)
