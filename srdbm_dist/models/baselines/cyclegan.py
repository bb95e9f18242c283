"""CycleGAN (Zhu et al. 2017): translation between unpaired LR and HR slices."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F

from srdbm_dist.config.method_specs import baselines
from srdbm_dist.config.sections import MethodConfig, NetworkConfig
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.models.baselines.image_pool import History
from srdbm_dist.models.baselines.networks.discriminators import OnePerChannel, PatchDiscriminator
from srdbm_dist.models.baselines.networks.gan_generators import Cycle, ResnetGenerator
from srdbm_dist.models.methods.base import DISCRIMINATOR, GENERATOR, Method, Networks, Terms
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.methods.losses import with_lpips

_DIRECTIONS = 2  # losses are means over both, and published weights are for their sum


class CycleGan(Method):
    description = baselines.CYCLEGAN
    is_paired = False
    generator_prefix = "to_hr."

    def __init__(self, config: MethodConfig, network: NetworkConfig) -> None:
        super().__init__(config, network)
        self.history = History(self.memory)

    def end_step(self, gather: Callable[[Any], list[Any]]) -> None:
        self.history.end_step(gather)

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        return ResnetGenerator(self.network)

    def build_networks(self, trained_on: Degradation) -> dict[str, nn.Module]:
        judges = (PatchDiscriminator(1, self.network.width, affine=False) for _ in range(2))
        return {GENERATOR: Cycle(self.network), DISCRIMINATOR: OnePerChannel(*judges)}

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        return {"slot": History.draw_slot(rng)}

    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        real = torch.cat([batch["hr"], batch.enlarged()], dim=1)
        if part == DISCRIMINATOR:
            shown = self.history.exchanged(batch["fake"], batch["number"], batch["slot"])
            on_real, on_fake = networks[part](torch.cat([real, shown])).chunk(2)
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
        return with_lpips(self.config, networks, terms, cycled[:, :1], batch["hr"])
