"""Running a trained network over a volume."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import torch
from safetensors.torch import load_file
from scipy import ndimage
from torch import nn

from srdbm_dist.config.sections import SampleConfig
from srdbm_dist.errors import NotFinite, OutOfMemory, UserError
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.intensity import Window
from srdbm_dist.imaging.network_inputs import (
    NEIGHBOURS,
    lr_context,
    on_hr_pixels,
    slice_geometry,
    with_noise_level,
)
from srdbm_dist.imaging.regions import (
    Region,
    aligned,
    cut,
    grown,
    scaled,
    sides,
    with_margin,
    within,
)
from srdbm_dist.inference.base import Model, Restoration
from srdbm_dist.inference.consistency import made_consistent
from srdbm_dist.inference.safeguards import MORE_MEMORY, finite, in_batches
from srdbm_dist.inference.tiling import (
    blending_weights,
    keep_flat_parts,
    overlapping_tiles,
    tile_geometry,
    tiles,
)
from srdbm_dist.models.card import WEIGHTS, ModelCard, Sampling
from srdbm_dist.models.factory import build_method
from srdbm_dist.models.methods import endpoints
from srdbm_dist.models.methods.base import Method
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.runtime.devices import choose_device
from srdbm_dist.models.runtime.memory import free_memory, if_it_fits
from srdbm_dist.models.runtime.performance import freeze
from srdbm_dist.models.runtime.precision import MixedPrecision, choose_dtype
from srdbm_dist.utils.console import log, progress
from srdbm_dist.utils.files import file_digest

FLIP_SMOOTHING = 1.5  # voxels
MOST_HOST_BYTES = 1.3e9  # for one tile, which keeps a prediction under 2 GB

T = TypeVar("T")
Estimate = tuple[np.ndarray, np.ndarray | None]  # a volume, and the raw spread of its errors


@dataclass(frozen=True, kw_only=True)
class TrainedModel(Model):
    method: Method
    generator: nn.Module
    sample: SampleConfig
    device: torch.device
    weights: dict[str, torch.Tensor] | None = None  # as stored, if they can be adapted
    in_float32: Callable[[], nn.Module] | None = None  # the generator, if float16 may overflow

    @classmethod
    def of(
        cls,
        method: Method,
        weights: dict[str, torch.Tensor],
        trained_on: Degradation,
        sample: SampleConfig,
        device: torch.device,
    ) -> Self:
        def generator_in(dtype: torch.dtype) -> nn.Module:
            with torch.device("meta"):
                network = method.build_generator(trained_on)
            network.load_state_dict(weights, assign=True)
            return MixedPrecision(freeze(network.to(device), dtype), dtype)

        dtype = choose_dtype(sample.precision, device)
        widened = cache(partial(generator_in, torch.float32)) if dtype == torch.float16 else None
        return cls(
            degradation=trained_on,
            method=method,
            generator=generator_in(dtype),
            sample=sample,
            device=device,
            in_float32=widened,
        )

    @classmethod
    def load(cls, folder: Path, sample: SampleConfig) -> Self:
        card = ModelCard.read(folder)
        if file_digest(folder / WEIGHTS) != card.weights_sha256:
            raise UserError(f"{folder / WEIGHTS} does not match its checksum. Copy it again.")
        device, sample = choose_device(sample.device), card.sampling(sample)
        weights = load_file(folder / WEIGHTS)
        model = cls.of(build_method(card), weights, card.domain.degradation, sample, device)
        kept = weights if card.domain.acquisition else None
        return replace(
            model, card=card, interval_factor=card.interval_factor_for(sample), weights=kept
        )

    @property
    def needs_volume(self) -> bool:
        return bool(self.method.description.slabs or self.sample.flips or self.sample.consistent)

    @property
    def takes_any_geometry(self) -> bool:
        return self.method.description.takes_any_geometry

    @property
    def identity(self) -> object:
        deciding = self.sample.model_dump(include={*Sampling.model_fields, "precision"})
        return self.card and self.card.weights_sha256, deciding

    def share_of_volume(self, slices: Sequence[int], geometry: Geometry) -> float:
        if self.needs_volume:
            return 1
        some, every = (self.method.distinct_slices(geometry, each)[0] for each in (slices, None))
        return len(some) / len(every)

    def upsample(
        self, lr: np.ndarray, slices: Sequence[int] | None = None, geometry: Geometry | None = None
    ) -> np.ndarray:
        if slices is None or self.needs_volume:
            return super().upsample(lr, slices, geometry)
        window, geometry = Window.of(lr), self._geometry(lr, geometry)
        given = self._input(lr, window, geometry)
        return window.restore(
            self._without_overflow(lambda model: model._restore_slices(*given, slices))
        )

    def restore(self, lr: np.ndarray, geometry: Geometry | None = None) -> Restoration:
        window, geometry = Window.of(lr), self._geometry(lr, geometry)
        given = self._input(lr, window, geometry)
        mean, spread = self._without_overflow(lambda model: model._average_over_flips(*given))
        voxels = window.restore(mean)
        if self.sample.consistent:
            voxels = made_consistent(voxels, lr, geometry)
        if spread is None or self.interval_factor is None:
            return Restoration(voxels)
        return Restoration(voxels, spread * (self.interval_factor * (window.high - window.low) / 2))

    def _without_overflow(self, work: Callable[[Self], T]) -> T:
        try:
            return work(self)
        except NotFinite:
            if self.in_float32 is None:
                raise
        log.warning("float16 overflowed. Trying again in float32, as sample.precision=fp32 would.")
        return work(replace(self, generator=self.in_float32()))

    def _geometry(self, lr: np.ndarray, given: Geometry | None) -> Geometry:
        geometry, own = super()._geometry(lr, given), Geometry.of_lr(lr.shape, self.degradation)
        if self.takes_any_geometry:
            return geometry
        if geometry.hr_shape != own.hr_shape or (geometry.lr_to_hr != own.lr_to_hr).any():
            raise UserError(f"This model enlarges by {list(self.factor)}. Leave data.factor out.")
        return replace(own, spacing=geometry.spacing)

    def _input(
        self, lr: np.ndarray, window: Window, geometry: Geometry
    ) -> tuple[np.ndarray, Geometry]:
        lr = window.normalise(lr.astype(np.float32))
        if self.method.description.draws_acquisitions:
            lr, geometry = on_hr_pixels(lr, geometry)
            geometry = with_noise_level(lr, geometry)
        return lr.clip(-1, 1) if self.method.config.clip else lr, geometry

    def _average_over_flips(self, lr: np.ndarray, geometry: Geometry) -> Estimate:
        """The mean result, and the mean predicted scale or else the spread between the flips."""
        axes = self.sample.flips
        if not axes:
            return self._restore_volume(lr, geometry)
        flips = [c for n in range(len(axes) + 1) for c in itertools.combinations(axes, n)]
        means: dict[str, Any] = defaultdict(float)
        for flip in flips:
            image, scale = self._restore_volume(np.flip(lr, flip), geometry.flipped(flip))
            square = np.square(image) if self.method.config.uncertainty == "flips" else None
            for name, value in (("image", image), ("scale", scale), ("square", square)):
                if value is not None:
                    means[name] += np.flip(value, flip) / len(flips)
        if "square" not in means:
            return means["image"], means.get("scale")
        variance = means["square"] - np.square(means["image"])
        return means["image"], np.sqrt(
            ndimage.gaussian_filter(variance, FLIP_SMOOTHING).clip(min=0)
        )

    @torch.inference_mode()
    def _restore_volume(self, lr: np.ndarray, geometry: Geometry) -> Estimate:
        """Where flat background is its own answer, the network sees only the rest."""
        slabs, steps = self.method.description.slabs, self.sample.steps
        if slabs is None:
            return self._restore_slices(lr, geometry, None), None
        x, y, z = geometry.nearest()
        image = lr.T.take(x, axis=2).take(y, axis=1).take(z, axis=0).T
        has_scale = self.method.config.uncertainty == "scale"
        scale = np.zeros(image.shape, np.float32, "F") if has_scale else None
        is_flat = endpoints.is_flat(torch.as_tensor(np.pad(lr, 1, "edge"))).numpy()
        is_wanted = ~(is_flat & slabs.keeps_flat_background)
        sizes = self.method.network, geometry.degradation.ratio
        halo = slabs.halo(*sizes, steps)
        most_voxels = self._memory() / slabs.bytes_per_voxel(*sizes)
        padded = self._on_device(np.pad(lr, slabs.margin, "edge"))[None, None]

        def restore(tile: Region) -> Region:
            around = aligned(grown(tile, halo, lr.shape)[0], slabs.alignment)
            outer, box = geometry.covered(around), geometry.covered(tile)
            context = cut(padded, with_margin(around, slabs.margin))
            batch = Batch({"lr": context}, [geometry.part(around, outer).with_margin(slabs.margin)])
            wanted = within(tile, around), within(box, outer)
            result = self.method.restore_part(self.generator, batch, steps, *wanted)
            image[box] = self._on_host(result.image)[0]
            if scale is not None and result.scale is not None:
                scale[box] = finite(result.scale)[0, 0].cpu().numpy()
            return tile

        waiting = list(tiles(is_wanted, halo, most_voxels))[::-1]
        while waiting:
            if done := if_it_fits(partial(restore, waiting[-1])):
                is_wanted[done] = False
                waiting.pop()
                continue
            most_voxels = math.prod(sides(grown(waiting[-1], halo, lr.shape)[0])) / 2
            before, waiting = waiting, list(tiles(is_wanted, halo, most_voxels))[::-1]
            if waiting == before:
                raise OutOfMemory(f"The smallest tile does not fit in memory. {MORE_MEMORY}")
            log.warning("Memory ran out. Going on in smaller tiles; sample.memory_gb sets them.")
        return image, scale

    def _memory(self) -> float:
        if self.sample.memory_gb:
            return self.sample.memory_gb * 1e9
        half = free_memory(self.device) / 2
        return half if self.device.type == "cuda" else min(half, MOST_HOST_BYTES)

    @torch.inference_mode()
    def _restore_slices(
        self, lr: np.ndarray, geometry: Geometry, slices: Sequence[int] | None
    ) -> np.ndarray:
        stack, factor = lr.transpose(2, 0, 1), geometry.degradation.factor
        distinct, copies = self.method.distinct_slices(geometry, slices)
        squares = overlapping_tiles(geometry, self.sample.tile)
        places = [scaled(square, factor[:2]) for square in squares]
        weights = blending_weights(places)
        result = np.zeros((*geometry.hr_shape[:2], len(distinct)), np.float32, "F")
        part = tile_geometry(geometry, squares[0])  # the same for all, as they start on LR pixels

        def context(row: int, tile: int) -> np.ndarray:
            return lr_context(cut(stack, squares[tile]), distinct[row] // factor[2])

        jobs = []
        for row, tile in itertools.product(range(len(distinct)), range(len(squares))):
            # A network that trained on crops of anatomy has never met an empty one.
            if self.sample.tile and not np.ptp(seen := context(row, tile)[NEIGHBOURS]):
                result[:, :, row][places[tile]] += weights[tile] * seen.flat[0]
            else:
                jobs.append((row, tile))

        def restore(some: list[tuple[int, int]]) -> np.ndarray:
            numbers = [distinct[row] * len(squares) + tile for row, tile in some]
            contexts = self._on_device([context(*job) for job in some])
            batch = Batch(
                {"lr": contexts, "number": torch.as_tensor(numbers)},
                [slice_geometry(part, distinct[row]) for row, _ in some],
            )
            return self._on_host(
                self.method.restore(self.generator, batch, self.sample.steps).image
            )

        with progress("Predicting", visible=slices is None) as show:
            for done, (job, image) in enumerate(in_batches(restore, jobs, self.sample.batch), 1):
                row, tile = job
                result[:, :, row][places[tile]] += weights[tile] * image
                show(done / len(jobs), f"{row + 1} of {len(distinct)} slices")
        if self.sample.tile:
            for row, index in enumerate(distinct):
                keep_flat_parts(result[:, :, row], stack[index // factor[2]], factor[:2])
        return result.T[copies].T

    def _on_device(self, values: Any) -> torch.Tensor:
        return torch.as_tensor(np.ascontiguousarray(values, np.float32), device=self.device)

    def _on_host(self, images: torch.Tensor) -> np.ndarray:
        images = finite(images)  # before clipping, which would hide an infinity
        return (images.clamp(-1, 1) if self.method.config.clip else images)[:, 0].cpu().numpy()
