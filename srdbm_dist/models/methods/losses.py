"""The losses that several methods share."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from srdbm_dist.config.sections import COVERAGE, MethodConfig
from srdbm_dist.models.methods.base import PERCEPTUAL, Networks, Restored, Terms
from srdbm_dist.models.methods.batches import Batch

SCALE_LOSS_WEIGHT = 0.5


def pixel_losses(
    config: MethodConfig,
    networks: Networks,
    batch: Batch,
    guess: Restored,
    lpips_share: Tensor | int = 1,
) -> Terms:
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
    return with_lpips(config, networks, terms, image, hr, share=lpips_share)


def with_lpips(
    config: MethodConfig, networks: Networks, terms: Terms, *pair: Tensor, share: Tensor | int = 1
) -> Terms:
    """`share` scales each sample's weight."""
    if not config.lpips_weight or PERCEPTUAL not in networks:
        return terms
    each = (
        _lpips_of_slabs(config, networks, pair)
        if pair[0].ndim == 5
        else networks[PERCEPTUAL](*pair)
    )
    loss = terms["loss"] + config.lpips_weight * (share * each).mean()
    return terms | {"loss": loss, "lpips": each.mean()}


def _lpips_of_slabs(config: MethodConfig, networks: Networks, pair: Sequence[Tensor]) -> Tensor:
    """One for each sample. LPIPS is 2D and costly, so it sees only some slices."""

    def across(axis: int) -> Tensor:
        stacks = (slab.movedim(2 + axis, 1)[:, :: config.lpips_stride] for slab in pair)
        distances = networks[PERCEPTUAL](*(stack.flatten(0, 1) for stack in stacks))
        return distances.view(len(pair[0]), -1).mean(1)

    return torch.stack([across(axis) for axis in config.lpips_axes]).mean(0)
