"""SPSR (Ma et al. 2020): a GAN with a second path and a second discriminator for gradients."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.config.method_specs import baselines
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.metrics.vgg_loss import VggDistance
from srdbm_dist.models.baselines.networks.discriminators import CropDiscriminator, OnePerChannel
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
from srdbm_dist.models.methods.losses import with_lpips

_VGG = "vgg"
_WEIGHTS = {"features": 1, "gradient": 0.01, "gradient_path": 0.5, "adversarial": 0.005}


def _with_gradients(images: Tensor) -> Tensor:
    return torch.cat([images, gradient_map(images)], dim=1)


def _relativistic(should_win: Tensor, should_lose: Tensor) -> Tensor:
    """Summed over both discriminators. A sample meets its own counterpart, not a batch mean."""
    return F.softplus(should_lose - should_win).sum(1).mean()


class Spsr(Method):
    description = baselines.SPSR

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        return SpsrGenerator(self.network)

    def build_networks(self, trained_on: Degradation) -> dict[str, nn.Module]:
        judges = (CropDiscriminator(self.network) for _ in range(2))
        return {GENERATOR: self.build_generator(trained_on), DISCRIMINATOR: OnePerChannel(*judges)}

    def build_frozen(self) -> dict[str, nn.Module]:
        return super().build_frozen() | {_VGG: VggDistance(self.config.vgg19)}

    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        real, judge = _with_gradients((batch["hr"] + 1) / 2), networks[DISCRIMINATOR]
        if part == DISCRIMINATOR:
            return {"loss": _relativistic(*judge(torch.cat([real, batch["fake"]])).chunk(2))}
        image, gradients = networks[part]((batch.enlarged() + 1) / 2).split(1, dim=1)
        fake, guess = _with_gradients(image), 2 * image - 1
        batch["fake"] = fake.detach()
        terms = {
            "l1": F.l1_loss(image, real[:, :1]),
            "features": networks[_VGG](guess, batch["hr"]).mean(),
            "gradient": F.mse_loss(fake[:, 1:], real[:, 1:]),
            "gradient_path": F.l1_loss(gradients, real[:, 1:]),
            "adversarial": _relativistic(judge(fake), judge(real)),
        }
        weights = _WEIGHTS | {"l1": self.config.l1_weight}
        terms["loss"] = torch.stack([weights[name] * term for name, term in terms.items()]).sum()
        return with_lpips(self.config, networks, terms, guess, batch["hr"])

    def restore(self, generator: Network, batch: Batch, steps: int) -> Restored:
        return Restored(2 * generator((batch.enlarged() + 1) / 2)[:, :1] - 1)
