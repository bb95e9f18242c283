"""The generator networks of Pix2pix (Isola et al. 2017) and CycleGAN (Zhu et al. 2017)."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from srdbm_dist.config.sections import NetworkConfig
from srdbm_dist.models.networks.layers import (
    RepeatedBlock,
    ResidualSequence,
    channels_last,
    conv3x3,
    crop_like,
    instance_norm,
    leaky_relu,
    pad_to_multiple,
)

_FIRST_DROPOUT_LEVEL = 4


def initialise_gan_weights(network: nn.Module) -> None:
    """Initialise a network's weights in place as Pix2pix and CycleGAN do.

    Convolution weights are sampled around 0 and normalisation gains around 1, both with a standard
    deviation of 0.02. Convolution biases are zero.
    """
    for layer in network.modules():
        if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d):
            nn.init.normal_(layer.weight, 0, 0.02)
            if layer.bias is not None:
                nn.init.zeros_(layer.bias)
        elif isinstance(layer, nn.GroupNorm) and layer.affine:
            nn.init.normal_(layer.weight, 1, 0.02)


def dropout_shapes(config: NetworkConfig, shape: tuple[int, ...]) -> list[tuple[int, int, int]]:
    """Return the shapes of the dropout masks that `Pix2pixGenerator` needs for one image.

    Args:
        config: The `network` settings.
        shape: The image's shape, which ends with (H, W).

    Returns:
        One (channels, height, width) per decoder level with dropout, the innermost first.
    """
    levels = len(config.multipliers)
    height, width = (side + -side % 2**levels for side in shape[-2:])
    return [
        (config.width * config.multipliers[level - 1], height >> level, width >> level)
        for level in range(levels - 2, _FIRST_DROPOUT_LEVEL - 1, -1)
    ]


class _SequentialBlock(RepeatedBlock, nn.Sequential):
    """A sequence of layers that is compiled and checkpointed as one block."""


class Pix2pixGenerator(nn.Module):
    """Pix2pix's U-Net generator, which halves the image once for each of `config.multipliers`."""

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        widths = [1, *(config.width * multiplier for multiplier in config.multipliers)]
        self.down, self.up = nn.ModuleList(), nn.ModuleList()
        for level, (outer, inner) in enumerate(pairwise(widths)):
            is_top, is_bottom = level == 0, level == len(widths) - 2
            self.down.append(
                _SequentialBlock(
                    nn.Identity() if is_top else leaky_relu(),
                    nn.Conv2d(outer, inner, 4, 2, 1, bias=False),
                    nn.Identity() if is_top or is_bottom else instance_norm(inner, affine=True),
                )
            )
            joined = inner if is_bottom else 2 * inner
            enlarge = nn.ConvTranspose2d(joined, outer, 4, 2, 1, bias=is_top)
            last = nn.Identity() if is_top else instance_norm(outer, affine=True)
            self.up.insert(0, _SequentialBlock(nn.ReLU(), enlarge, last))
        initialise_gan_weights(self)

    def forward(self, image: Tensor, *dropout: Tensor) -> Tensor:
        """Translate enlarged LR slices (batch, 1, H, W) to HR slices of that shape, in [-1, 1].

        Args:
            image: The enlarged LR slices.
            *dropout: Masks that are True for the features to keep, with a batch axis before the
                shapes from `dropout_shapes`. Prediction passes none.
        """
        x, skips = channels_last(pad_to_multiple(image, 2 ** len(self.down))), []
        for down in self.down:
            x = down(x)
            skips.append(x)
        x = self.up[0](skips.pop())
        for stage, up in enumerate(list(self.up)[1:]):
            x = up(torch.cat([skips.pop(), x], dim=1))
            if stage < len(dropout):
                x = 2 * x * dropout[stage]
        return crop_like(x, image).float().tanh()


class _ReflectingConv(nn.Conv2d):
    """A 2D convolution with reflection padding that is deterministic on CUDA.

    It pads with flips and concatenation, because torch's reflection padding has no deterministic
    backward pass on CUDA.
    """

    def forward(self, x: Tensor) -> Tensor:
        """Pad and convolve (batch, in_channels, H, W) to (batch, out_channels, H, W)."""
        reach, pixels = self.kernel_size[0] // 2, x.permute(0, 2, 3, 1)
        for axis in (1, 2):
            before, after = (pixels.narrow(axis, at, reach).flip(axis) for at in (1, -reach - 1))
            pixels = torch.cat([before, pixels, after], axis)
        return super().forward(pixels.permute(0, 3, 1, 2))


def _with_norm_and_relu(layer: nn.Module, width: int) -> list[nn.Module]:
    """Return a list of the layer, an instance normalisation and a ReLU."""
    return [layer, instance_norm(width, affine=False), nn.ReLU()]


class ResnetGenerator(nn.Module):
    """CycleGAN's generator: down-sampling convolutions, residual blocks, then upsampling.

    The image is halved between consecutive `config.multipliers`, and `config.blocks` residual
    blocks work at the lowest resolution.
    """

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        widths = [config.width * multiplier for multiplier in config.multipliers]
        self.stride, widest = 2 ** (len(widths) - 1), widths[-1]
        layers = _with_norm_and_relu(_ReflectingConv(1, widths[0], 7), widths[0])
        for fine, coarse in pairwise(widths):
            layers += _with_norm_and_relu(conv3x3(fine, coarse, stride=2), coarse)
        for _ in range(config.blocks):
            first, second = (
                _with_norm_and_relu(_ReflectingConv(widest, widest, 3), widest) for _ in range(2)
            )
            layers.append(ResidualSequence(*first, *second[:-1]))
        for coarse, fine in pairwise(widths[::-1]):
            layers += _with_norm_and_relu(
                nn.ConvTranspose2d(coarse, fine, 3, 2, 1, output_padding=1), fine
            )
        self.layers = nn.Sequential(*layers, _ReflectingConv(widths[0], 1, 7))
        initialise_gan_weights(self)

    def forward(self, image: Tensor) -> Tensor:
        """Translate images (batch, 1, H, W) to images of the same shape, in [-1, 1]."""
        x = channels_last(pad_to_multiple(image, self.stride, min_side=4 * self.stride))
        return crop_like(self.layers(x), image).float().tanh()


class CycleGenerators(nn.Module):
    """CycleGAN's two generators, from LR to HR and from HR to LR, in one module.

    All six generator passes of a training step happen in one call, because DDP expects one forward
    call per backward pass.
    """

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        self.to_hr, self.to_lr = ResnetGenerator(config), ResnetGenerator(config)

    def forward(self, real: Tensor) -> Tensor:
        """Compute the translated, cycled and identity images that CycleGAN's losses need.

        Args:
            real: Real images of shape (batch, 2, H, W), with the channels (HR, enlarged LR).

        Returns:
            A tensor of shape (batch, 6, H, W), with three (HR, LR) pairs of channels: images
            translated from the other domain, images translated there and back, and images passed
            through the generator of their own domain.
        """
        hr, lr = real.split(1, dim=1)
        fake_hr, same_hr = self.to_hr(torch.cat([lr, hr])).chunk(2)
        fake_lr, same_lr, cycled_lr = self.to_lr(torch.cat([hr, lr, fake_hr])).chunk(3)
        return torch.cat([fake_hr, fake_lr, self.to_hr(fake_lr), cycled_lr, same_hr, same_lr], 1)
