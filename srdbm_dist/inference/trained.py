"""Running a trained network over a volume."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import torch
from safetensors.torch import load_file
from scipy import ndimage
from torch import nn

from srdbm_dist.config.schema import Kernel, MethodConfig, SampleConfig
from srdbm_dist.console import progress
from srdbm_dist.errors import UserError
from srdbm_dist.files import file_digest
from srdbm_dist.inference.consistency import made_consistent
from srdbm_dist.inference.models import Restoration
from srdbm_dist.methods import build_method
from srdbm_dist.methods.protocol import Method
from srdbm_dist.networks.precision import MixedPrecision, choose_device, choose_dtype
from srdbm_dist.scans.intensity import Window
from srdbm_dist.scans.slices import lr_context, slice_position
from srdbm_dist.store.model import WEIGHTS, ModelCard

FLIP_SPREAD_SMOOTHING = 1.5


def generator_with(method: Method, weights: dict[str, torch.Tensor]) -> nn.Module:
    with torch.device("meta"):
        network = method.build_generator()
    network.load_state_dict(weights, assign=True)
    return network


@dataclass(frozen=True)
class TrainedModel:
    """`interval_factor` turns the model's raw spread into the half-width of a 90% interval."""

    method: Method
    generator: nn.Module
    settings: MethodConfig
    factor: tuple[int, int, int]
    kernel: Kernel
    sample: SampleConfig
    device: torch.device
    interval_factor: float | None = None
    card: ModelCard | None = None

    @classmethod
    def load(cls, folder: Path, sample: SampleConfig) -> Self:
        card = ModelCard.read(folder)
        if file_digest(folder / WEIGHTS) != card.weights_sha256:
            raise UserError(f"{folder / WEIGHTS} does not match its checksum. Copy it again.")
        method = build_method(card.method, card.network, card.domain.factor)
        network = generator_with(method, load_file(folder / WEIGHTS))
        device, sample = choose_device(sample.device), card.sampling(sample)
        return cls(
            method,
            MixedPrecision(network.to(device).eval(), choose_dtype(sample.precision, device)),
            card.method,
            card.domain.factor,
            card.domain.kernel,
            sample,
            device,
            card.interval_factor_for(sample),
            card,
        )

    @property
    def needs_volume(self) -> bool:
        return bool(self.method.slab_margin or self.sample.flips or self.sample.consistent)

    def upsample(self, lr: np.ndarray, slices: Sequence[int] | None = None) -> np.ndarray:
        if slices is None or self.needs_volume:
            volume = self.restore(lr).voxels
            return volume if slices is None else volume[:, :, list(slices)]
        window = Window.of(lr)
        return window.restore(self._restore_slices(self._normalised(lr, window), slices))

    def restore(self, lr: np.ndarray) -> Restoration:
        window = Window.of(lr)
        mean, spread = self._average_over_flips(self._normalised(lr, window))
        voxels = window.restore(mean)
        if self.sample.consistent:
            voxels = made_consistent(voxels, lr, self.factor, self.kernel)
        if spread is None or self.interval_factor is None:
            return Restoration(voxels)
        return Restoration(voxels, spread * (self.interval_factor * (window.high - window.low) / 2))

    def _normalised(self, lr: np.ndarray, window: Window) -> np.ndarray:
        normalised = window.normalise(lr.astype(np.float32))
        return normalised.clip(-1, 1) if self.settings.clip else normalised

    def _average_over_flips(self, lr: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        axes = self.sample.flips
        flips = [c for n in range(len(axes) + 1) for c in itertools.combinations(axes, n)]
        from_flips = self.settings.uncertainty == "flips"
        total = second = None  # the second sum is of scales, or of squares
        for flip in flips:
            image, scale = self._restore_volume(np.flip(lr, flip))
            other = np.square(image) if from_flips else scale
            total = np.flip(image, flip) if total is None else total + np.flip(image, flip)
            if other is not None:
                second = np.flip(other, flip) if second is None else second + np.flip(other, flip)
        assert total is not None
        mean, spread = total / len(flips), None if second is None else second / len(flips)
        if from_flips:
            variance = ndimage.gaussian_filter(spread - np.square(mean), FLIP_SPREAD_SMOOTHING)
            spread = np.sqrt(variance.clip(min=0))
        return mean, spread

    def _restore_volume(self, lr: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        if self.method.slab_margin is None:
            return self._restore_slices(lr, None), None
        images, scales = self._run({"lr": np.pad(lr, self.method.slab_margin, "edge")[None, None]})
        return images[0], None if scales is None else scales[0]

    def _restore_slices(self, lr: np.ndarray, slices: Sequence[int] | None) -> np.ndarray:
        stack, through_plane = lr.transpose(2, 0, 1), self.factor[2]
        height, width, depth = np.multiply(lr.shape, self.factor)
        wanted = range(depth) if slices is None else slices
        result = np.empty((height, width, len(wanted)), np.float32, order="F")
        with progress("Predicting", visible=slices is None) as show:
            for start in range(0, len(wanted), self.sample.batch):
                indices = wanted[start : start + self.sample.batch]
                images, _ = self._run(
                    {
                        "lr": np.stack([lr_context(stack, i, through_plane) for i in indices]),
                        "position": np.array([slice_position(i, through_plane) for i in indices]),
                        "number": np.array(indices),
                    }
                )
                done = start + len(indices)
                result[:, :, start:done] = images.transpose(1, 2, 0)
                show(done / len(wanted), f"{done} of {len(wanted)} slices")
        return result

    @torch.inference_mode()
    def _run(self, arrays: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray | None]:
        batch = {
            name: torch.as_tensor(array)
            if name == "number"
            else torch.as_tensor(array, dtype=torch.float32, device=self.device)
            for name, array in arrays.items()
        }
        image, scale = self.method.restore(self.generator, batch, self.sample.steps)
        image = image.clamp(-1, 1) if self.settings.clip else image
        return image[:, 0].cpu().numpy(), None if scale is None else scale[:, 0].cpu().numpy()
