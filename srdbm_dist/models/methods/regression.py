"""3D regression methods, which correct an interpolation of the LR scan in one network pass.

They use no noise, time or sampling steps. `SlabRegression` is the model of the `fast` presets.
"""

from abc import abstractmethod
from typing import Any

from torch import Tensor, nn

from srdbm_dist.config.method_specs.main_models import MARGIN, SLAB_REGRESSION
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.imaging.regions import Region, crop_to_region, region_with_margin
from srdbm_dist.models.methods.base import Method, Network, Networks, Restored, Terms
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.methods.endpoints import apply_correction, upsample_slab
from srdbm_dist.models.methods.losses import pixel_losses
from srdbm_dist.models.networks.slab_net import SlabNet


class Regression(Method):
    """The base class of 3D methods that add a network's correction to an interpolated image."""

    @property
    def channels(self) -> int:
        """The number of output channels: the correction, and the error scale if it is predicted."""
        return 2 if self.config.uncertainty == "scale" else 1

    @abstractmethod
    def output(self, generator: Network, batch: Batch, **kwargs: Any) -> Tensor:
        """Run the network on a batch, and return its raw output on the HR grid.

        Args:
            generator: The network.
            batch: The LR slabs and their geometries.
            **kwargs: Further arguments for the network.

        Returns:
            A tensor of shape (batch, channels, X, Y, Z): the correction, followed by the raw error
            scale if the network predicts one.
        """

    @abstractmethod
    def build_prediction(self, batch: Batch, output: Tensor) -> Restored:
        """Add the network's raw output to the interpolated LR slabs, and return the prediction."""

    def set_loss_weights(self, batch: Batch) -> None:
        """Store a loss weight per sample in `batch["weight"]`, if the subclass uses weights.

        The default does nothing, so all samples count equally.
        """

    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        """Compute the pixel losses between the one-pass prediction and the true HR slabs."""
        self.set_loss_weights(batch)
        return pixel_losses(self.config, networks, batch, self.restore(networks[part], batch, 1))

    def restore(self, generator: Network, batch: Batch, steps: int) -> Restored:
        """Predict the HR slabs with one pass of the network, ignoring `steps`."""
        return self.build_prediction(batch, self.output(generator, batch))


class SlabRegression(Regression):
    """The one-pass 3D regression for a fixed whole-number factor, used by the `fast` presets."""

    description = SLAB_REGRESSION

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        """Build the 3D slab network for the training factor, without inputs for a bridge state."""
        return SlabNet(self.network, trained_on.factor, self.channels, takes_state=False)

    def output(self, generator: Network, batch: Batch, **kwargs: Any) -> Tensor:
        """Run the network on the LR slabs, and return its raw output on the HR grid."""
        return generator(batch["lr"], **kwargs)

    def output_within(self, generator: Network, batch: Batch, steps: int, lr: Region) -> Tensor:
        """Return the network's raw output for only the HR voxels within the LR region `lr`."""
        return self.output(generator, batch, region=lr)

    def build_prediction(self, batch: Batch, output: Tensor) -> Restored:
        """Add the network's correction to the upsampled LR slabs, except in flat background."""
        return self._upsample_and_correct(output, batch["lr"], batch.factor)

    def restore_part(
        self, generator: Network, batch: Batch, steps: int, lr: Region, hr: Region
    ) -> Restored:
        """Predict one region of a slab, skipping the computation that cannot affect that region."""
        output = self.output_within(generator, batch, steps, lr)
        return self._upsample_and_correct(
            output, crop_to_region(batch["lr"], region_with_margin(lr, MARGIN)), batch.factor
        )

    def _upsample_and_correct(
        self, output: Tensor, lr: Tensor, factor: tuple[int, ...]
    ) -> Restored:
        """Upsample LR slabs as `method.endpoint` says, and add the network's correction."""
        end = upsample_slab(lr, factor, self.config.endpoint)
        return Restored(*apply_correction(end, output, lr, factor))
