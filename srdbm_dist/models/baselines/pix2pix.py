"""The Pix2pix baseline (Isola et al. 2017): a conditional GAN with an L1 loss."""

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F

from srdbm_dist.config.method_specs import baselines
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.models.baselines.networks.discriminators import PatchDiscriminator
from srdbm_dist.models.baselines.networks.gan_generators import Pix2pixGenerator, dropout_shapes
from srdbm_dist.models.methods.base import DISCRIMINATOR, GENERATOR, Method, Networks, Terms
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.methods.losses import add_image_losses

_DROPOUT = "dropout"


class Pix2pix(Method):
    """The Pix2pix baseline: a U-Net generator and a patch discriminator on paired slices."""

    description = baselines.PIX2PIX

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        """Build the U-Net generator that maps an enlarged LR slice to an HR slice."""
        return Pix2pixGenerator(self.network)

    def build_networks(self, trained_on: Degradation) -> dict[str, nn.Module]:
        """Build the discriminator and the generator, which are updated in that order."""
        discriminator = PatchDiscriminator(2, self.network.width, affine=True)
        return {DISCRIMINATOR: discriminator, GENERATOR: self.build_generator(trained_on)}

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """Sample the generator's dropout masks for one training sample, each keeping about half."""
        shapes = enumerate(dropout_shapes(self.network, shape))
        return {f"{_DROPOUT}{n}": rng.random(size, np.float32) < 0.5 for n, size in shapes}

    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        """Compute Pix2pix's loss for either the discriminator or the generator.

        The discriminator classifies (LR, HR) pairs as real or generated. The generator's loss has
        adversarial and L1 terms, and optionally LPIPS.
        """
        hr, lr = batch["hr"], batch.enlarged()
        fake = networks[GENERATOR](lr, *(v for k, v in batch.items() if k.startswith(_DROPOUT)))
        fake_pair = torch.cat([lr, fake], dim=1)
        # softplus(−logit) is the cross-entropy against "real", and softplus(logit) against "fake".
        if part == DISCRIMINATOR:
            on_real, on_fake = networks[part](torch.cat([torch.cat([lr, hr], 1), fake_pair])).chunk(
                2
            )
            return {"loss": (F.softplus(-on_real) + F.softplus(on_fake)).mean() / 2}
        adversarial = F.softplus(-networks[DISCRIMINATOR](fake_pair)).mean()
        l1 = F.l1_loss(fake, hr)
        loss = adversarial + self.config.l1_weight * l1
        terms = {"loss": loss, "l1": l1, "adversarial": adversarial}
        return add_image_losses(self.config, networks, terms, fake, hr)
