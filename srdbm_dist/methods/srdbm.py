"""SR-DBM: a diffusion bridge from the low- to the high-resolution image, on slices or on slabs."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.config.schema import COVERAGE, MethodConfig, NetworkConfig
from srdbm_dist.methods import endpoints
from srdbm_dist.methods.protocol import Batch, Method, Network, Networks, Restored, Terms
from srdbm_dist.methods.schedule import bridge_coefficients, sampling_grid
from srdbm_dist.networks.slab_net import MARGIN, SlabNet, reach
from srdbm_dist.networks.unet import UNet
from srdbm_dist.scans.regions import Region, cut, scaled, with_margin

SCALE_LOSS_WEIGHT = 0.5
SCALE_SHARPNESS = 10
PERCEPTUAL_STRIDE = 7  # odd, so that it meets every position within an LR slice


class DiffusionBridge(Method):
    def __init__(self, config: MethodConfig, network: NetworkConfig, factor: Sequence[int]) -> None:
        super().__init__(config, network, factor)
        self.psi, self.omega = bridge_coefficients(config.timesteps, config.nu)
        self.slab_margin = MARGIN if network.kind == "slab" else None
        # A slab network that only ever trains at t = T has no use for the state.
        self._takes_state = self.slab_margin is None or config.terminal_share < 1

    def build_generator(self) -> nn.Module:
        if self.slab_margin is None:
            return UNet(2, self.network)
        outputs = 2 if self.config.uncertainty == "scale" else 1
        return SlabNet(self.network, self.factor, outputs, self._takes_state)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        if not self._takes_state:
            return {}
        t = int(rng.integers(1, self.config.timesteps, endpoint=True))
        if self.config.terminal_share and rng.random() < self.config.terminal_share:
            t = self.config.timesteps
        return {
            "t": np.array(t),
            "psi": np.full([1] * len(shape), self.psi[t], np.float32),
            "noise": np.float32(self.omega[t]) * rng.standard_normal(shape, np.float32),
        }

    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        hr, endpoint = batch["hr"], self._endpoint(batch)
        if not self._takes_state:
            estimate, scale = self._estimate(networks[part], batch, endpoint)
        else:
            if self.config.own_states:
                with torch.no_grad():
                    first = self.restore(networks[part], batch, steps=1).image
                state = endpoint + batch["psi"] * (first - endpoint)
            else:
                state = endpoint + batch["psi"] * (hr - endpoint) + batch["noise"]
            time = (state, batch["t"], batch["psi"])
            estimate, scale = self._estimate(networks[part], batch, endpoint, *time)
        if "is_known" in batch:
            estimate = torch.where(batch["is_known"], estimate, hr)

        l1 = F.smooth_l1_loss(estimate, hr, beta=self.config.l1_smoothing)
        terms = {"loss": self.config.l1_weight * l1, "l1": l1}
        if scale is not None:
            # The pinball loss, whose gradient is bounded. A likelihood's made training diverge.
            excess = ((estimate - hr).detach().abs() - scale) * batch["is_known"]
            terms["scale"] = torch.maximum(COVERAGE * excess, (COVERAGE - 1) * excess).mean()
            terms["loss"] = terms["loss"] + SCALE_LOSS_WEIGHT * terms["scale"]
        return self.with_lpips(terms, networks, _as_slices(estimate), _as_slices(hr))

    def restore(self, generator: Network, batch: Batch, steps: int) -> Restored:
        state = endpoint = self._endpoint(batch)
        for t, s in pairwise(
            sampling_grid(self.config.timesteps, steps if self._takes_state else 1)
        ):
            time = (
                torch.full((len(state),), value, device=state.device)
                for value in (t, float(self.psi[t]))
            )
            estimate, scale = self._estimate(generator, batch, endpoint, state, *time)
            # The state at T is free of noise, so the first step carries nothing over.
            carried = float(self.omega[s] / self.omega[t]) if self.omega[t] else 0.0
            fresh = float(self.psi[s] - self.psi[t] * carried)
            state = (
                estimate
                if s == 0
                else endpoint + carried * (state - endpoint) + fresh * (estimate - endpoint)
            )
        return Restored(state, scale)

    def halo(self, steps: int) -> int:
        """The LR voxels around a tile, beyond the margin, that its result depends on."""
        return reach(self.network, self.factor) * (steps if self._takes_state else 1)

    def restore_tile(self, generator: Network, lr: Tensor, tile: Region, steps: int) -> Restored:
        """As `restore`, for a part of the slab `lr`, which should hold the part's halo."""
        if self._takes_state:
            image, scale = self.restore(generator, {"lr": lr}, steps)
            box = scaled(tile, self.factor)
            return Restored(cut(image, box), None if scale is None else cut(scale, box))
        output, batch = generator(lr, wanted=tile), {"lr": cut(lr, with_margin(tile, MARGIN))}
        return Restored(*self._finished(output, batch["lr"], self._endpoint(batch)))

    def _endpoint(self, batch: Batch) -> Tensor:
        if self.slab_margin is None:
            return self.enlarged(batch)
        if self.config.endpoint == "tricubic":
            return endpoints.tricubic(batch["lr"], self.factor)
        return endpoints.nearest(endpoints.without_margin(batch["lr"]), self.factor)

    def _estimate(
        self, network: Network, batch: Batch, endpoint: Tensor, *time: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """The clean image, and the scale of its error. `time` is x_t, t and ψ_t."""
        if self.slab_margin is None:
            return endpoint + network(torch.cat([time[0], endpoint], dim=1), time[1]), None
        lr = batch["lr"]
        output = network(lr, time[0] - endpoint, time[2]) if self._takes_state else network(lr)
        return self._finished(output, lr, endpoint)

    def _finished(
        self, output: Tensor, lr: Tensor, endpoint: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        # Flat background stays exactly flat, which a network can only approximate.
        flat = endpoints.nearest(endpoints.is_flat(lr), self.factor)
        background = endpoints.nearest(endpoints.without_margin(lr), self.factor)
        estimate = torch.where(flat, background, endpoint + output[:, :1])
        if output.shape[1] == 1:
            return estimate, None
        return estimate, F.softplus(output[:, 1:], beta=SCALE_SHARPNESS).masked_fill(flat, 0)


def _as_slices(images: Tensor) -> Tensor:
    """LPIPS is two-dimensional, and costs more than the slab network, so it sees a few slices."""
    if images.ndim == 4:
        return images
    return images[..., ::PERCEPTUAL_STRIDE].movedim(4, 1).flatten(0, 1)
