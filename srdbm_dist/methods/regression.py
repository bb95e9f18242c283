"""A 3D model that corrects an interpolation in one pass."""

from abc import abstractmethod
from typing import Any

from torch import Tensor

from srdbm_dist.methods.batches import Batch
from srdbm_dist.methods.losses import pixel_losses
from srdbm_dist.methods.protocol import Method, Network, Networks, Restored, Terms


class Regression(Method):
    @property
    def channels(self) -> int:
        return 2 if self.config.uncertainty == "scale" else 1

    @abstractmethod
    def output(self, generator: Network, batch: Batch, **more: Any) -> Tensor:
        """The network's correction, and its scale if it has one."""

    @abstractmethod
    def finished(self, batch: Batch, output: Tensor) -> Restored:
        """The interpolation, so corrected."""

    def weigh(self, batch: Batch) -> None:
        """May set each sample's "weight"."""

    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        self.weigh(batch)
        return pixel_losses(self.config, networks, batch, self.restore(networks[part], batch, 1))

    def restore(self, generator: Network, batch: Batch, steps: int) -> Restored:
        return self.finished(batch, self.output(generator, batch))
