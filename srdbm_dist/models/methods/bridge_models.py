"""The two single-network diffusion bridge methods: SR-DBM on 2D slices, and a 3D variant.

The 3D variant works on slabs, which are 3D patches of adjacent slices.
"""

import torch
from torch import Tensor, nn

from srdbm_dist.config.method_specs.main_models import SLAB_BRIDGE, SLICE_BRIDGE
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.models.methods.base import Network, Restored
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.methods.bridge import Bridge
from srdbm_dist.models.methods.endpoints import apply_correction, upsample_slab
from srdbm_dist.models.networks.slab_net import SlabNet
from srdbm_dist.models.networks.unet import UNet


class SliceBridge(Bridge):
    """SR-DBM as published: a diffusion bridge on single slices, with a 2D U-Net."""

    description = SLICE_BRIDGE

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        """Build the U-Net, whose two input channels are the bridge's state and the LR slice."""
        return UNet(2, self.network)

    def endpoint(self, batch: Batch) -> Tensor:
        """Return the LR slices, upsampled to the HR grid by nearest neighbour."""
        return batch.enlarged()

    def estimate(
        self, network: Network, batch: Batch, end: Tensor, state: Tensor, t: Tensor, psi: Tensor
    ) -> Restored:
        """Estimate the HR slices as the upsampled LR slices plus the U-Net's residual."""
        return Restored(end + network(torch.cat([state, end], dim=1), t))


class SlabBridge(Bridge):
    """A diffusion bridge on 3D slabs, whose network gets the LR slab, the state and ψ(t)."""

    description = SLAB_BRIDGE

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        """Build the 3D slab network for the training factor, with inputs for the bridge's state."""
        outputs = 2 if self.config.uncertainty == "scale" else 1
        return SlabNet(self.network, trained_on.factor, outputs, takes_state=True)

    def endpoint(self, batch: Batch) -> Tensor:
        """Return the LR slabs, upsampled by the interpolation that `method.endpoint` names."""
        return upsample_slab(batch["lr"], batch.factor, self.config.endpoint)

    def estimate(
        self, network: Network, batch: Batch, end: Tensor, state: Tensor, t: Tensor, psi: Tensor
    ) -> Restored:
        """Estimate the HR slabs as the upsampled LR slabs plus the network's correction."""
        output = network(batch["lr"], state - end, psi)
        return Restored(*apply_correction(end, output, batch["lr"], batch.factor))
