"""Checking that a user's loss is finite, differentiable and per sample."""

import torch
from torch import Tensor

from srdbm_dist.config.plugins.importing import (
    PluginError,
    explain_plugin_errors,
    with_place,
)
from srdbm_dist.models.methods.losses import RegisteredLoss

_TOLERANCE = 1e-4  # relative, between two results that should differ only by rounding
NOT_FINITE_ADVICE = (
    "Add a small constant inside each square root, logarithm and divisor, because the background "
    "of a scan can be constant, and can be predicted exactly."
)
PLACEMENT_EFFECT = (
    "The results will therefore depend on the number of ranks and on train.micro_batch, and "
    "resuming is exact only if both stay the same."
)


def try_loss(loss: RegisteredLoss, target: Tensor) -> list[str]:
    """Check that a loss is finite, differentiable and per sample, and warn if it is random."""
    subject, (definition,) = f"The loss {loss.name}", loss.definition
    noise = torch.rand(target.shape, generator=torch.Generator().manual_seed(0)) - 0.5
    prediction = torch.where(target > -1, target + noise / 2, target).requires_grad_()
    with explain_plugin_errors(f"{subject} failed", definition):
        # Copies, because a loss that changes its arguments would also change what others get.
        arguments = prediction.clone(), target.clone()
        values = loss(*arguments)
        if not (arguments[0].equal(prediction) and arguments[1].equal(target)):
            raise PluginError(f"{subject} changes its arguments in place. Copy them.", definition)
        if not values.requires_grad:
            raise PluginError(
                f"{subject} has no gradient, so it would not train anything. Compute it from the "
                "prediction with torch's operations, without detach or NumPy.",
                definition,
            )
        (gradient,) = torch.autograd.grad(values.sum(), prediction)
        again = loss(prediction, target)
        alone = torch.cat(list(map(loss, prediction.split(1), target.split(1))))
    for what, tensor in (("is", values), ("has a gradient that is", gradient)):
        if not tensor.isfinite().all():
            raise PluginError(f"{subject} {what} NaN or infinite. {NOT_FINITE_ADVICE}", definition)
    if not are_close(values, again):
        return [with_place(f"{subject} draws random numbers. {PLACEMENT_EFFECT}", definition)]
    if not are_close(values, alone):
        raise PluginError(
            f"{subject} is not per sample: a sample's value depends on the rest of its batch, so "
            "training would depend on the number of ranks. Reduce only over the axes after the "
            "first, as .flatten(1).mean(1) does.",
            definition,
        )
    return []


def are_close(first: Tensor, second: Tensor) -> bool:
    """Return whether two tensors differ by no more than rounding."""
    first, second = first.detach(), second.detach()
    return bool((first - second).abs().max() <= _TOLERANCE * first.abs().max() + 1e-7)
