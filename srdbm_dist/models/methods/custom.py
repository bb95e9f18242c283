"""The methods that train a plugin's network: a 3D regression, and the two 2D U-Net bridges."""

from typing import Any

import torch
from torch import Tensor, nn

from srdbm_dist.config.method_specs.main_models import (
    CUSTOM_BRIDGE,
    CUSTOM_CONTEXT_BRIDGE,
    CUSTOM_REGRESSION,
)
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.models.methods.base import Network, Restored
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.methods.bridge_models import SliceBridge
from srdbm_dist.models.methods.context_bridge import ContextBridge
from srdbm_dist.models.methods.endpoints import apply_correction, upsample_slab
from srdbm_dist.models.methods.regression import Regression


class CustomRegression(Regression):
    """A 3D regression whose network maps the interpolated LR patch to a residual."""

    description = CUSTOM_REGRESSION

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        """Build the network that `network.name` selects, with one input channel."""
        return self.build_named_network(1, self.channels)

    def output(self, generator: Network, batch: Batch, **kwargs: Any) -> Tensor:
        """Run the network on the interpolated LR slabs."""
        return self.call_named_network(generator, self.channels, self._interpolate(batch))

    def build_prediction(self, batch: Batch, output: Tensor) -> Restored:
        """Add the network's residual to the interpolated LR slabs, except in flat background."""
        end = self._interpolate(batch)
        return Restored(*apply_correction(end, output, batch["lr"], batch.factor))

    def _interpolate(self, batch: Batch) -> Tensor:
        """Return the LR slabs on the HR grid, which the batch keeps once they are computed."""
        if "interpolated" not in batch:
            slabs = upsample_slab(batch["lr"], batch.factor, self.config.endpoint)
            batch["interpolated"] = slabs.contiguous()  # a user's network may call `view`
        return batch["interpolated"]


class CustomBridge(SliceBridge):
    """SR-DBM on single slices, with a plugin's 2D network in place of the U-Net."""

    description = CUSTOM_BRIDGE

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        """Build the network that `network.name` selects, for the state and the LR slice."""
        return self.build_named_network(2, 1)

    def estimate(
        self, network: Network, batch: Batch, end: Tensor, state: Tensor, t: Tensor, psi: Tensor
    ) -> Restored:
        """Estimate the HR slices as the upsampled LR slices plus the network's residual."""
        inputs = torch.cat([state, end], dim=1)
        return Restored(end + self.call_named_network(network, 1, inputs, t.float()))


class CustomContextBridge(ContextBridge):
    """SR-DBM with neighbouring slices, with a plugin's 2D network in place of the U-Net."""

    description = CUSTOM_CONTEXT_BRIDGE

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        """Build the network that `network.name` selects, with the U-Net's channels."""
        return self.build_named_network(*self.channels(trained_on.factor[2]))

    def call_network(self, network: Network, images: Tensor, t: Tensor, depth: int) -> Tensor:
        """Run the plugin's network, and check the shape of its output."""
        images = images.contiguous()  # a user's network may call `view`
        return self.call_named_network(network, self.channels(depth)[1], images, t.float())
