"""All that training and prediction know of a method. Images are normalised to about [-1, 1]."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor, nn

GENERATOR = "generator"
PERCEPTUAL = "lpips"

Network = Callable[..., Tensor]

# Slices: "hr" is (batch, 1, H, W), "lr" is (batch, context slices, h, w), "position" is (batch,).
# Slabs: "hr" and "is_known" are (batch, 1, X, Y, Z), and "lr" is (batch, 1, x, y, z) with margin.
# Training adds the method's own draws; prediction has no "hr".
Batch = Mapping[str, Tensor]


class Restored(NamedTuple):
    """Shaped like "hr". `scale`, if predicted, is a high quantile of the absolute error."""

    image: Tensor
    scale: Tensor | None = None


class Method(Protocol):
    # LR voxels of context around a slab, or None for a method that works on slices.
    slab_margin: int | None

    def build_networks(self) -> dict[str, nn.Module]:
        """One network an optimiser, in the order they step. GENERATOR is the one that is kept."""

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """All the randomness for one sample whose "hr" has `shape`."""

    def losses(self, part: str, networks: Mapping[str, Network], batch: Batch) -> dict[str, Tensor]:
        """Batch means. "loss" trains the network named `part`; the rest are only logged.

        `networks` also holds the frozen LPIPS network, under PERCEPTUAL.
        """

    def restore(self, generator: Network, batch: Batch, steps: int) -> Restored:
        """The HR images."""
