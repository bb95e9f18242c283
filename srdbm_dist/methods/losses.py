"""The losses that several methods share."""

import torch
from torch import Tensor
from torch.nn import functional as F

from srdbm_dist.config.schema import COVERAGE, MethodConfig
from srdbm_dist.methods.batches import Batch
from srdbm_dist.methods.protocol import PERCEPTUAL, Networks, Restored, Terms

SCALE_LOSS_WEIGHT = 0.5
PERCEPTUAL_STRIDE = 7  # a prime, so that it meets every position within an LR slice


def pixel_losses(config: MethodConfig, networks: Networks, batch: Batch, guess: Restored) -> Terms:
    """L1, LPIPS and the scale's own loss, over the voxels whose truth is known.

    A batch may hold each sample's "weight" in the first and the last.
    """
    hr, (image, scale) = batch["hr"], guess
    if "is_known" in batch:
        image = torch.where(batch["is_known"], image, hr)
    weight = batch.get("weight", 1)
    errors = F.smooth_l1_loss(image, hr, reduction="none", beta=config.l1_smoothing)
    l1 = (weight * errors).mean()
    terms = {"loss": config.l1_weight * l1, "l1": l1}
    if scale is not None:
        # The pinball loss, whose gradient is bounded. A likelihood's made training diverge.
        excess = ((image - hr).detach().abs() - scale) * batch.get("is_known", 1) * weight
        terms["scale"] = torch.maximum(COVERAGE * excess, (COVERAGE - 1) * excess).mean()
        terms["loss"] = terms["loss"] + SCALE_LOSS_WEIGHT * terms["scale"]
    return with_lpips(config, networks, terms, image, hr)


def with_lpips(config: MethodConfig, networks: Networks, terms: Terms, *pair: Tensor) -> Terms:
    if not config.lpips_weight or PERCEPTUAL not in networks:
        return terms
    if pair[0].ndim == 5:  # LPIPS is 2D and costs more than a slab network, so it sees few slices
        pair = tuple(slab[..., ::PERCEPTUAL_STRIDE].movedim(4, 1).flatten(0, 1) for slab in pair)
    lpips = networks[PERCEPTUAL](*pair).mean()
    return terms | {"loss": terms["loss"] + config.lpips_weight * lpips, "lpips": lpips}
