"""Running a trained network over a volume."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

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
from srdbm_dist.inference.tiles import tiles
from srdbm_dist.methods import build_method
from srdbm_dist.methods.endpoints import is_flat, nearest
from srdbm_dist.methods.protocol import Method
from srdbm_dist.methods.srdbm import DiffusionBridge
from srdbm_dist.networks.memory import free_memory
from srdbm_dist.networks.precision import MixedPrecision, choose_device, choose_dtype
from srdbm_dist.networks.slab_net import MARGIN, bytes_per_voxel
from srdbm_dist.networks.tuning import freeze
from srdbm_dist.scans.intensity import Window
from srdbm_dist.scans.regions import cut, grown, scaled, with_margin
from srdbm_dist.scans.slices import lr_context, slice_position
from srdbm_dist.store.model import WEIGHTS, ModelCard

FLIP_SMOOTHING = 1.5  # voxels
MOST_HOST_BYTES = 1.3e9  # for one tile, which keeps a prediction under 2 GB

Estimate = tuple[np.ndarray, np.ndarray | None]  # a volume, and the raw spread of its errors


def generator_with(
    method: Method, weights: dict[str, torch.Tensor], sample: SampleConfig, device: torch.device
) -> nn.Module:
    with torch.device("meta"):
        network = method.build_generator()
    network.load_state_dict(weights, assign=True)
    dtype = choose_dtype(sample.precision, device)
    return MixedPrecision(freeze(network.to(device), dtype), dtype)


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
        device, sample = choose_device(sample.device), card.sampling(sample)
        return cls(
            method,
            generator_with(method, load_file(folder / WEIGHTS), sample, device),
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

    def _average_over_flips(self, lr: np.ndarray) -> Estimate:
        """The mean result, and the mean predicted scale or else the spread between the flips."""
        axes = self.sample.flips
        if not axes:
            return self._restore_volume(lr)
        flips = [c for n in range(len(axes) + 1) for c in itertools.combinations(axes, n)]
        means: dict[str, Any] = defaultdict(float)
        for flip in flips:
            image, scale = self._restore_volume(np.flip(lr, flip))
            square = np.square(image) if self.settings.uncertainty == "flips" else None
            for name, value in (("image", image), ("scale", scale), ("square", square)):
                if value is not None:
                    means[name] += np.flip(value, flip) / len(flips)
        if "square" not in means:
            return means["image"], means.get("scale")
        variance = means["square"] - np.square(means["image"])
        return means["image"], np.sqrt(
            ndimage.gaussian_filter(variance, FLIP_SMOOTHING).clip(min=0)
        )

    def _restore_volume(self, lr: np.ndarray) -> Estimate:
        if self.method.slab_margin is None:
            return self._restore_slices(lr, None), None
        return self._restore_tiles(lr)

    @torch.inference_mode()
    def _restore_tiles(self, lr: np.ndarray) -> Estimate:
        """Flat background is its own answer, so the network sees only what is around the rest."""
        method, steps = self.method, self.sample.steps
        assert isinstance(method, DiffusionBridge)
        padded = self._on_device(np.pad(lr, MARGIN, "edge"))[None, None]
        image = nearest(torch.as_tensor(lr.T.copy()), self.factor[::-1]).numpy().T
        has_scale = self.settings.uncertainty == "scale"
        scale = np.zeros(image.shape, np.float32, "F") if has_scale else None
        halo, is_wanted = method.halo(steps), ~is_flat(padded)[0, 0].cpu().numpy()
        most_voxels = self._memory() / bytes_per_voxel(method.network, self.factor)
        for tile in tiles(is_wanted, halo, most_voxels):
            around, inner = grown(tile, halo, lr.shape)
            context = cut(padded, with_margin(around, MARGIN))
            result = method.restore_tile(self.generator, context, inner, steps)
            image[scaled(tile, self.factor)] = self._on_host(result.image)[0]
            if scale is not None and result.scale is not None:
                scale[scaled(tile, self.factor)] = result.scale[0, 0].cpu().numpy()
        return image, scale

    def _memory(self) -> float:
        if self.sample.memory_gb:
            return self.sample.memory_gb * 1e9
        half = free_memory(self.device) / 2
        return half if self.device.type == "cuda" else min(half, MOST_HOST_BYTES)

    @torch.inference_mode()
    def _restore_slices(self, lr: np.ndarray, slices: Sequence[int] | None) -> np.ndarray:
        stack, through_plane = lr.transpose(2, 0, 1), self.factor[2]
        height, width, depth = np.multiply(lr.shape, self.factor)
        wanted = np.array(range(depth) if slices is None else slices, np.int64)
        if not self.method.varies_within_slice:
            wanted -= wanted % through_plane
        distinct, copies = np.unique(wanted, return_inverse=True)
        result = np.empty((len(distinct), width, height), np.float32)
        with progress("Predicting", visible=slices is None) as show:
            for start in range(0, len(distinct), self.sample.batch):
                indices = distinct[start : start + self.sample.batch]
                batch = {
                    "lr": self._on_device([lr_context(stack, i, through_plane) for i in indices]),
                    "position": self._on_device(
                        [slice_position(i, through_plane) for i in indices]
                    ),
                    "number": torch.as_tensor(indices),
                }
                images = self.method.restore(self.generator, batch, self.sample.steps).image
                done = start + len(indices)
                result[start:done] = self._on_host(images).transpose(0, 2, 1)
                show(done / len(distinct), f"{done} of {len(distinct)} slices")
        return result[copies].T

    def _on_device(self, values: Any) -> torch.Tensor:
        return torch.as_tensor(np.ascontiguousarray(values, np.float32), device=self.device)

    def _on_host(self, images: torch.Tensor) -> np.ndarray:
        return (images.clamp(-1, 1) if self.settings.clip else images)[:, 0].cpu().numpy()
