"""The CycleGAN baseline (Zhu et al. 2017), which learns from unpaired LR and HR slices."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F

from srdbm_dist.config.method_specs import baselines
from srdbm_dist.config.sections import MethodConfig, NetworkConfig
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.models.baselines.image_pool import ImagePool
from srdbm_dist.models.baselines.networks.discriminators import (
    PatchDiscriminator,
    PerChannelDiscriminators,
)
from srdbm_dist.models.baselines.networks.gan_generators import CycleGenerators, ResnetGenerator
from srdbm_dist.models.methods.base import DISCRIMINATOR, GENERATOR, Method, Networks, Terms
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.methods.losses import add_image_losses

# The losses are means over both directions of translation, but the published weights are for sums.
_DIRECTIONS = 2


class CycleGan(Method):
    """The CycleGAN baseline: two generators and two discriminators, trained on unpaired slices.

    Only the generator from LR to HR is exported.
    """

    description = baselines.CYCLEGAN
    is_paired = False
    generator_prefix = "to_hr."

    def __init__(self, config: MethodConfig, network: NetworkConfig) -> None:
        super().__init__(config, network)
        self.history = ImagePool(self.memory)

    def end_step(self, gather: Callable[[Any], list[Any]]) -> None:
        """Add the images that all ranks generated in this step to the pool of past fakes."""
        self.history.end_step(gather)

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        """Build the ResNet generator that maps an enlarged LR slice to an HR slice."""
        return ResnetGenerator(self.network)

    def build_networks(self, trained_on: Degradation) -> dict[str, nn.Module]:
        """Build the pair of generators and the pair of discriminators, one optimiser per pair."""
        discriminators = (PatchDiscriminator(1, self.network.width, affine=False) for _ in range(2))
        return {
            GENERATOR: CycleGenerators(self.network),
            DISCRIMINATOR: PerChannelDiscriminators(*discriminators),
        }

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """Sample the "slot" of the image pool that one sample's fakes are swapped with, if any."""
        return {"slot": ImagePool.draw_slot(rng)}

    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        """Compute CycleGAN's loss for either the generators or the discriminators.

        The generators' loss has least-squares adversarial, cycle and identity terms, and optionally
        LPIPS. The generators step first and leave their images in `batch["fake"]`. The
        discriminators then see those images, or older ones from the pool.
        """
        real = torch.cat([batch["hr"], batch.enlarged()], dim=1)
        if part == DISCRIMINATOR:
            pooled_fakes = self.history.exchange(batch["fake"], batch["number"], batch["slot"])
            on_real, on_fake = networks[part](torch.cat([real, pooled_fakes])).chunk(2)
            return {"loss": _DIRECTIONS * ((on_real - 1).square() + on_fake.square()).mean() / 2}
        fake, cycled, same = networks[part](real).chunk(3, dim=1)
        batch["fake"] = fake.detach()
        terms = {
            "adversarial": (networks[DISCRIMINATOR](fake) - 1).square().mean(),
            "cycle": F.l1_loss(cycled, real),
            "identity": F.l1_loss(same, real),
        }
        l1 = terms["cycle"] + terms["identity"] / 2
        terms["loss"] = _DIRECTIONS * (terms["adversarial"] + self.config.l1_weight * l1)
        return add_image_losses(self.config, networks, terms, cycled[:, :1], batch["hr"])
