"""The bridge on 3D slabs."""

from torch import Tensor, nn

from srdbm_dist.catalogue.ours import SLAB_BRIDGE
from srdbm_dist.methods.batches import Batch
from srdbm_dist.methods.bridge import Bridge
from srdbm_dist.methods.endpoints import corrected, slab_endpoint
from srdbm_dist.methods.protocol import Network, Restored
from srdbm_dist.networks.slab_net import SlabNet
from srdbm_dist.scans.degradation import Degradation


class SlabBridge(Bridge):
    description = SLAB_BRIDGE

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        outputs = 2 if self.config.uncertainty == "scale" else 1
        return SlabNet(self.network, trained_on.factor, outputs, takes_state=True)

    def endpoint(self, batch: Batch) -> Tensor:
        return slab_endpoint(batch["lr"], batch.factor, self.config.endpoint)

    def estimate(
        self, network: Network, batch: Batch, end: Tensor, state: Tensor, t: Tensor, psi: Tensor
    ) -> Restored:
        output = network(batch["lr"], state - end, psi)
        return Restored(*corrected(end, output, batch["lr"], batch.factor))
