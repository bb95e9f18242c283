"""All that training and prediction know of a method. Images are normalised to about [-1, 1]."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from torch import Tensor, nn

from srdbm_dist.config.method_specs import Description
from srdbm_dist.config.sections import MethodConfig, NetworkConfig
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.regions import Region, cut
from srdbm_dist.metrics.lpips import Lpips
from srdbm_dist.models.methods.batches import Batch

GENERATOR = "generator"
DISCRIMINATOR = "discriminator"
PERCEPTUAL = "lpips"

Network = Callable[..., Tensor]
Networks = Mapping[str, Network]
Terms = dict[str, Tensor]


class Restored(NamedTuple):
    """Shaped like "hr". `scale`, if predicted, is a high quantile of the absolute error."""

    image: Tensor
    scale: Tensor | None = None


class Method(ABC):
    description: ClassVar[Description]
    # If not, the HR slices within one LR slice all get one answer, which is then computed once.
    varies_within_slice = False
    # If not, "lr" and "hr" come from unrelated slices.
    is_paired = True
    # Where the generator lies in the state dict of the network named GENERATOR.
    generator_prefix = ""

    def __init__(self, config: MethodConfig, network: NetworkConfig) -> None:
        self.config, self.network = config, network
        self.memory: dict[str, Tensor] = {}  # what a checkpoint must hold besides the networks

    @abstractmethod
    def build_generator(self, trained_on: Degradation) -> nn.Module:
        """The network that is exported, and that `restore` gets."""

    def build_networks(self, trained_on: Degradation) -> dict[str, nn.Module]:
        """One network an optimiser, in the order they step."""
        return {GENERATOR: self.build_generator(trained_on)}

    def build_frozen(self) -> dict[str, nn.Module]:
        """Pretrained networks that the losses need."""
        is_used = self.config.lpips_weight and self.description.reads("method.lpips_weight")
        return {PERCEPTUAL: Lpips()} if is_used else {}

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """All the randomness for one sample whose "hr" has `shape`."""
        return {}

    @abstractmethod
    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        """Batch means. "loss" trains the network named `part`; the rest are only logged.

        Each sample's loss must be its own, or a run would depend on how its batches are cut.
        A part may leave tensors in `batch` for the parts that step after it.
        """

    def end_step(self, gather: Callable[[Any], list[Any]]) -> None:  # noqa: B027
        """Updates `memory`, alike on every rank. `gather` collects one value from each."""

    def distinct_slices(
        self, volume: Geometry, wanted: Sequence[int] | None = None
    ) -> tuple[list[int], np.ndarray]:
        """The HR slices that a slice method must compute, and each wanted one's place in them."""
        indices = np.array(range(volume.hr_shape[2]) if wanted is None else wanted, np.int64)
        if not self.varies_within_slice:
            indices -= indices % volume.degradation.factor[2]
        distinct, places = np.unique(indices, return_inverse=True)
        return distinct.tolist(), places

    def restore(self, generator: Network, batch: Batch, steps: int) -> Restored:
        """The HR images."""
        return Restored(generator(batch.enlarged()))

    def restore_part(
        self, generator: Network, batch: Batch, steps: int, lr: Region, hr: Region
    ) -> Restored:
        """As `restore`, cut to a part of a slab. `lr` is counted from within the margin."""
        image, scale = self.restore(generator, batch, steps)
        return Restored(cut(image, hr), None if scale is None else cut(scale, hr))
