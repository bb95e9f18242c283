"""The discriminators of the GAN baselines, which tell real images from generated ones.

Each discriminator scores every sample independently of the rest of the batch.
"""

from itertools import pairwise

import torch
from torch import Tensor, nn

from srdbm_dist.config.sections import NetworkConfig
from srdbm_dist.models.baselines.networks.gan_generators import initialise_gan_weights
from srdbm_dist.models.networks.layers import (
    channels_last,
    conv3x3,
    instance_norm,
    leaky_relu,
    pad_to_multiple,
)

_SMALLEST_PATCH_INPUT = 32
_LAST_SIDE = 4  # the side of CropDiscriminator's last feature map


class PatchDiscriminator(nn.Module):
    """The PatchGAN discriminator of Pix2pix and CycleGAN, with one logit per 70×70 patch.

    Args:
        inputs: The number of input channels.
        width: The number of channels after the first convolution.
        affine: Whether the instance normalisation has a learnt gain and bias.
    """

    def __init__(self, inputs: int, width: int, *, affine: bool) -> None:
        super().__init__()
        layers = [nn.Conv2d(inputs, width, 4, 2, 1), leaky_relu()]
        for stride in (2, 2, 1):
            layers.append(nn.Conv2d(width, 2 * width, 4, stride, 1, bias=not affine))
            width *= 2
            layers += [instance_norm(width, affine=affine), leaky_relu()]
        self.layers = nn.Sequential(*layers, nn.Conv2d(width, 1, 4, 1, 1))
        initialise_gan_weights(self)

    def forward(self, images: Tensor) -> Tensor:
        """Map images (batch, inputs, H, W) to patch logits (batch, 1, H / 8 − 2, W / 8 − 2).

        Sides below 32 pixels are first padded to 32 by reflection.
        """
        return self.layers(channels_last(pad_to_multiple(images, 1, _SMALLEST_PATCH_INPUT)))


class CropDiscriminator(nn.Module):
    """SPSR's discriminator, which gives one logit for a fixed-size central crop of each image.

    The crop's side is 4 * 2 ** len(config.multipliers), or 128 pixels with five multipliers.
    """

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        widths = [1, *(config.width * multiplier for multiplier in config.multipliers)]
        self.side = _LAST_SIDE * 2 ** len(config.multipliers)
        layers: list[nn.Module] = []
        for before, width in pairwise(widths):
            first = instance_norm(width, affine=True) if layers else nn.Identity()
            layers += [conv3x3(before, width), first, leaky_relu()]
            halve = nn.Conv2d(width, width, 4, 2, 1)
            layers += [halve, instance_norm(width, affine=True), leaky_relu()]
        hidden = nn.Linear(widths[-1] * _LAST_SIDE**2, 100)
        self.layers = nn.Sequential(*layers, nn.Flatten(), hidden, leaky_relu(), nn.Linear(100, 1))
        for layer in self.layers:
            if isinstance(layer, nn.Conv2d | nn.Linear):
                nn.init.kaiming_normal_(layer.weight)
                nn.init.zeros_(layer.get_parameter("bias"))

    def forward(self, images: Tensor) -> Tensor:
        """Map images (batch, 1, H, W) to logits (batch, 1), padding small images by reflection."""
        images = pad_to_multiple(images, 1, self.side)
        top, left = ((side - self.side) // 2 for side in images.shape[2:])
        middle = images[:, :, top : top + self.side, left : left + self.side]
        return self.layers(channels_last(middle))


class PerChannelDiscriminators(nn.Module):
    """A group of discriminators in one module, each of which scores one channel of the input.

    As one module, the discriminators share an optimiser.
    """

    def __init__(self, *members: nn.Module) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)

    def forward(self, images: Tensor) -> Tensor:
        """Score each channel of (batch, members, H, W), and join the logits along axis 1."""
        pairs = zip(self.members, images.split(1, dim=1), strict=True)
        return torch.cat([member(channel) for member, channel in pairs], dim=1)
