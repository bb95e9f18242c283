"""The Res-SRDiff baseline (Safari et al. 2025): residual-shifting diffusion from LR to HR."""

import math
from itertools import pairwise

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F

from srdbm_dist.config.method_specs import baselines
from srdbm_dist.config.sections import MethodConfig, NetworkConfig
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.models.baselines.networks.guided_unet import GuidedUNet
from srdbm_dist.models.baselines.sampling_noise import as_broadcast_scalar, sampling_noise
from srdbm_dist.models.methods.base import Method, Network, Networks, Restored, Terms
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.methods.bridge import sampling_grid
from srdbm_dist.models.methods.losses import add_image_losses

KAPPA = 2  # the noise strength κ
_MSE_WEIGHT = 4


def residual_shifts(timesteps: int) -> np.ndarray:
    """Return Res-SRDiff's schedule η, the weight of the LR image in the state, for t = 0 … T."""
    powers = np.linspace(1, 0, timesteps)[::-1] ** 0.3
    return np.concatenate([[0], 0.1 * 9.9**powers]) ** 2


class ResSrDiff(Method):
    """The Res-SRDiff baseline: residual-shifting diffusion on slices, in a few sampling steps.

    The state at time t is HR + η(t)·(LR − HR), plus noise of standard deviation KAPPA·√η(t). The
    network estimates the HR image from the state and the LR image.
    """

    description = baselines.RES_SRDIFF
    varies_within_slice = True

    def __init__(self, config: MethodConfig, network: NetworkConfig) -> None:
        super().__init__(config, network)
        self.eta: list[float] = residual_shifts(config.timesteps).tolist()

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        """Build Res-SRDiff's U-Net, whose two input channels are the state and the LR slice."""
        return GuidedUNet(2, self.network, "res_srdiff")

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """Sample a time "t" for one training sample, with its "eta" and its scaled "noise"."""
        t = rng.integers(1, self.config.timesteps, endpoint=True)
        return {
            "t": np.array(t),
            "eta": as_broadcast_scalar(self.eta[t]),
            "noise": KAPPA * math.sqrt(self.eta[t]) * rng.standard_normal(shape, np.float32),
        }

    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        """Compute the weighted squared error and LPIPS of the HR estimate at the sampled time."""
        hr, lr = batch["hr"], batch.enlarged()
        state = hr.lerp(lr, batch["eta"]) + batch["noise"]
        estimate = networks[part](torch.cat([state, lr], dim=1), batch["t"] - 1)
        mse = F.mse_loss(estimate, hr)
        terms = {"loss": _MSE_WEIGHT * mse, "mse": mse}
        return add_image_losses(
            self.config, networks, terms, estimate.clamp(-1, 1), hr.clamp(-1, 1)
        )

    def restore(self, generator: Network, batch: Batch, steps: int) -> Restored:
        """Predict the HR slices by reverse diffusion from the enlarged LR slices plus noise.

        The sampling noise is seeded by each slice's number, so predictions are repeatable.
        """
        lr = batch.enlarged()
        noise = sampling_noise(batch["number"], lr)
        state = lr + KAPPA * math.sqrt(self.eta[-1]) * next(noise)
        for t, s in pairwise(sampling_grid(self.config.timesteps, steps)):
            time = torch.full((len(lr),), t - 1, device=lr.device)
            estimate = generator(torch.cat([state, lr], dim=1), time)
            estimate = estimate.clamp(-1, 1) if self.config.clip else estimate
            state_weight = self.eta[s] / self.eta[t]
            noise_scale = KAPPA * math.sqrt(state_weight * (self.eta[t] - self.eta[s]))
            state = estimate.lerp(state, state_weight) + noise_scale * next(noise)
        return Restored(state)
