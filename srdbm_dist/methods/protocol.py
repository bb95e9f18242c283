"""All that training and prediction know of a method. Images are normalised to about [-1, 1]."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor, nn

from srdbm_dist.config.schema import MethodConfig, NetworkConfig
from srdbm_dist.methods.baselines.history import History
from srdbm_dist.methods.endpoints import nearest
from srdbm_dist.metrics.lpips import Lpips
from srdbm_dist.scans.slices import NEIGHBOURS

GENERATOR = "generator"
DISCRIMINATOR = "discriminator"
PERCEPTUAL = "lpips"

Network = Callable[..., Tensor]
Networks = Mapping[str, Network]
Terms = dict[str, Tensor]

# Slices: "hr" is (batch, 1, H, W), "lr" is (batch, context slices, h, w), "position" is (batch,),
# and "number", (batch,), is a sample's place in the training stream or a slice's in its volume.
# Slabs: "hr" and "is_known" are (batch, 1, X, Y, Z), and "lr" is (batch, 1, x, y, z) with margin.
# Training adds the method's own draws; prediction has no "hr".
Batch = dict[str, Tensor]


class Restored(NamedTuple):
    """Shaped like "hr". `scale`, if predicted, is a high quantile of the absolute error."""

    image: Tensor
    scale: Tensor | None = None


class Method(ABC):
    # LR voxels of context around a slab, or None for a method that works on slices.
    slab_margin: int | None = None
    # If not, the HR slices within one LR slice all get one answer, which is then computed once.
    varies_within_slice = False
    # If not, "lr" and "hr" come from unrelated slices.
    is_paired = True
    # Where the generator lies in the state dict of the network named GENERATOR.
    generator_prefix = ""
    history: History | None = None

    def __init__(self, config: MethodConfig, network: NetworkConfig, factor: Sequence[int]) -> None:
        self.config, self.network, self.factor = config, network, tuple(factor)

    @abstractmethod
    def build_generator(self) -> nn.Module:
        """The network that is exported, and that `restore` gets."""

    def build_networks(self) -> dict[str, nn.Module]:
        """One network an optimiser, in the order they step."""
        return {GENERATOR: self.build_generator()}

    def build_frozen(self) -> dict[str, nn.Module]:
        """Pretrained networks that the losses need."""
        return {PERCEPTUAL: Lpips()} if self.config.lpips_weight else {}

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """All the randomness for one sample whose "hr" has `shape`."""
        return {}

    @abstractmethod
    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        """Batch means. "loss" trains the network named `part`; the rest are only logged.

        Each sample's loss must be its own, or a run would depend on how its batches are cut.
        A part may leave tensors in `batch` for the parts that step after it.
        """

    def restore(self, generator: Network, batch: Batch, steps: int) -> Restored:
        """The HR images."""
        return Restored(generator(self.enlarged(batch)))

    def enlarged(self, batch: Batch) -> Tensor:
        """A slice's own LR slice, as blocks on the HR grid."""
        return nearest(batch["lr"][:, NEIGHBOURS, None], self.factor[:2])

    def with_lpips(self, terms: Terms, networks: Networks, guess: Tensor, truth: Tensor) -> Terms:
        if not self.config.lpips_weight:
            return terms
        lpips = networks[PERCEPTUAL](guess, truth).mean()
        return terms | {"loss": terms["loss"] + self.config.lpips_weight * lpips, "lpips": lpips}
