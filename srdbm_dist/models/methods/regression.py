"""A 3D model that corrects an interpolation in one pass.

The `fast` presets' model: one pass of a 3D network, without noise, time or steps.
"""

from abc import abstractmethod
from typing import Any

from torch import Tensor, nn

from srdbm_dist.config.method_specs.main_models import MARGIN, SLAB_REGRESSION
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.imaging.regions import Region, cut, with_margin
from srdbm_dist.models.methods.base import Method, Network, Networks, Restored, Terms
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.methods.endpoints import corrected, slab_endpoint
from srdbm_dist.models.methods.losses import pixel_losses
from srdbm_dist.models.networks.slab_net import SlabNet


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


class SlabRegression(Regression):
    description = SLAB_REGRESSION

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        return SlabNet(self.network, trained_on.factor, self.channels, takes_state=False)

    def output(self, generator: Network, batch: Batch, **more: Any) -> Tensor:
        return generator(batch["lr"], **more)

    def output_within(self, generator: Network, batch: Batch, steps: int, lr: Region) -> Tensor:
        return self.output(generator, batch, wanted=lr)

    def finished(self, batch: Batch, output: Tensor) -> Restored:
        return self._corrected(output, batch["lr"], batch.factor)

    def restore_part(
        self, generator: Network, batch: Batch, steps: int, lr: Region, hr: Region
    ) -> Restored:
        output = self.output_within(generator, batch, steps, lr)
        return self._corrected(output, cut(batch["lr"], with_margin(lr, MARGIN)), batch.factor)

    def _corrected(self, output: Tensor, lr: Tensor, factor: tuple[int, ...]) -> Restored:
        end = slab_endpoint(lr, factor, self.config.endpoint)
        return Restored(*corrected(end, output, lr, factor))
