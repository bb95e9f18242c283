"""The `fast` presets' model: one pass of a 3D network, without noise, time or steps."""

from torch import Tensor, nn

from srdbm_dist.catalogue.ours import MARGIN, SLAB_REGRESSION
from srdbm_dist.methods.batches import Batch
from srdbm_dist.methods.endpoints import corrected, slab_endpoint
from srdbm_dist.methods.losses import pixel_losses
from srdbm_dist.methods.protocol import Method, Network, Networks, Restored, Terms
from srdbm_dist.networks.slab_net import SlabNet
from srdbm_dist.scans.degradation import Degradation
from srdbm_dist.scans.regions import Region, cut, with_margin


class SlabRegression(Method):
    description = SLAB_REGRESSION

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        outputs = 2 if self.config.uncertainty == "scale" else 1
        return SlabNet(self.network, trained_on.factor, outputs, takes_state=False)

    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        return pixel_losses(self.config, networks, batch, self.restore(networks[part], batch, 1))

    def restore(self, generator: Network, batch: Batch, steps: int) -> Restored:
        return self._finished(generator(batch["lr"]), batch["lr"], batch.factor)

    def restore_part(
        self, generator: Network, batch: Batch, steps: int, lr: Region, hr: Region
    ) -> Restored:
        output = generator(batch["lr"], wanted=lr)
        return self._finished(output, cut(batch["lr"], with_margin(lr, MARGIN)), batch.factor)

    def _finished(self, output: Tensor, lr: Tensor, factor: tuple[int, ...]) -> Restored:
        end = slab_endpoint(lr, factor, self.config.endpoint)
        return Restored(*corrected(end, output, lr, factor))
