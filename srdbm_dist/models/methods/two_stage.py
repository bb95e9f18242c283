"""The bridge whose first step is a regression, and whose later steps are a small refiner's."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from srdbm_dist.config.method_specs.main_models import (
    ANY_SPACING_BRIDGE,
    MARGIN,
    TWO_STAGE_BRIDGE,
    step_reach,
)
from srdbm_dist.imaging.regions import Region, bounding_box, cut, grown, scaled, within
from srdbm_dist.models.methods.any_spacing import AnySpacing
from srdbm_dist.models.methods.base import Network, Networks, Restored, Terms
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.methods.bridge import bridge_coefficients, sampling_grid
from srdbm_dist.models.methods.endpoints import is_flat, without_margin
from srdbm_dist.models.methods.losses import pixel_losses
from srdbm_dist.models.methods.regression import Regression, SlabRegression
from srdbm_dist.models.networks.refiner import Path


def later_steps(timesteps: int, times: Sequence[int]) -> np.ndarray:
    """As a Path holds them, for the times after T at which the sampler estimates."""
    psi, omega = (each[list(times)] for each in bridge_coefficients(timesteps, nu=1))
    noise = omega / psi  # ν cancels in its ratios
    kept = [0, *noise[1:] / noise[:-1]]
    return np.stack([psi, np.divide(times, timesteps), kept], axis=1).astype(np.float32)


def _is_free(slab: Tensor) -> Tensor:
    return (~is_flat(without_margin(slab, MARGIN - 1))).to(slab)


class TwoStage(Regression):
    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """The sampler's own way to a random time, in a few even steps."""
        end = self.config.timesteps
        times = np.linspace(end, rng.integers(1, end), self.config.own_steps + 1)[1:]
        return {"steps": later_steps(end, times.astype(int).tolist())}

    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        """The first step learns the lowest error alone. LPIPS counts for more as t falls."""
        if "steps" not in batch:  # adapting to a scan draws none, and tunes the first step
            return super().losses(part, networks, batch)
        self.weigh(batch)
        path = Path(batch["steps"], _is_free(batch["lr"]))
        output = self.output(networks[part], batch, path=path)
        first = pixel_losses(self.config, {}, batch, self.finished(batch, output[:, :-1]))
        guess, psi = self.finished(batch, output[:, -1:]), batch["steps"][:, -1, 0]
        last = pixel_losses(self.config, networks, batch, guess, lpips_share=psi)
        return last | first | {"loss": first["loss"] + last["loss"], "last_l1": last["l1"]}

    def restore(self, generator: Network, batch: Batch, steps: int) -> Restored:
        if steps == 1:
            return super().restore(generator, batch, 1)
        path = self._path(_is_free(batch["lr"]), steps)
        return self.finished(batch, _last(self.output(generator, batch, path=path)))

    def _path(self, is_free: Tensor, steps: int) -> Path:
        times = sampling_grid(self.config.timesteps, steps)[1:-1]
        rows = torch.from_numpy(later_steps(self.config.timesteps, times)).to(is_free.device)
        return Path(rows.expand(len(is_free), -1, -1), is_free)


def _last(output: Tensor) -> Tensor:
    """The last estimate in the first one's place."""
    return torch.cat([output[:, -1:], output[:, 1:-1]], dim=1)


class TwoStageBridge(TwoStage, SlabRegression):
    description = TWO_STAGE_BRIDGE

    def output_within(self, generator: Network, batch: Batch, steps: int, lr: Region) -> Tensor:
        """The state is zero in flat background, so the steps need go no further than the rest."""
        if steps == 1:
            return super().output_within(generator, batch, 1, lr)
        is_free, reach = _is_free(batch["lr"]), step_reach(batch.factor)
        needed = np.zeros(is_free.shape[2:], bool)
        sides = needed.shape
        reached = grown(lr, reach * (steps - 2), sides)[0]
        needed[reached] = cut(is_free, reached).any(0)[0].cpu().numpy()
        needed[lr] = True
        around = grown(bounding_box(needed), reach, sides)[0]
        output = generator(batch["lr"], wanted=around, path=self._path(cut(is_free, around), steps))
        return _last(cut(output, scaled(within(lr, around), batch.factor)))


class AnySpacingBridge(TwoStage, AnySpacing):
    description = ANY_SPACING_BRIDGE
