"""SR-DBM: a diffusion bridge from the low- to the high-resolution image."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.config.schema import MethodConfig, NetworkConfig
from srdbm_dist.methods.protocol import GENERATOR, PERCEPTUAL, Batch, Network
from srdbm_dist.methods.schedule import bridge_coefficients, sampling_grid
from srdbm_dist.networks.unet import UNet
from srdbm_dist.scans.slices import NEIGHBOURS


class DiffusionBridge:
    def __init__(self, config: MethodConfig, network: NetworkConfig, factor: Sequence[int]) -> None:
        self.config, self.network, self.factor = config, network, tuple(factor)
        self.psi, self.omega = bridge_coefficients(config.timesteps, config.nu)

    def build_networks(self) -> dict[str, nn.Module]:
        return {GENERATOR: UNet(2, self.network)}

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        t = rng.integers(1, self.config.timesteps, endpoint=True)
        return {
            "t": np.array(t),
            "psi": np.full((1, 1, 1), self.psi[t], np.float32),
            "noise": np.float32(self.omega[t]) * rng.standard_normal(shape, np.float32),
        }

    def losses(self, part: str, networks: Mapping[str, Network], batch: Batch) -> dict[str, Tensor]:
        hr, lr = batch["hr"], self._endpoint(batch)
        state = lr + batch["psi"] * (hr - lr) + batch["noise"]
        estimate = lr + networks[part](torch.cat([state, lr], dim=1), batch["t"])
        terms = {"l1": F.l1_loss(estimate, hr)}
        loss = self.config.l1_weight * terms["l1"]
        if self.config.lpips_weight:
            terms["lpips"] = networks[PERCEPTUAL](estimate, hr).mean()
            loss = loss + self.config.lpips_weight * terms["lpips"]
        return {"loss": loss, **terms}

    def restore(self, generator: Network, batch: Batch, steps: int) -> Tensor:
        state = lr = self._endpoint(batch)
        for t, s in pairwise(sampling_grid(self.config.timesteps, steps)):
            times = torch.full((len(lr),), t, device=lr.device)
            residual = generator(torch.cat([state, lr], dim=1), times)
            # The state at T is free of noise, so the first step carries nothing over.
            carried = float(self.omega[s] / self.omega[t]) if self.omega[t] else 0.0
            fresh = float(self.psi[s] - self.psi[t] * carried)
            state = lr + carried * (state - lr) + fresh * residual
        return state

    def _endpoint(self, batch: Batch) -> Tensor:
        """The LR slice on the HR grid, by nearest neighbour."""
        own = batch["lr"][:, NEIGHBOURS, None]
        return own.repeat_interleave(self.factor[0], 2).repeat_interleave(self.factor[1], 3)
