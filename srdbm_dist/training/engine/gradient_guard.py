"""Loss scaling, gradient clipping and skipping of non-finite steps, the same under every engine.

Accelerate's and DeepSpeed's implementations differ from each other. This implementation passes its
decisions to the fused optimiser as tensors, so the host never waits for the device.
"""

from typing import Any

import torch
import torch.distributed as dist

FP16_FIRST_SCALE = 2.0**14
STEPS_BEFORE_GROWTH = 2000  # the loss scale doubles after this many finite steps in a row


class GradientGuard:
    """An optimiser hook that unscales and clips gradients, and skips steps that are not finite.

    Args:
        scales_loss: Whether to use dynamic loss scaling, which float16 needs.
        clip_norm: The largest allowed norm of the gradient, or None for no clipping.
        is_sharded: Whether each rank holds only a part of the gradient, as under ZeRO.
        device: The device that holds the gradients.

    Attributes:
        scale: The factor by which the caller must multiply the loss. It is 1 without loss scaling.
        good_steps: The number of consecutive finite steps, counted only with loss scaling.
    """

    def __init__(
        self, scales_loss: bool, clip_norm: float | None, is_sharded: bool, device: torch.device
    ) -> None:
        self.scales_loss, self._clip_norm, self._is_sharded = scales_loss, clip_norm, is_sharded
        self.scale = torch.tensor(FP16_FIRST_SCALE if scales_loss else 1.0, device=device)
        self.good_steps = torch.zeros((), device=device)
        self._norm = self._infinity = torch.tensor(torch.inf, device=device)

    def before_step(self, optimiser: Any, *_: Any) -> None:
        """Measure the gradient's norm, and tell fused Adam how to rescale it or to skip the step.

        Register this method as the optimiser's step pre-hook.
        """
        weights = (p for group in optimiser.param_groups for p in group["params"])
        norm = torch.nn.utils.get_total_norm([p.grad for p in weights if p.grad is not None])
        if self._is_sharded:
            squared = norm.square()
            dist.all_reduce(squared)
            norm = squared.sqrt()
        self._norm = norm / self.scale
        optimiser.found_inf = (~self._norm.isfinite()).float()
        if self._clip_norm:
            optimiser.grad_scale = self.scale * (self._norm / self._clip_norm).clamp(min=1)
        elif self.scales_loss:
            optimiser.grad_scale = self.scale.clone()

    def after_step(self) -> torch.Tensor:
        """Update the loss scale after an optimiser step, and return the unscaled gradient's norm.

        The norm is not finite if the step was skipped. DeepSpeed skips such a step before the hook
        is reached, and the norm is then infinity.
        """
        norm, self._norm = self._norm, self._infinity
        if self.scales_loss:
            is_good = norm.isfinite()
            self.good_steps = (self.good_steps + 1) * is_good
            grows = is_good & (self.good_steps % STEPS_BEFORE_GROWTH == 0)
            self.scale = self.scale * torch.where(is_good, 1.0 + grows, 0.5)
        return norm
