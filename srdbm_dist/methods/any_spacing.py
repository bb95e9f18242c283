"""A 3D regression from slices of any thickness and spacing."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from srdbm_dist.catalogue.ours import ANY_SPACING, FINER_SLICES, MARGIN
from srdbm_dist.methods.batches import Batch
from srdbm_dist.methods.endpoints import is_flat, positive_scale, without_margin
from srdbm_dist.methods.losses import pixel_losses
from srdbm_dist.methods.protocol import Method, Network, Networks, Restored, Terms
from srdbm_dist.networks.spacing_net import SpacingNet
from srdbm_dist.scans.degradation import Degradation
from srdbm_dist.scans.resampling import cubic_weights

_USUAL_ERROR = 0.12  # of interpolation, as an RMS on the networks' scale


def _facts(by: Degradation) -> list[float]:
    """Each spans about ±1 in training."""
    spacing, (x, y, thickness) = by.ratio[2], by.width
    noise = math.log(by.noise + 0.005) + 3.3
    return [2 * math.log(spacing / 3.5), 6 * math.log(thickness / spacing), math.log(x * y), noise]


class AnySpacing(Method):
    description = ANY_SPACING

    def build_generator(self, trained_on: Degradation) -> nn.Module:
        outputs = 2 if self.config.uncertainty == "scale" else 1
        return SpacingNet(self.network, len(_facts(trained_on)), outputs)

    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        """A sample counts for less the harder it is, or the thickest and noisiest would rule."""
        plain, guess = self._restore(networks[part], batch)
        known = batch["is_known"].float().mean((1, 2, 3, 4), keepdim=True).clamp(min=0.02)
        squares = ((plain - batch["hr"]) * batch["is_known"]).square()
        error = (squares.mean((1, 2, 3, 4), keepdim=True) / known).sqrt()
        batch["weight"] = _USUAL_ERROR / (error + _USUAL_ERROR / 4) / known
        return pixel_losses(self.config, networks, batch, guess)

    def restore(self, generator: Network, batch: Batch, steps: int) -> Restored:
        return self._restore(generator, batch)[1]

    def _restore(self, generator: Network, batch: Batch) -> tuple[Tensor, Restored]:
        """Cubic interpolation, and that with the network's correction."""
        lr = batch["lr"]
        slices = lr.shape[4] - 2 * MARGIN
        depth = batch["hr"].shape[4] if "hr" in batch else batch.geometries[0].hr_shape[2]
        places = np.stack([np.resize(each.positions()[2], depth) for each in batch.geometries])
        places = (places - MARGIN).clip(-0.5, slices - 0.501)

        def at(volumes: Tensor, positions: np.ndarray) -> Tensor:
            weights = torch.from_numpy(cubic_weights(positions, volumes.shape[4])).to(volumes)
            return (volumes.flatten(1, 3) @ weights.mT).view(*volumes.shape[:4], depth)

        facts = lr.new_tensor([_facts(each.degradation) for each in batch.geometries])
        output = at(generator(lr, facts), (places + 0.5) * FINER_SLICES - 0.5)
        plain = at(lr[:, :, MARGIN:-MARGIN, MARGIN:-MARGIN], places + MARGIN)
        own = np.floor(places + 0.5)
        flat = at(is_flat(without_margin(lr, MARGIN - 1)).to(lr), own) > 0.5
        image = torch.where(flat, at(without_margin(lr), own), plain + output[:, :1])
        return plain, Restored(image, positive_scale(output, flat))
