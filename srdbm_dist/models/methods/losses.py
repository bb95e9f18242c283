"""Training losses that several methods share: L1, LPIPS and the loss of the predicted error."""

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
    """Compute the standard training loss of a prediction: L1, LPIPS and the error scale's loss.

    Voxels outside the batch's "is_known" mask add no error. If the batch holds a "weight" per
    sample, that weight multiplies the L1 loss and the error scale's loss, but not LPIPS.

    Args:
        config: The `method` settings, with the weights of L1 and LPIPS and the L1 smoothing.
        networks: The networks passed to `Method.losses`. LPIPS is left out if they do not include
            it.
        batch: The training batch, with the ground truth in "hr".
        guess: The prediction. Its `scale`, if any, is trained towards the 90th percentile of the
            absolute error.
        lpips_share: A multiplier on the LPIPS weight: one number, or a tensor of shape (batch,).

    Returns:
        Scalar tensors: the weighted total "loss", and the terms "l1" and, where they apply, "scale"
        and "lpips".
    """
    hr, (image, scale) = batch["hr"], guess
    if "is_known" in batch:
        image = torch.where(batch["is_known"], image, hr)
    weight = batch.get("weight", 1)
    errors = F.smooth_l1_loss(image, hr, reduction="none", beta=config.l1_smoothing)
    l1 = (weight * errors).mean()
    terms = {"loss": config.l1_weight * l1, "l1": l1}
    if scale is not None:
        # The pinball (quantile) loss has a bounded gradient. A likelihood loss diverges here.
        excess = ((image - hr).detach().abs() - scale) * batch.get("is_known", 1) * weight
        terms["scale"] = torch.maximum(COVERAGE * excess, (COVERAGE - 1) * excess).mean()
        terms["loss"] = terms["loss"] + SCALE_LOSS_WEIGHT * terms["scale"]
    return add_lpips_loss(config, networks, terms, image, hr, share=lpips_share)


def add_lpips_loss(
    config: MethodConfig, networks: Networks, terms: Terms, *pair: Tensor, share: Tensor | int = 1
) -> Terms:
    """Return a method's loss terms with the weighted LPIPS distance added to the total.

    Args:
        config: The `method` settings, with the LPIPS weight.
        networks: The networks passed to `Method.losses`.
        terms: The loss terms so far, with their total in "loss".
        *pair: The predicted and the true images, as batches of slices or of 3D slabs.
        share: A multiplier on the LPIPS weight: one number, or a tensor of shape (batch,).

    Returns:
        The terms with a new "loss" and the unweighted "lpips". They are unchanged if the weight is
        zero or `networks` has no LPIPS network.
    """
    if not config.lpips_weight or PERCEPTUAL not in networks:
        return terms
    distances = (
        _lpips_of_slabs(config, networks, pair)
        if pair[0].ndim == 5
        else networks[PERCEPTUAL](*pair)
    )
    loss = terms["loss"] + config.lpips_weight * (share * distances).mean()
    return terms | {"loss": loss, "lpips": distances.mean()}


def _lpips_of_slabs(config: MethodConfig, networks: Networks, pair: Sequence[Tensor]) -> Tensor:
    """Return the LPIPS distance per sample between two batches of 3D slabs.

    LPIPS is 2D and costly, so the distance is a mean over every `method.lpips_stride`-th slice
    along each of `method.lpips_axes`.
    """

    def across(axis: int) -> Tensor:
        stacks = (slab.movedim(2 + axis, 1)[:, :: config.lpips_stride] for slab in pair)
        distances = networks[PERCEPTUAL](*(stack.flatten(0, 1) for stack in stacks))
        return distances.view(len(pair[0]), -1).mean(1)

    return torch.stack([across(axis) for axis in config.lpips_axes]).mean(0)
