"""The baselines that map an LR image to an HR image in one pass: SwinIR, MambaIR and EMamba.

All are trained on the pixel losses, without a discriminator.
"""

import numpy as np
from torch import nn

from srdbm_dist.config.method_specs import baselines
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.models.baselines.networks.mamba import build_emamba, build_mambair
from srdbm_dist.models.baselines.networks.slab_swin import SlabSwin
from srdbm_dist.models.baselines.networks.swin import build_swinir
from srdbm_dist.models.methods.base import Method, Network, Networks, Restored, Terms
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.methods.endpoints import apply_correction, upsample_tricubic
from srdbm_dist.models.methods.losses import pixel_losses


class _FeedForwardMethod(Method):
    """The base class of baselines that predict in one pass and train on the pixel losses.

    Attributes:
        drop_rate: The probability that stochastic depth drops a branch of the last block. It rises
            linearly from zero at the first block.
    """

    drop_rate = 0.1

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """Sample the stochastic depth multipliers "kept" for one sample, shaped (blocks, 2).

        A multiplier is 0 for a dropped branch, and otherwise 1 / the probability of keeping it.
        """
        if not self.drop_rate:
            return {}
        keep_probability = 1 - np.linspace(0, self.drop_rate, sum(self.network.depths))[:, None]
        return {
            "kept": (
                (rng.random((len(keep_probability), 2)) < keep_probability) / keep_probability
            ).astype(np.float32)
        }

    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        """Compute the pixel losses between the one-pass prediction and the true HR images."""
        return pixel_losses(self.config, networks, batch, self.restore(networks[part], batch, 1))

    def restore(self, generator: Network, batch: Batch, steps: int) -> Restored:
        """Predict the HR slices with one pass over the enlarged LR slices, ignoring `steps`."""
        return Restored(generator(batch.enlarged(), batch.get("kept")))


class SwinIr(_FeedForwardMethod):
    """The SwinIR baseline (Liang et al. 2021): a shifted-window transformer on single slices."""

    description = baselines.SWINIR

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        """Build the SwinIR network, whose output has the size of its input."""
        return build_swinir(self.network)


class SwinIrNeighbours(_FeedForwardMethod):
    """A SwinIR baseline that sees neighbouring LR slices and corrects tricubic interpolation.

    The `fast` model has the same two advantages, so this variant makes a comparison with it fair.
    """

    description = baselines.SWINIR_NEIGHBOURS

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        """Build the SwinIR network that takes neighbouring LR slices as channels."""
        return SlabSwin(self.network, trained_on.factor)

    def restore(self, generator: Network, batch: Batch, steps: int) -> Restored:
        """Predict the HR slabs as tricubic interpolation plus the network's correction."""
        lr, factor = batch["lr"], batch.factor
        output = generator(lr, batch.get("kept"))
        return Restored(*apply_correction(upsample_tricubic(lr, factor), output, lr, factor))


class MambaIr(_FeedForwardMethod):
    """The MambaIR baseline (Guo et al. 2024): a state-space network on single slices."""

    description = baselines.MAMBAIR

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        """Build the MambaIR network, whose output has the size of its input."""
        return build_mambair(self.network)


class Emamba(_FeedForwardMethod):
    """The EMamba baseline: a state-space network reconstructed from SR-EMamba's abstract.

    The architecture follows EAMamba, and may differ from the real SR-EMamba.
    """

    description = baselines.EMAMBA
    drop_rate = 0

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        """Build the EMamba network, whose output has the size of its input."""
        return build_emamba(self.network)
