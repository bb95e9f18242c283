"""The diffusion bridge's mathematics, for images of any shape. docs/method.md has the formulas."""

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
    """S_t, from the cosine schedule of Nichol and Dhariwal."""
    alpha_bar = np.cos((np.arange(timesteps + 1) / timesteps + 0.008) / 1.008 * np.pi / 2) ** 2
    theta = np.minimum(1 - alpha_bar[1:] / alpha_bar[:-1], 0.999)
    return np.concatenate([[0], theta.cumsum()])


def bridge_coefficients(timesteps: int, nu: float) -> tuple[np.ndarray, np.ndarray]:
    """ψ, the share of the residual, and ω, the noise scale, for t = 0 … T (the paper's eq. 2)."""
    drift = cumulative_drift(timesteps)
    psi = np.sinh(drift[-1] - drift) / np.sinh(drift[-1])
    return psi, np.sqrt(2 * nu * np.sinh(drift) * psi)


def sampling_grid(timesteps: int, steps: int) -> list[int]:
    """Evenly spaced times from T down to 0."""
    return [round(t) for t in np.linspace(timesteps, 0, steps + 1)]


class Bridge(Method):
    def __init__(self, config: MethodConfig, network: NetworkConfig) -> None:
        super().__init__(config, network)
        self.psi, self.omega = bridge_coefficients(config.timesteps, config.nu)

    @abstractmethod
    def endpoint(self, batch: Batch) -> Tensor:
        """The LR image on the HR grid, which is the state at T."""

    @abstractmethod
    def estimate(
        self, network: Network, batch: Batch, end: Tensor, state: Tensor, t: Tensor, psi: Tensor
    ) -> Restored:
        """The HR image, from the state at `t`."""

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        t = int(rng.integers(1, self.config.timesteps, endpoint=True))
        if self.config.terminal_share and rng.random() < self.config.terminal_share:
            t = self.config.timesteps
        return {
            "t": np.array(t),
            "psi": np.full([1] * len(shape), self.psi[t], np.float32),
            "noise": np.float32(self.omega[t]) * rng.standard_normal(shape, np.float32),
        }

    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        end, psi = self.endpoint(batch), batch["psi"]
        if self.config.own_states:
            with torch.no_grad():
                state = end + psi * (self.restore(networks[part], batch, steps=1).image - end)
        else:
            state = end + psi * (batch["hr"] - end) + batch["noise"]
        guess = self.estimate(networks[part], batch, end, state, batch["t"], psi)
        return pixel_losses(self.config, networks, batch, guess)

    def restore(self, generator: Network, batch: Batch, steps: int) -> Restored:
        state = end = self.endpoint(batch)
        for t, s in pairwise(sampling_grid(self.config.timesteps, steps)):
            time = (torch.full((len(end),), v, device=end.device) for v in (t, float(self.psi[t])))
            guess = self.estimate(generator, batch, end, state, *time)
            if s:
                # The state at T is free of noise, so the first step carries nothing over.
                carried = float(self.omega[s] / self.omega[t]) if self.omega[t] else 0.0
                fresh = float(self.psi[s] - self.psi[t] * carried)
                state = end + carried * (state - end) + fresh * (guess.image - end)
        return guess
