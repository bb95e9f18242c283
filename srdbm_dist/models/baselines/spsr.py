"""The SPSR baseline (Ma et al. 2020): a GAN that also predicts and judges image gradients."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.config.method_specs import baselines
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.metrics.vgg_loss import VggDistance
from srdbm_dist.models.baselines.networks.discriminators import (
    CropDiscriminator,
    PerChannelDiscriminators,
)
from srdbm_dist.models.baselines.networks.spsr_net import SpsrGenerator, gradient_map
from srdbm_dist.models.methods.base import (
    DISCRIMINATOR,
    GENERATOR,
    Method,
    Network,
    Networks,
    Restored,
    Terms,
)
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.methods.losses import add_image_losses

_VGG = "vgg"
_LOSS_WEIGHTS = {"features": 1, "gradient": 0.01, "gradient_path": 0.5, "adversarial": 0.005}


def _append_gradient_map(images: Tensor) -> Tensor:
    """Append the gradient magnitude of one-channel images as a second channel."""
    return torch.cat([images, gradient_map(images)], dim=1)


def _relativistic_loss(higher_logits: Tensor, lower_logits: Tensor) -> Tensor:
    """Return the relativistic GAN loss, which is low where the first logits exceed the second.

    Both arguments are (batch, discriminators), and the loss is summed over the discriminators. Each
    sample is compared with its own counterpart, not with a batch mean.
    """
    return F.softplus(lower_logits - higher_logits).sum(1).mean()


class Spsr(Method):
    """The SPSR baseline: a GAN on slices, with discriminators for the image and its gradients.

    Its generator and discriminators work on images in [0, 1], so the method converts from and to
    [-1, 1].
    """

    description = baselines.SPSR

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        """Build SPSR's generator, which outputs an image and a gradient map."""
        return SpsrGenerator(self.network)

    def build_networks(self, trained_on: Degradation) -> dict[str, nn.Module]:
        """Build the generator, and the pair of discriminators for images and for gradients."""
        discriminators = (CropDiscriminator(self.network) for _ in range(2))
        return {
            GENERATOR: self.build_generator(trained_on),
            DISCRIMINATOR: PerChannelDiscriminators(*discriminators),
        }

    def build_frozen(self) -> dict[str, nn.Module]:
        """Build the pretrained VGG network of the feature loss, and LPIPS if it is used."""
        return super().build_frozen() | {_VGG: VggDistance(self.config.vgg19)}

    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        """Compute SPSR's loss for either the generator or the discriminators.

        The generator's loss has L1, VGG feature, gradient and adversarial terms, and optionally
        LPIPS. The generator steps first, and leaves its images in `batch["fake"]` for the
        discriminators.
        """
        real, discriminator = _append_gradient_map((batch["hr"] + 1) / 2), networks[DISCRIMINATOR]
        if part == DISCRIMINATOR:
            return {
                "loss": _relativistic_loss(
                    *discriminator(torch.cat([real, batch["fake"]])).chunk(2)
                )
            }
        image, gradients = networks[part]((batch.enlarged() + 1) / 2).split(1, dim=1)
        fake, prediction = _append_gradient_map(image), 2 * image - 1
        batch["fake"] = fake.detach()
        terms = {
            "l1": F.l1_loss(image, real[:, :1]),
            "features": networks[_VGG](prediction, batch["hr"]).mean(),
            "gradient": F.mse_loss(fake[:, 1:], real[:, 1:]),
            "gradient_path": F.l1_loss(gradients, real[:, 1:]),
            "adversarial": _relativistic_loss(discriminator(fake), discriminator(real)),
        }
        weights = _LOSS_WEIGHTS | {"l1": self.config.l1_weight}
        terms["loss"] = torch.stack([weights[name] * term for name, term in terms.items()]).sum()
        return add_image_losses(self.config, networks, terms, prediction, batch["hr"])

    def restore(self, generator: Network, batch: Batch, steps: int) -> Restored:
        """Predict the HR slices with one pass of the generator, discarding its gradient map."""
        return Restored(2 * generator((batch.enlarged() + 1) / 2)[:, :1] - 1)
