"""A plugin with a whole method: flow matching from the enlarged LR slice to the HR slice.

The network learns the velocity along the straight line between the two images. Prediction follows
that velocity in `sample.steps` Euler steps:

    srdbm train STORE --out RUN -c tiny plugins=[flow_method.py] method.name=flow
"""

import numpy as np
import torch
from torch import Tensor, nn

from srdbm_dist.plugins import (
    Batch,
    Degradation,
    Method,
    MethodConfig,
    MethodSpec,
    Network,
    NetworkConfig,
    Networks,
    Restored,
    Terms,
    add_image_losses,
    register_method,
)


@register_method
class Flow(Method):
    """Flow matching on single slices. `width` is the setting network.options.width."""

    description = MethodSpec("flow", "Flow matching", keys=("sample.steps",))

    def __init__(self, config: MethodConfig, network: NetworkConfig, width: int = 32) -> None:
        super().__init__(config, network)
        self.width = width

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        """Build a small network whose inputs are the state, the enlarged LR slice and the time."""
        layers: list[nn.Module] = [nn.Conv2d(3, self.width, 5, padding="same"), nn.SiLU()]
        for dilation in (2, 4, 1):
            layers += [nn.Conv2d(self.width, self.width, 3, 1, "same", dilation), nn.SiLU()]
        return nn.Sequential(*layers, nn.Conv2d(self.width, 1, 1))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """Draw a sample's time. Numbers from `rng` are the same on any number of ranks."""
        return {"time": rng.random((1, 1, 1), np.float32)}

    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        """Return the mean absolute error of the velocity, plus any losses of `method.losses`."""
        start, time, hr = batch.enlarged(), batch["time"], batch["hr"]
        velocity = self._velocity(networks[part], start.lerp(hr, time), start, time)
        terms = {"loss": (velocity - (hr - start)).abs().mean()}
        return add_image_losses(self.config, networks, terms, start + velocity, hr)

    def restore(self, generator: Network, batch: Batch, steps: int) -> Restored:
        """Follow the velocity from the enlarged LR slice, at time 0, to time 1."""
        state = start = batch.enlarged()
        for step in range(steps):
            state = state + self._velocity(generator, state, start, step / steps) / steps
        return Restored(state)

    def _velocity(
        self, network: Network, state: Tensor, start: Tensor, time: Tensor | float
    ) -> Tensor:
        """Call the network, with the time as a third channel."""
        return network(torch.cat([state, start, time * torch.ones_like(state)], dim=1))
