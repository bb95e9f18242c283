"""The methods that map the LR to the HR image in one pass, trained on a pixel loss."""

import numpy as np
from torch import nn
from torch.nn import functional as F

from srdbm_dist.methods.baselines.networks.mamba import emamba, mambair
from srdbm_dist.methods.baselines.networks.swin import swinir
from srdbm_dist.methods.protocol import Batch, Method, Networks, Terms


class _Regression(Method):
    # Stochastic depth drops the last block's branches this often, and the first one's never.
    drop_rate = 0.1

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        if not self.drop_rate:
            return {}
        chance = 1 - np.linspace(0, self.drop_rate, sum(self.network.depths))[:, None]
        return {"kept": ((rng.random((len(chance), 2)) < chance) / chance).astype(np.float32)}

    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        hr, estimate = batch["hr"], networks[part](self.enlarged(batch), batch.get("kept"))
        l1 = F.smooth_l1_loss(estimate, hr, beta=self.config.l1_smoothing)
        terms = {"loss": self.config.l1_weight * l1, "l1": l1}
        return self.with_lpips(terms, networks, estimate, hr)


class SwinIr(_Regression):
    """Liang et al. 2021."""

    def build_generator(self) -> nn.Module:
        return swinir(self.network)


class MambaIr(_Regression):
    """Guo et al. 2024."""

    def build_generator(self) -> nn.Module:
        return mambair(self.network)


class Emamba(_Regression):
    """A reconstruction of SR-EMamba from its abstract, on the lines of EAMamba."""

    drop_rate = 0

    def build_generator(self) -> nn.Module:
        return emamba(self.network)
