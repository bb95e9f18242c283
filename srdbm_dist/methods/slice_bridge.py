"""SR-DBM as published: the bridge on single slices, with a U-Net."""

import torch
from torch import Tensor, nn

from srdbm_dist.catalogue.ours import SLICE_BRIDGE
from srdbm_dist.methods.batches import Batch
from srdbm_dist.methods.bridge import Bridge
from srdbm_dist.methods.protocol import Network, Restored
from srdbm_dist.networks.unet import UNet
from srdbm_dist.scans.degradation import Degradation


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
