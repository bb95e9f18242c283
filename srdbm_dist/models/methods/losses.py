"""Training losses that methods share: L1, LPIPS, the predicted error's, and `method.losses`."""

import copy
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.config.plugins.importing import PluginError, explain_plugin_errors
from srdbm_dist.config.plugins.registry import BUILT_IN
from srdbm_dist.config.sections import COVERAGE, MethodConfig
from srdbm_dist.errors import UserError
from srdbm_dist.metrics.lpips import Lpips
from srdbm_dist.models.methods.base import PERCEPTUAL, Method, Network, Networks, Restored, Terms
from srdbm_dist.models.methods.batches import Batch

SCALE_LOSS_WEIGHT = 0.5
# The prefix of each loss of `method.losses`, among a method's networks and among the logged terms.
EXTRA_LOSS_PREFIX = "loss_"


@BUILT_IN.register_loss("l1")
def _mean_absolute_error(prediction: Tensor, target: Tensor) -> Tensor:
    return (prediction - target).abs().flatten(1).mean(1)


@BUILT_IN.register_loss("l2")
def _mean_squared_error(prediction: Tensor, target: Tensor) -> Tensor:
    return (prediction - target).square().flatten(1).mean(1)


@BUILT_IN.register_loss("lpips")
class _LpipsLoss(Lpips):
    """LPIPS for slices or slabs. Of a slab it takes the slices that the default settings do."""

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        return _lpips_distances(MethodConfig(), super().forward, (first, second))


class RegisteredLoss(nn.Module):
    """A registered loss as a frozen module, which checks that there is one value per sample.

    Args:
        name: The loss's registered name.
        definition: A function, a module, or a module's class.
    """

    def __init__(self, name: str, definition: Callable[..., Any]) -> None:
        super().__init__()
        self.name, self.definition = name, (definition,)  # a tuple hides a module from torch
        with explain_plugin_errors(f"Building the loss {name} failed", definition):
            is_class = inspect.isclass(definition)
            self.loss: Callable[..., Any] = definition() if is_class else copy.deepcopy(definition)
        self.eval().requires_grad_(False)

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Return the loss of each sample, with shape (batch,)."""
        # The layout depends on the method and on padding, and a user's loss may call `view`.
        values, count = self.loss(prediction.contiguous(), target.contiguous()), len(prediction)
        if not isinstance(values, Tensor) or values.ndim == 0 or values.numel() != count:
            found = (
                f"shape {tuple(values.shape)}"
                if isinstance(values, Tensor)
                else type(values).__name__
            )
            raise PluginError(
                f"The loss {self.name} must return one value per sample, a tensor of shape "
                f"({count},), but returned {found}. Reduce with .flatten(1).mean(1).",
                *self.definition,
            )
        return values.reshape(count)


def build_extra_losses(method: Method) -> dict[str, RegisteredLoss]:
    """Build the losses of `method.losses`, by their keys among the networks of `Method.losses`."""
    losses = {}
    for name in (name for name, weight in method.config.losses.items() if weight):
        if not (definition := method.registry.losses.get(name)):
            raise UserError(
                f"method.losses.{name}: this process has no loss named {name}. List the file that "
                "registers it in the setting `plugins`."
            )
        # Every rank and every job must draw the same weights for a loss that has random ones.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            losses[EXTRA_LOSS_PREFIX + name] = RegisteredLoss(name, definition)
    return losses


def pixel_losses(
    config: MethodConfig,
    networks: Networks,
    batch: Batch,
    guess: Restored,
    lpips_share: Tensor | int = 1,
) -> Terms:
    """Compute the standard training loss of a prediction, with the losses of `method.losses`.

    The standard loss is the sum of L1, LPIPS and the error scale's loss.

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
        and "lpips". Each loss of `method.losses` is a term too, such as "loss_l2".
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
    return add_image_losses(config, networks, terms, image, hr, share=lpips_share)


def add_image_losses(
    config: MethodConfig, networks: Networks, terms: Terms, *pair: Tensor, share: Tensor | int = 1
) -> Terms:
    """Return a method's loss terms with LPIPS and the losses of `method.losses` added to the total.

    A method with a loss of its own calls this function last, in place of `pixel_losses`.

    Args:
        config: The `method` settings, with the weights.
        networks: The networks passed to `Method.losses`, which include these losses.
        terms: The loss terms so far, with their total in "loss".
        *pair: The predicted and the true images, as batches of slices or of 3D slabs.
        share: A multiplier on the LPIPS weight: one number, or a tensor of shape (batch,).

    Returns:
        The terms with a new "loss", and with the unweighted mean of each added loss.
    """
    terms = add_lpips_loss(config, networks, terms, *pair, share=share)
    for name, weight in sorted(config.losses.items()):
        if (key := EXTRA_LOSS_PREFIX + name) in networks:
            mean = networks[key](*pair).mean()
            terms = terms | {"loss": terms["loss"] + weight * mean, key: mean}
    return terms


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
    distances = _lpips_distances(config, networks[PERCEPTUAL], pair)
    loss = terms["loss"] + config.lpips_weight * (share * distances).mean()
    return terms | {"loss": loss, "lpips": distances.mean()}


def _lpips_distances(config: MethodConfig, lpips: Network, pair: Sequence[Tensor]) -> Tensor:
    """Return the LPIPS distance per sample between two batches of slices or of 3D slabs.

    LPIPS is 2D and costly, so a slab's distance is a mean over every `method.lpips_stride`-th slice
    along each of `method.lpips_axes`.
    """
    if pair[0].ndim == 4:
        return lpips(*pair)

    def across(axis: int) -> Tensor:
        stacks = (slab.movedim(2 + axis, 1)[:, :: config.lpips_stride] for slab in pair)
        distances = lpips(*(stack.flatten(0, 1) for stack in stacks))
        return distances.view(len(pair[0]), -1).mean(1)

    return torch.stack([across(axis) for axis in config.lpips_axes]).mean(0)
