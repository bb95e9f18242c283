"""The methods that map the LR to the HR image in one pass, trained on a pixel loss."""

import numpy as np
from torch import nn

from srdbm_dist.config.method_specs import baselines
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.models.baselines.networks.mamba import emamba, mambair
from srdbm_dist.models.baselines.networks.slab_swin import SlabSwin
from srdbm_dist.models.baselines.networks.swin import swinir
from srdbm_dist.models.methods.base import Method, Network, Networks, Restored, Terms
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.methods.endpoints import corrected, tricubic
from srdbm_dist.models.methods.losses import pixel_losses


class _OnePass(Method):
    # Stochastic depth drops the last block's branches this often, and the first one's never.
    drop_rate = 0.1

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        if not self.drop_rate:
            return {}
        chance = 1 - np.linspace(0, self.drop_rate, sum(self.network.depths))[:, None]
        return {"kept": ((rng.random((len(chance), 2)) < chance) / chance).astype(np.float32)}

    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        return pixel_losses(self.config, networks, batch, self.restore(networks[part], batch, 1))

    def restore(self, generator: Network, batch: Batch, steps: int) -> Restored:
        return Restored(generator(batch.enlarged(), batch.get("kept")))


class SwinIr(_OnePass):
    """Liang et al. 2021."""

    description = baselines.SWINIR

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        return swinir(self.network)


class SwinIrNeighbours(_OnePass):
    """SwinIR with what `fast` has: neighbouring slices, and tricubic interpolation to correct."""

    description = baselines.SWINIR_NEIGHBOURS

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        return SlabSwin(self.network, trained_on.factor)

    def restore(self, generator: Network, batch: Batch, steps: int) -> Restored:
        lr, factor = batch["lr"], batch.factor
        output = generator(lr, batch.get("kept"))
        return Restored(*corrected(tricubic(lr, factor), output, lr, factor))


class MambaIr(_OnePass):
    """Guo et al. 2024."""

    description = baselines.MAMBAIR

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        return mambair(self.network)


class Emamba(_OnePass):
    """A reconstruction of SR-EMamba from its abstract, on the lines of EAMamba."""

    description = baselines.EMAMBA
    drop_rate = 0

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        return emamba(self.network)
