"""SPSR's generator (Ma et al. 2020) at scale 1. It works on images in [0, 1]."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.config.sections import NetworkConfig
from srdbm_dist.models.networks.layers import Block, channels_last, conv, leaky_relu

_RESIDUAL_SCALE = 0.2
_GRADIENT_STAGES = 4


def gradient_map(images: Tensor) -> Tensor:
    padded = F.pad(images, (1, 1, 1, 1))
    down = padded[:, :, 2:, 1:-1] - padded[:, :, :-2, 1:-1]
    across = padded[:, :, 1:-1, 2:] - padded[:, :, 1:-1, :-2]
    return (down.square() + across.square() + 1e-6).sqrt()


class _DenseBlock(nn.Module):
    def __init__(self, width: int, growth: int) -> None:
        super().__init__()
        self.growing = nn.ModuleList(conv(width + n * growth, growth) for n in range(4))
        self.last = conv(width + 4 * growth, width)

    def forward(self, x: Tensor) -> Tensor:
        features = x
        for layer in self.growing:
            features = torch.cat([features, F.leaky_relu(layer(features), 0.2)], dim=1)
        return x + _RESIDUAL_SCALE * self.last(features)


class _Rrdb(Block):
    def __init__(self, width: int, growth: int) -> None:
        super().__init__()
        self.dense = nn.Sequential(*(_DenseBlock(width, growth) for _ in range(3)))

    def forward(self, x: Tensor) -> Tensor:
        return x + _RESIDUAL_SCALE * self.dense(x)


class SpsrGenerator(nn.Module):
    """Gives two channels: the image, and its gradient map as the gradient path predicts it."""

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        width, growth = config.width, max(1, config.width // 2)

        def merge() -> nn.Module:
            return nn.Sequential(_Rrdb(2 * width, growth), conv(2 * width, width))

        def finish(outputs: int) -> nn.Module:
            return nn.Sequential(conv(width, width), leaky_relu(), conv(width, outputs))

        stages = min(_GRADIENT_STAGES, config.blocks)
        self.tap_every = config.blocks // stages
        self.stem, self.gradient_stem = conv(1, width), conv(1, width)
        self.trunk = nn.ModuleList(_Rrdb(width, growth) for _ in range(config.blocks))
        self.stages = nn.ModuleList(merge() for _ in range(stages))
        self.after_trunk, self.after_stages = conv(width, width), conv(width, width)
        self.image_end, self.gradient_end = finish(width), finish(width)
        self.gradient_head = nn.Conv2d(width, 1, 1)
        self.fusion, self.head = merge(), finish(1)
        # The authors shrink every layer, then load a trained trunk. Without one, so many small
        # layers in a row let no signal through.
        # A fresh RRDB multiplies by 1.2, which the layers that read the trunk undo.
        depths = {f"stages.{n}.1": (n + 1) * self.tap_every for n in range(stages)}
        depths["after_trunk"] = config.blocks
        for name, layer in self.named_modules():
            if isinstance(layer, nn.Conv2d):
                undone = (1 + _RESIDUAL_SCALE) ** (1 - depths.get(name, 1))
                gain = 0.1 * 2**0.5 if ".dense." in name else undone
                nn.init.normal_(layer.weight, std=gain * layer.weight[0].numel() ** -0.5)
                nn.init.zeros_(layer.get_parameter("bias"))

    def forward(self, image: Tensor) -> Tensor:
        x = first = channels_last(self.stem(image))
        g = first_g = channels_last(self.gradient_stem(gradient_map(image)))
        for done, block in enumerate(self.trunk, 1):
            x = block(x)
            stage, rest = divmod(done, self.tap_every)
            if not rest and stage <= len(self.stages):
                g = self.stages[stage - 1](torch.cat([g, x], dim=1))
        x = self.image_end(first + self.after_trunk(x))
        g = self.gradient_end(first_g + self.after_stages(g))
        fused = self.fusion(torch.cat([g, x], dim=1))
        return torch.cat([self.head(fused), self.gradient_head(g)], dim=1)
