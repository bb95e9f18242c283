"""Two-stage diffusion bridges: a 3D regression takes the first step, and a small refiner the rest.

One sampling step gives the regression's result, which has the lowest error. More steps add texture.
One module holds both networks and runs all steps in a single forward call, because distributed
training hangs unless every rank makes the same calls.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from srdbm_dist.config.method_specs.main_models import (
    ANY_SPACING_BRIDGE,
    MARGIN,
    TWO_STAGE_BRIDGE,
    refiner_step_radius,
)
from srdbm_dist.imaging.regions import (
    Region,
    bounding_box,
    crop_to_region,
    grow_region,
    relative_region,
    scale_region,
)
from srdbm_dist.models.methods.any_spacing import AnySpacing
from srdbm_dist.models.methods.base import Network, Networks, Restored, Terms
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.methods.bridge import bridge_coefficients, sampling_grid
from srdbm_dist.models.methods.endpoints import flat_mask, remove_margin
from srdbm_dist.models.methods.losses import pixel_losses
from srdbm_dist.models.methods.regression import Regression, SlabRegression
from srdbm_dist.models.networks.refiner import SamplingSchedule


def refiner_step_coefficients(timesteps: int, times: Sequence[int]) -> np.ndarray:
    """Compute the coefficients of the bridge's sampling steps after the first, for the refiner.

    Args:
        timesteps: The bridge's last time, T.
        times: The decreasing times below T at which the sampler estimates the HR image.

    Returns:
        A float32 array of shape (len(times), 3), as in `SamplingSchedule.steps`. Each row holds
        ψ(t), t / T, and the fraction of the previous state that is kept.
    """
    psi, omega = (
        coefficients[list(times)] for coefficients in bridge_coefficients(timesteps, nu=1)
    )
    noise = omega / psi  # ν cancels in its ratios
    state_weights = [0, *noise[1:] / noise[:-1]]
    return np.stack([psi, np.divide(times, timesteps), state_weights], axis=1).astype(np.float32)


def _correctable_mask(slab: Tensor) -> Tensor:
    """Return 0 for LR voxels in flat background and 1 for the others, without the slab's margin."""
    return (~flat_mask(remove_margin(slab, MARGIN - 1))).to(slab)


class TwoStage(Regression):
    """The base class of methods that follow a 3D regression with a refiner's bridge steps."""

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """Sample a random time, and return the refiner's "steps" that lead from T to that time.

        There are `method.own_steps` evenly spaced steps. Training runs them as the sampler would,
        so no training state contains the true image.
        """
        end = self.config.timesteps
        times = np.linspace(end, rng.integers(1, end), self.config.own_steps + 1)[1:]
        return {"steps": refiner_step_coefficients(end, times.astype(int).tolist())}

    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        """Compute the sum of the losses of the regression's estimate and the refiner's last one.

        The regression is trained without LPIPS, so that it reaches the lowest error. The refiner's
        LPIPS term is weighted by ψ(t), so it counts for more as t falls.
        """
        if "steps" not in batch:  # --adapt samples no steps, and tunes only the regression
            return super().losses(part, networks, batch)
        self.set_loss_weights(batch)
        schedule = SamplingSchedule(batch["steps"], _correctable_mask(batch["lr"]))
        output = self.output(networks[part], batch, path=schedule)
        first = pixel_losses(self.config, {}, batch, self.build_prediction(batch, output[:, :-1]))
        refined, psi = self.build_prediction(batch, output[:, -1:]), batch["steps"][:, -1, 0]
        last = pixel_losses(self.config, networks, batch, refined, lpips_share=psi)
        return last | first | {"loss": first["loss"] + last["loss"], "last_l1": last["l1"]}

    def restore(self, generator: Network, batch: Batch, steps: int) -> Restored:
        """Predict the HR slabs with the regression, followed by `steps` − 1 refiner steps."""
        if steps == 1:
            return super().restore(generator, batch, 1)
        schedule = self._build_schedule(_correctable_mask(batch["lr"]), steps)
        return self.build_prediction(
            batch, _select_refined(self.output(generator, batch, path=schedule))
        )

    def _build_schedule(self, is_correctable: Tensor, steps: int) -> SamplingSchedule:
        """Build the refiner's schedule for a prediction with `steps` sampling steps in total."""
        times = sampling_grid(self.config.timesteps, steps)[1:-1]
        rows = torch.from_numpy(refiner_step_coefficients(self.config.timesteps, times)).to(
            is_correctable.device
        )
        return SamplingSchedule(rows.expand(len(is_correctable), -1, -1), is_correctable)


def _select_refined(output: Tensor) -> Tensor:
    """Replace the first channel of a two-stage output with the last, the refined correction.

    The result has the channels of a plain regression's output.
    """
    return torch.cat([output[:, -1:], output[:, 1:-1]], dim=1)


class TwoStageBridge(TwoStage, SlabRegression):
    """The two-stage bridge for a fixed whole-number factor: `SlabRegression` plus a refiner."""

    description = TWO_STAGE_BRIDGE

    def output_within(self, generator: Network, batch: Batch, steps: int, lr: Region) -> Tensor:
        """Return the refined output for only the HR voxels within the LR region `lr`.

        Each refiner step widens the context that the region depends on by the refiner's receptive
        field. The correction is zero in flat background, so the context need not extend past the
        foreground's bounding box by more than one such radius.
        """
        if steps == 1:
            return super().output_within(generator, batch, 1, lr)
        is_correctable, reach = _correctable_mask(batch["lr"]), refiner_step_radius(batch.factor)
        needed = np.zeros(is_correctable.shape[2:], bool)
        sides = needed.shape
        reached = grow_region(lr, reach * (steps - 2), sides)[0]
        needed[reached] = crop_to_region(is_correctable, reached).any(0)[0].cpu().numpy()
        needed[lr] = True
        context = grow_region(bounding_box(needed), reach, sides)[0]
        output = generator(
            batch["lr"],
            region=context,
            path=self._build_schedule(crop_to_region(is_correctable, context), steps),
        )
        return _select_refined(
            crop_to_region(output, scale_region(relative_region(lr, context), batch.factor))
        )


class AnySpacingBridge(TwoStage, AnySpacing):
    """The two-stage bridge for any slice spacing: the any-spacing regression plus a refiner."""

    description = ANY_SPACING_BRIDGE
