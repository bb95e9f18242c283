"""The I2SB baseline (Liu et al. 2023): a Schrödinger bridge between the HR and the LR image."""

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


def i2sb_coefficients(timesteps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compute the coefficients of I2SB's symmetric noise schedule for every time step.

    Returns:
        Three arrays for n = 0 … `timesteps` − 1: σ, the standard deviation accumulated from the HR
        end; the weight of the HR image in the state; and the standard deviation of the state's
        noise.
    """
    n = np.arange(timesteps)
    rising = np.linspace(0.01, np.sqrt(0.3 / timesteps), timesteps) ** 2
    beta = rising[np.minimum(n, n[::-1])]
    forward_variance, backward_variance = beta.cumsum(), beta[::-1].cumsum()[::-1]
    hr_share = backward_variance / (forward_variance + backward_variance)
    return np.sqrt(forward_variance), hr_share, np.sqrt(hr_share * forward_variance)


class I2sb(Method):
    """The I2SB baseline: a stochastic diffusion bridge on slices, whose U-Net predicts the noise.

    Attributes:
        sigma: The standard deviation accumulated from the HR end, per time step.
        hr_share: The weight of the HR image in the state, per time step.
        spread: The standard deviation of the state's noise, per time step.
        time: The time value that the network is given, per time step.
    """

    description = baselines.I2SB
    varies_within_slice = True

    def __init__(self, config: MethodConfig, network: NetworkConfig) -> None:
        super().__init__(config, network)
        self.sigma, self.hr_share, self.spread = i2sb_coefficients(config.timesteps)
        self.time = config.timesteps * np.linspace(1e-4, 1, config.timesteps)

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        """Build I2SB's guided-diffusion U-Net, whose only image input is the bridge's state."""
        return GuidedUNet(1, self.network, "i2sb")

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """Draw a random time step and noise, which define one training sample's noisy state.

        Returns:
            The time "t", the weight "hr_share" of the HR image in the state, the "noise" to add to
            the state, and "sigma", which scales the network's target.
        """
        n = rng.integers(self.config.timesteps)
        return {
            "t": np.array(self.time[n], np.float32),
            "sigma": as_broadcast_scalar(self.sigma[n]),
            "hr_share": as_broadcast_scalar(self.hr_share[n]),
            "noise": np.float32(self.spread[n]) * rng.standard_normal(shape, np.float32),
        }

    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        """Compute the squared error of the network's estimate of (state − HR) / σ.

        If `method.lpips_weight` is set, LPIPS of the implied HR image is added.
        """
        hr, sigma = batch["hr"], batch["sigma"]
        state = batch.enlarged().lerp(hr, batch["hr_share"]) + batch["noise"]
        output = networks[part](state, batch["t"])
        terms = {"loss": F.mse_loss(output, (state - hr) / sigma)}
        return add_image_losses(self.config, networks, terms, state - sigma * output, hr)

    def restore(self, generator: Network, batch: Batch, steps: int) -> Restored:
        """Predict the HR slices by sampling I2SB's bridge from the enlarged LR slices.

        The sampling noise is seeded by each slice's number, so predictions are repeatable.
        """
        state, last = batch.enlarged(), self.config.timesteps - 1
        noise = sampling_noise(batch["number"], state)
        for n, m in pairwise(sampling_grid(last, min(steps, last))):
            time = torch.full((len(state),), self.time[n], device=state.device)
            estimate = state - float(self.sigma[n]) * generator(state, time)
            state_weight = float(self.sigma[m] / self.sigma[n]) ** 2
            state = estimate.lerp(state, state_weight)
            if m:
                state = state + float(self.sigma[m]) * math.sqrt(1 - state_weight) * next(noise)
        return Restored(state)
