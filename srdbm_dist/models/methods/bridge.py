"""The schedule, training loss and sampler of SR-DBM's diffusion bridge from the LR to the HR image.

With x the HR image, y the LR image on the HR grid (the endpoint) and ε Gaussian noise, the state at
time t is y + ψ(t)·(x − y) + ω(t)·ε. So the state is x at t = 0 and y at t = T. The code works for
images of any shape. docs/concepts/bridge.md has all the formulas.
"""

from abc import abstractmethod
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from srdbm_dist.config.sections import MethodConfig, NetworkConfig
from srdbm_dist.models.methods.base import Method, Network, Networks, Restored, Terms
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.methods.losses import pixel_losses


def cumulative_drift(timesteps: int) -> np.ndarray:
    """Return the bridge's cumulative drift S(t) for t = 0 … T, where T is `timesteps`.

    The drift per step is the cosine schedule of Nichol and Dhariwal.
    """
    alpha_bar = np.cos((np.arange(timesteps + 1) / timesteps + 0.008) / 1.008 * np.pi / 2) ** 2
    theta = np.minimum(1 - alpha_bar[1:] / alpha_bar[:-1], 0.999)
    return np.concatenate([[0], theta.cumsum()])


def bridge_coefficients(timesteps: int, nu: float) -> tuple[np.ndarray, np.ndarray]:
    """Compute the diffusion bridge's coefficients ψ and ω for every time (the paper's equation 2).

    Args:
        timesteps: The last time, T.
        nu: The noise strength ν, to which ω² is proportional.

    Returns:
        Two arrays for t = 0 … T: ψ, the fraction of the residual (HR minus LR) in the state, and ω,
        the standard deviation of the state's noise.
    """
    drift = cumulative_drift(timesteps)
    psi = np.sinh(drift[-1] - drift) / np.sinh(drift[-1])
    return psi, np.sqrt(2 * nu * np.sinh(drift) * psi)


def sampling_grid(timesteps: int, steps: int) -> list[int]:
    """Return the `steps` + 1 whole-number times of a sampler, evenly spaced from T to 0."""
    return [round(t) for t in np.linspace(timesteps, 0, steps + 1)]


class Bridge(Method):
    """The base class of methods that train and sample a diffusion bridge with one network.

    A subclass defines the bridge's LR endpoint, and how the network estimates the HR image.

    Attributes:
        psi: The fraction of the residual (HR minus LR) in the state, for t = 0 … T.
        omega: The standard deviation of the state's noise, for t = 0 … T.
    """

    def __init__(self, config: MethodConfig, network: NetworkConfig) -> None:
        super().__init__(config, network)
        self.psi, self.omega = bridge_coefficients(config.timesteps, config.nu)

    @abstractmethod
    def endpoint(self, batch: Batch) -> Tensor:
        """Return the LR images upsampled to the HR grid, which are the bridge's state at time T."""

    @abstractmethod
    def estimate(
        self, network: Network, batch: Batch, end: Tensor, state: Tensor, t: Tensor, psi: Tensor
    ) -> Restored:
        """Estimate the HR images from the bridge's state at one time, with one network call.

        Args:
            network: The generator.
            batch: The LR inputs.
            end: The result of `endpoint`, shaped like "hr".
            state: The bridge's state, shaped like "hr".
            t: Each sample's time, of shape (batch,).
            psi: The coefficient ψ(t), with one element per sample.
        """

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """Sample a time "t" for one training sample, with its "psi" and its scaled "noise".

        The time is uniform on 1 … T, but is set to T with probability `method.terminal_share`.
        """
        t = int(rng.integers(1, self.config.timesteps, endpoint=True))
        if self.config.terminal_share and rng.random() < self.config.terminal_share:
            t = self.config.timesteps
        return {
            "t": np.array(t),
            "psi": np.full([1] * len(shape), self.psi[t], np.float32),
            "noise": np.float32(self.omega[t]) * rng.standard_normal(shape, np.float32),
        }

    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        """Compute the pixel losses of the HR estimate from the bridge's state at the sampled time.

        The state is built from the true HR image and noise. With `method.own_states`, it is built
        from the network's own one-step estimate instead, without noise. A "state_gain" in the batch
        then scales that estimate's correction.
        """
        end, psi = self.endpoint(batch), batch["psi"]
        if self.config.own_states:
            with torch.no_grad():
                correction = self.restore(networks[part], batch, steps=1).image - end
                state = end + psi * batch.get("state_gain", 1) * correction
        else:
            state = end + psi * (batch["hr"] - end) + batch["noise"]
        prediction = self.estimate(networks[part], batch, end, state, batch["t"], psi)
        return self.estimate_losses(networks, batch, prediction)

    def estimate_losses(self, networks: Networks, batch: Batch, estimate: Restored) -> Terms:
        """Compare an estimate with the true HR images, by default with the standard losses."""
        return pixel_losses(self.config, networks, batch, estimate)

    def restore(self, generator: Network, batch: Batch, steps: int) -> Restored:
        """Predict the HR images by sampling the bridge deterministically from the LR endpoint.

        Each of the `steps` steps calls the network once. The last estimate is returned.
        """
        state = end = self.endpoint(batch)
        for t, s in pairwise(sampling_grid(self.config.timesteps, steps)):
            time_and_psi = (
                torch.full((len(end),), v, device=end.device) for v in (t, float(self.psi[t]))
            )
            prediction = self.estimate(generator, batch, end, state, *time_and_psi)
            if s:
                # The state at T is free of noise, so the first step carries nothing over.
                state_weight = float(self.omega[s] / self.omega[t]) if self.omega[t] else 0.0
                estimate_weight = float(self.psi[s] - self.psi[t] * state_weight)
                state = (
                    end + state_weight * (state - end) + estimate_weight * (prediction.image - end)
                )
        return prediction
