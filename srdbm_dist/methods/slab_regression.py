"""The `fast` presets' model: one pass of a 3D network, without noise, time or steps."""

from typing import Any

from torch import Tensor, nn

from srdbm_dist.catalogue.ours import MARGIN, SLAB_REGRESSION
from srdbm_dist.methods.batches import Batch
from srdbm_dist.methods.endpoints import corrected, slab_endpoint
from srdbm_dist.methods.protocol import Network, Restored
from srdbm_dist.methods.regression import Regression
from srdbm_dist.networks.slab_net import SlabNet
from srdbm_dist.scans.degradation import Degradation
from srdbm_dist.scans.regions import Region, cut, with_margin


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
