"""SR-DBM with neighbouring slices: the paper's bridge, with a 2D network that sees five LR slices.

One pass of the network estimates all the HR slices within one LR slice. They are the channels of
its state and of its output. So the method trains on slabs (3D patches of adjacent slices), although
its network is 2D. docs/concepts/bridge.md gives the reasons for the design.
"""

import numpy as np
import torch
from torch import Tensor, nn

from srdbm_dist.config.method_specs.main_models import CONTEXT_BRIDGE, MARGIN
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.models.methods.base import PERCEPTUAL, Network, Networks, Restored, Terms
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.methods.bridge import Bridge
from srdbm_dist.models.methods.endpoints import (
    apply_correction,
    cubic_matrix,
    upsample_nearest,
    upsample_slab,
)
from srdbm_dist.models.methods.losses import EXTRA_LOSS_PREFIX, add_lpips_loss, pixel_losses
from srdbm_dist.models.networks.context_unet import ContextUNet

# The LR slice, the differences of its neighbours from it, and the difference of its voxels' blocks.
CONTEXT_CHANNELS = 2 * MARGIN + 2
# Differences between images are much smaller than the images, so the network gets them amplified.
_DETAIL_GAIN, _NEIGHBOUR_GAIN, _OUTPUT_GAIN = 4, 2, 0.5
_STATE_GAIN_SPREAD = 0.25  # the standard deviation of the random factor on a training state


def context_images(lr: Tensor, factor: tuple[int, ...]) -> Tensor:
    """Return the images that show the network each LR slice of a slab and the slice's neighbours.

    The first channel is the slice, enlarged by bicubic interpolation. The others are differences
    from it: of the interpolated neighbours, in order, and of the slice enlarged by nearest
    neighbour. That last image tells the network where the LR voxels begin and end.

    Args:
        lr: LR slabs of shape (batch, 1, x, y, z), including a margin of `MARGIN` on every side.
        factor: The upsampling factor along each axis.

    Returns:
        A tensor of shape (batch * LR slices inside the margin, `CONTEXT_CHANNELS`, X, Y).
    """
    slices = lr[:, 0].movedim(3, 1)
    rows, columns = (cubic_matrix(lr.shape[2 + axis], factor[axis], lr.device) for axis in (0, 1))
    stacks = (rows @ slices @ columns.T).unfold(1, 2 * MARGIN + 1, 1).flatten(0, 1).movedim(3, 1)
    before, centre, after = stacks.split([MARGIN, 1, MARGIN], dim=1)
    inner = slice(MARGIN, -MARGIN)
    blocks = upsample_nearest(slices[:, inner, inner, inner].flatten(0, 1)[:, None], factor[:2])
    neighbours = _NEIGHBOUR_GAIN * (torch.cat([before, after], dim=1) - centre)
    return torch.cat([centre, neighbours, _DETAIL_GAIN * (blocks - centre)], dim=1)


def _slices_to_channels(slabs: Tensor, depth: int) -> Tensor:
    """Turn slabs (batch, 1, X, Y, Z) into images (batch * Z / depth, depth, X, Y)."""
    return slabs[:, 0].movedim(3, 1).reshape(-1, depth, *slabs.shape[2:4])


def _channels_to_slices(images: Tensor, batch: int, depth: int) -> Tensor:
    """Turn images (batch * Z / depth, channels * depth, X, Y) into (batch, channels, X, Y, Z)."""
    stacks = images.unflatten(1, (-1, depth)).unflatten(0, (batch, -1))
    return stacks.permute(0, 2, 4, 5, 1, 3).flatten(4)


class ContextBridge(Bridge):
    """SR-DBM with neighbouring slices, the model of the `srdbm-context` presets."""

    description = CONTEXT_BRIDGE

    def channels(self, depth: int) -> tuple[int, int]:
        """Return the network's input and output channels, for `depth` HR slices per LR slice."""
        return depth + CONTEXT_CHANNELS, depth * (2 if self.config.uncertainty == "scale" else 1)

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        """Build the U-Net, whose channels depend on the through-plane factor."""
        return ContextUNet(*self.channels(trained_on.factor[2]), self.network)

    def call_network(self, network: Network, images: Tensor, t: Tensor, depth: int) -> Tensor:
        """Run the network on one image for each LR slice, and return its raw output."""
        return network(images, t)

    def endpoint(self, batch: Batch) -> Tensor:
        """Return the LR slabs, upsampled by the interpolation that `method.endpoint` names."""
        if "endpoint" not in batch:
            batch["endpoint"] = upsample_slab(batch["lr"], batch.factor, self.config.endpoint)
        return batch["endpoint"]

    def estimate(
        self, network: Network, batch: Batch, end: Tensor, state: Tensor, t: Tensor, psi: Tensor
    ) -> Restored:
        """Estimate the HR slabs as the endpoint plus a correction for each LR slice."""
        lr, factor, depth = batch["lr"], batch.factor, batch.factor[2]
        if "context" not in batch:  # it is the same at every sampling step
            batch["context"] = context_images(lr, factor)
        offsets = _slices_to_channels(_DETAIL_GAIN * (state - end), depth)
        images = torch.cat([offsets, batch["context"]], dim=1)
        times = t[:, None].expand(-1, len(images) // len(t)).flatten()
        output = _OUTPUT_GAIN * self.call_network(network, images, times, depth)
        return Restored(
            *apply_correction(end, _channels_to_slices(output, len(lr), depth), lr, factor)
        )

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """Sample the bridge's time and noise, a gain for the state, and a slice order for LPIPS.

        The gain, of mean 1, makes some training states too sharp and others too smooth. The
        network then learns to correct such states, and its later sampling steps lose less PSNR.

        LPIPS scores every `method.lpips_stride`-th slice. Starting from a random slice lets it
        reach each of the network's output channels, however thin the slab is.
        """
        drawn, slices = super().draw(rng, shape), np.arange(shape[-1])
        return drawn | {
            "state_gain": rng.normal(1, _STATE_GAIN_SPREAD, [1] * len(shape)).astype(np.float32),
            "lpips_order": np.roll(slices, rng.integers(len(slices))),
        }

    def estimate_losses(self, networks: Networks, batch: Batch, estimate: Restored) -> Terms:
        """Compute the pixel losses, with LPIPS weighted by ψ(t).

        So the first sampling step aims at the lowest error, and the later steps add texture.
        """
        order = batch["lpips_order"][:, None, None, None].expand_as(batch["hr"])

        def reorder(*slabs: Tensor) -> list[Tensor]:
            return [slab.gather(4, order) for slab in slabs]

        others = {name: network for name, network in networks.items() if name != PERCEPTUAL}
        if extra := networks.get(key := EXTRA_LOSS_PREFIX + "lpips"):
            others[key] = lambda *pair: extra(*reorder(*pair))
        terms = pixel_losses(self.config, others, batch, estimate)
        pair = reorder(torch.where(batch["is_known"], estimate.image, batch["hr"]), batch["hr"])
        in_plane = self.config.model_copy(update={"lpips_axes": (2,)})  # the slabs are too thin
        return add_lpips_loss(in_plane, networks, terms, *pair, share=batch["psi"].flatten())
