"""The any-spacing regression: a 3D model for scans with any slice thickness and spacing.

The network predicts corrections on a fixed number of finer slices within each LR slice. These are
interpolated to the positions of the HR slices, and added to a cubic interpolation of the input.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from srdbm_dist.config.method_specs.main_models import ANY_SPACING, FINER_SLICES, MARGIN
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.imaging.resampling import cubic_weights
from srdbm_dist.models.methods.base import Network, Restored
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.methods.endpoints import flat_mask, positive_scale, remove_margin
from srdbm_dist.models.methods.regression import Regression
from srdbm_dist.models.networks.any_spacing_net import AnySpacingNet

_CONDITIONING_SIZE = 4
_TYPICAL_ERROR = 0.12  # the RMS error of plain interpolation, in normalised intensity


def _conditioning(batch: Batch) -> Tensor:
    """Return the numbers that describe each sample's acquisition to the network, as (batch, 4).

    They stand for the slice spacing, the ratio of thickness to spacing, the pixel area and the
    noise level. Each is a logarithm, scaled to span about ±1 in training. Lengths are counted in HR
    voxels along their own axis. In training, the noise is estimated on the device.
    """
    rows = []
    for (_, _, spacing), (x, y, thickness), _, noise in (g.degradation for g in batch.geometries):
        sizes = 2 * math.log(spacing / 3.5), 6 * math.log(thickness / spacing), math.log(x * y)
        rows.append((*sizes, noise))
    numbers = torch.tensor(rows).to(batch["lr"], non_blocking=True)
    noise_level = (batch.get("noise", numbers[:, -1]) + 0.005).log() + 3.3
    return torch.cat([numbers[:, :-1], noise_level[:, None]], dim=1)


def _hr_slice_positions(batch: Batch) -> np.ndarray:
    """Return the position of each HR slice as a fractional LR slice index, shaped (batch, Z).

    Index 0 is the first LR slice inside the margin. Positions are clipped to the slices inside it.
    """
    depth = batch["hr"].shape[4] if "hr" in batch else batch.geometries[0].hr_shape[2]
    positions = np.stack(
        [np.resize(geometry.positions()[2], depth) for geometry in batch.geometries]
    )
    return (positions - MARGIN).clip(-0.5, batch["lr"].shape[4] - 2 * MARGIN - 0.501)


def _resample_slices(volumes: Tensor, positions: np.ndarray) -> Tensor:
    """Resample volumes along the slice axis by cubic interpolation.

    Args:
        volumes: A tensor of shape (batch, channels, X, Y, slices).
        positions: Each sample's fractional slice indices, of shape (batch, Z).

    Returns:
        A tensor of shape (batch, channels, X, Y, Z).
    """
    weights = torch.from_numpy(cubic_weights(positions, volumes.shape[4]))
    weights = weights.to(volumes, non_blocking=True)
    return (volumes.flatten(1, 3) @ weights.mT).view(*volumes.shape[:4], -1)


def _interpolate_lr(batch: Batch) -> Tensor:
    """Return the cubic interpolation of the LR slabs at the HR slices, without the margin."""
    return _resample_slices(
        batch["lr"][:, :, MARGIN:-MARGIN, MARGIN:-MARGIN], _hr_slice_positions(batch) + MARGIN
    )


class AnySpacing(Regression):
    """A one-pass 3D super-resolution method that is conditioned on the scan's slice geometry.

    The batch's "lr" has the scan's own slices, already resampled in-plane to the HR pixels.
    """

    description = ANY_SPACING

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        """Build the any-spacing network, whose architecture does not depend on the factor."""
        return AnySpacingNet(self.network, _CONDITIONING_SIZE, self.channels)

    def set_loss_weights(self, batch: Batch) -> None:
        """Store a loss weight per sample in `batch["weight"]`, lower for harder samples.

        The weight falls with the RMS error of plain interpolation, or the thickest and noisiest
        samples would dominate training. It also makes up for voxels without ground truth.
        """
        known_fraction = batch["is_known"].float().mean((1, 2, 3, 4), keepdim=True).clamp(min=0.02)
        squared_errors = ((_interpolate_lr(batch) - batch["hr"]) * batch["is_known"]).square()
        error = (squared_errors.mean((1, 2, 3, 4), keepdim=True) / known_fraction).sqrt()
        batch["weight"] = _TYPICAL_ERROR / (error + _TYPICAL_ERROR / 4) / known_fraction

    def output(self, generator: Network, batch: Batch, **kwargs: Any) -> Tensor:
        """Run the network, and resample its output from the finer slices to the HR slices."""
        finer = generator(batch["lr"], _conditioning(batch), **kwargs)
        return _resample_slices(finer, (_hr_slice_positions(batch) + 0.5) * FINER_SLICES - 0.5)

    def build_prediction(self, batch: Batch, output: Tensor) -> Restored:
        """Add the network's correction to the cubic interpolation of the LR slabs.

        In flat (masked) background, the result is the nearest LR voxel instead.
        """
        lr, nearest_slices = batch["lr"], np.floor(_hr_slice_positions(batch) + 0.5)
        flat = (
            _resample_slices(flat_mask(remove_margin(lr, MARGIN - 1)).to(lr), nearest_slices) > 0.5
        )
        image = torch.where(
            flat,
            _resample_slices(remove_margin(lr), nearest_slices),
            _interpolate_lr(batch) + output[:, :1],
        )
        return Restored(image, positive_scale(output, flat))
