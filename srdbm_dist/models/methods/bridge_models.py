"""SR-DBM as published: the bridge on single slices, with a U-Net.

The bridge on 3D slabs.
"""

import torch
from torch import Tensor, nn

from srdbm_dist.config.method_specs.main_models import SLAB_BRIDGE, SLICE_BRIDGE
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.models.methods.base import Network, Restored
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.methods.bridge import Bridge
from srdbm_dist.models.methods.endpoints import corrected, slab_endpoint
from srdbm_dist.models.networks.slab_net import SlabNet
from srdbm_dist.models.networks.unet import UNet


class SliceBridge(Bridge):
    description = SLICE_BRIDGE

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        return UNet(2, self.network)

    def endpoint(self, batch: Batch) -> Tensor:
        return batch.enlarged()

    def estimate(
        self, network: Network, batch: Batch, end: Tensor, state: Tensor, t: Tensor, psi: Tensor
    ) -> Restored:
        return Restored(end + network(torch.cat([state, end], dim=1), t))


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
