"""Loss scaling, clipping and skipping of non-finite steps, alike under every engine.

Accelerate's and DeepSpeed's own versions differ from each other. This one hands its verdict to
the fused optimiser as tensors, so the host never waits for the device.
"""

from typing import Any

import torch
import torch.distributed as dist

FP16_FIRST_SCALE = 2.0**14
STEPS_BEFORE_GROWTH = 2000


class GradientGuard:
    def __init__(
        self, scales_loss: bool, clip_norm: float | None, is_split: bool, device: torch.device
    ) -> None:
        self.scales_loss, self._clip_norm, self._is_split = scales_loss, clip_norm, is_split
        self.scale = torch.tensor(FP16_FIRST_SCALE if scales_loss else 1.0, device=device)
        self.good_steps = torch.zeros((), device=device)
        self._norm = self._unseen = torch.tensor(torch.inf, device=device)

    def before_step(self, optimiser: Any, *_: Any) -> None:
        """An optimiser's step hook."""
        weights = (p for group in optimiser.param_groups for p in group["params"])
        norm = torch.nn.utils.get_total_norm([p.grad for p in weights if p.grad is not None])
        if self._is_split:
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
        """The gradient's norm. It is not finite if the step was skipped.

        DeepSpeed skips such a step before the hook is reached.
        """
        norm, self._norm = self._norm, self._unseen
        if self.scales_loss:
            is_good = norm.isfinite()
            self.good_steps = (self.good_steps + 1) * is_good
            grows = is_good & (self.good_steps % STEPS_BEFORE_GROWTH == 0)
            self.scale = self.scale * torch.where(is_good, 1.0 + grows, 0.5)
        return norm
