"""A 3D regression from slices of any thickness and spacing."""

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
from srdbm_dist.models.methods.endpoints import is_flat, positive_scale, without_margin
from srdbm_dist.models.methods.regression import Regression
from srdbm_dist.models.networks.any_spacing_net import SpacingNet

_USUAL_ERROR = 0.12  # of interpolation, as an RMS on the networks' scale


def _facts(by: Degradation) -> list[float]:
    """Each spans about ±1 in training."""
    spacing, (x, y, thickness) = by.ratio[2], by.width
    noise = math.log(by.noise + 0.005) + 3.3
    return [2 * math.log(spacing / 3.5), 6 * math.log(thickness / spacing), math.log(x * y), noise]


def _places(batch: Batch) -> np.ndarray:
    """Of each sample's HR slices, among its LR slices within the margin."""
    depth = batch["hr"].shape[4] if "hr" in batch else batch.geometries[0].hr_shape[2]
    places = np.stack([np.resize(each.positions()[2], depth) for each in batch.geometries])
    return (places - MARGIN).clip(-0.5, batch["lr"].shape[4] - 2 * MARGIN - 0.501)


def _at(volumes: Tensor, positions: np.ndarray) -> Tensor:
    weights = torch.from_numpy(cubic_weights(positions, volumes.shape[4])).to(volumes)
    return (volumes.flatten(1, 3) @ weights.mT).view(*volumes.shape[:4], -1)


def _interpolated(batch: Batch) -> Tensor:
    return _at(batch["lr"][:, :, MARGIN:-MARGIN, MARGIN:-MARGIN], _places(batch) + MARGIN)


class AnySpacing(Regression):
    description = ANY_SPACING

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        return SpacingNet(self.network, len(_facts(trained_on)), self.channels)

    def weigh(self, batch: Batch) -> None:
        """A sample counts for less the harder it is, or the thickest and noisiest would rule."""
        known = batch["is_known"].float().mean((1, 2, 3, 4), keepdim=True).clamp(min=0.02)
        squares = ((_interpolated(batch) - batch["hr"]) * batch["is_known"]).square()
        error = (squares.mean((1, 2, 3, 4), keepdim=True) / known).sqrt()
        batch["weight"] = _USUAL_ERROR / (error + _USUAL_ERROR / 4) / known

    def output(self, generator: Network, batch: Batch, **more: Any) -> Tensor:
        facts = batch["lr"].new_tensor([_facts(each.degradation) for each in batch.geometries])
        finer = generator(batch["lr"], facts, **more)
        return _at(finer, (_places(batch) + 0.5) * FINER_SLICES - 0.5)

    def finished(self, batch: Batch, output: Tensor) -> Restored:
        lr, own = batch["lr"], np.floor(_places(batch) + 0.5)
        flat = _at(is_flat(without_margin(lr, MARGIN - 1)).to(lr), own) > 0.5
        image = torch.where(
            flat, _at(without_margin(lr), own), _interpolated(batch) + output[:, :1]
        )
        return Restored(image, positive_scale(output, flat))
