"""Running a trained network over a whole volume, in tiles or slice by slice.

This module crops and normalises the scan, averages over flips, recovers from float16 overflow and
from running out of memory, and scales the result back to the input's units.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import scipy  # which loads its slow submodules only when they are used
import torch
from safetensors.torch import load_file
from torch import nn

from srdbm_dist.config.schema import effective_sampling
from srdbm_dist.config.sections import SampleConfig
from srdbm_dist.errors import NotFinite, UserError
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.intensity import Window, keep_non_negative
from srdbm_dist.imaging.interleaving import remove_stripes
from srdbm_dist.imaging.network_inputs import (
    MIN_TISSUE_INTENSITY,
    NEIGHBOURS,
    lr_context,
    resample_in_plane,
    slice_geometry,
    with_noise_level,
)
from srdbm_dist.imaging.normalisation import volume_window
from srdbm_dist.imaging.outliers import SeparatedOutliers
from srdbm_dist.imaging.regions import (
    crop_to_region,
    scale_region,
)
from srdbm_dist.inference.base import Model, Restoration
from srdbm_dist.inference.consistency import enforce_consistency
from srdbm_dist.inference.cropping import CropBox
from srdbm_dist.inference.interval_check import MIN_WIDENING, measure_interval_factor
from srdbm_dist.inference.safeguards import run_in_batches, to_numpy
from srdbm_dist.inference.slab_tiles import predict_in_tiles
from srdbm_dist.inference.tiling import (
    blending_weights,
    copy_flat_regions,
    overlapping_tiles,
    tile_geometry,
)
from srdbm_dist.inference.windows import predict_in_windows, predict_slicewise
from srdbm_dist.models.card import WEIGHTS, Preprocessing, SamplingSettings
from srdbm_dist.models.consent import read_model_plugins
from srdbm_dist.models.factory import build_method
from srdbm_dist.models.methods.base import Method
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.runtime.devices import choose_device
from srdbm_dist.models.runtime.performance import optimise_for_inference
from srdbm_dist.models.runtime.precision import MixedPrecision, choose_dtype
from srdbm_dist.models.verification import verify_model
from srdbm_dist.utils.console import log, show_progress

FLIP_SMOOTHING = 1.5  # the Gaussian's σ, in voxels, that smooths the variance between flips

T = TypeVar("T")
# A normalised HR volume, and the uncalibrated estimate of each voxel's error if there is one.
Estimate = tuple[np.ndarray, np.ndarray | None]


@dataclass(frozen=True, kw_only=True)
class TrainedModel(Model):
    """A super-resolution model that runs a trained PyTorch network.

    Attributes:
        method: The method, which defines how the network is called and sampled from.
        generator: The network, frozen for inference and wrapped for mixed precision.
        sample: The sampling settings, such as the steps, flips, tile size and batch size.
        device: The device that holds the network.
        weights: The weights as stored, kept only for an any-spacing model, which `--adapt` can
            fine-tune.
        float32_generator: A function that returns the network in float32, for a retry after an
            overflow. None unless the network runs in float16.
        preprocessing: How a scan is cropped and normalised. None gives the network the whole
            volume, normalised by that volume's window.
    """

    method: Method
    generator: nn.Module
    sample: SampleConfig
    device: torch.device
    weights: dict[str, torch.Tensor] | None = None
    in_float32: Callable[[], nn.Module] | None = None
    preprocessing: Preprocessing | None = None

    @classmethod
    def from_weights(
        cls,
        method: Method,
        weights: dict[str, torch.Tensor],
        trained_on: Degradation,
        sample: SampleConfig,
        device: torch.device,
    ) -> Self:
        """Build a model for inference from weights in memory, without a model card or intervals.

        Args:
            method: The method that the weights belong to.
            weights: The generator's state dict.
            trained_on: The degradation that the network was trained to reverse.
            sample: The sampling settings, including the precision.
            device: The device to run on.
        """

        def build_generator_in(dtype: torch.dtype) -> nn.Module:
            if method.has_user_networks:
                network = _load_user_network(method, trained_on, weights)
                return MixedPrecision(network.to(device), dtype)
            with torch.device("meta"):
                network = method.build_generator(trained_on)
            network.load_state_dict(weights, assign=True)
            return MixedPrecision(optimise_for_inference(network.to(device), dtype), dtype)

        dtype = choose_dtype(sample.precision, device)
        float32_fallback = (
            cache(partial(build_generator_in, torch.float32)) if dtype == torch.float16 else None
        )
        return cls(
            degradation=trained_on,
            method=method,
            generator=build_generator_in(dtype),
            sample=sample,
            device=device,
            in_float32=float32_fallback,
        )

    @classmethod
    def load(cls, folder: Path, sample: SampleConfig, *, trust_code: bool = False) -> Self:
        """Load a trained model from its folder, after verifying its card and its weights.

        Args:
            folder: The folder with the weights and the model card.
            sample: The user's sampling settings. The model card supplies any that are not set.
            trust_code: Whether the model's plugins may run.

        Raises:
            UserError: If the model's files are damaged or do not fit each other, or if the model
                needs `trust_code`.
        """
        card = verify_model(folder, always_build=True)
        device, sample = choose_device(sample.device), card.sampling(sample)
        weights = load_file(folder / WEIGHTS)
        plugins = read_model_plugins(folder, card, trust_code=trust_code)
        method = build_method(card, plugins)
        if card.needs_plugin_code and (changed := plugins.changed_requirements()):
            log.warning(
                "The plugin of %s was written for other versions of its packages, so the results "
                "may differ. For the same results: pip install %s",
                *(folder, " ".join(f"{name}=={version}" for name, version in changed.items())),
            )
        model = cls.from_weights(method, weights, card.domain.degradation, sample, device)
        adaptable_weights = weights if card.domain.acquisition else None
        return replace(
            model,
            card=card,
            interval_factor=card.interval_factor_for(sample),
            weights=adaptable_weights,
            preprocessing=card.preprocessing,
        )

    @property
    def needs_volume(self) -> bool:
        """Whether the whole volume must be computed, as for 3D models, flips or consistency."""
        spec = self.method.description
        is_3d = spec.slabs and not spec.is_slicewise
        return bool(is_3d or self.sample.flips or self.sample.consistent)

    @property
    def takes_any_geometry(self) -> bool:
        """Whether the network can enlarge by any ratio, and not only by its training factor."""
        return self.method.description.takes_any_geometry

    @property
    def identity(self) -> object:
        """The model card, which has the weights' checksum, and the sampling settings in use."""
        settings = self.sample.model_dump(include={*SamplingSettings.model_fields, "precision"})
        return self.card and self.card.model_dump(mode="json"), settings

    def share_of_volume(self, slices: Sequence[int], geometry: Geometry) -> float:
        """Return the fraction of a whole volume's computation that some of its HR slices need."""
        if self.needs_volume:
            return 1
        needed, total = (
            self.method.distinct_slices(geometry, selection)[0] for selection in (slices, None)
        )
        return len(needed) / len(total)

    def _with_steps(self, steps: int) -> Self:
        """Return a copy that samples in some number of steps, with the intervals for that many."""
        assert self.card is not None
        sample = effective_sampling(self.card, self.sample.model_copy(update={"steps": steps}))
        return replace(self, sample=sample, interval_factor=self.card.interval_factor_for(sample))

    def _upsample(
        self, lr: np.ndarray, slices: Sequence[int] | None, geometry: Geometry | None
    ) -> np.ndarray:
        """Super-resolve a volume, computing only the requested slices if the model allows that."""
        if slices is None or self.needs_volume:
            return super()._upsample(lr, slices, geometry)
        geometry, parts = self._geometry(lr, geometry), SeparatedOutliers.of(lr)
        window, box = self.window(parts.ordinary), self._crop_box(parts.ordinary, geometry)
        inputs = self._prepare_input(box.crop(parts.ordinary), window, box.geometry)
        wanted = np.arange(geometry.hr_shape[2])[list(slices)] - box.hr[2].start
        is_inside = (wanted >= 0) & (wanted < box.geometry.hr_shape[2])
        voxels = np.zeros((*geometry.hr_shape[:2], len(wanted)), np.float32, "F")
        if inside := wanted[is_inside].tolist():
            result = self._retry_on_overflow(lambda model: model._restore_slices(*inputs, inside))
            voxels[:, :, is_inside] = box.paste_slices(window.restore(result))
        voxels = keep_non_negative(voxels, parts.ordinary)
        if parts.excess is not None:
            voxels += parts.enlarged_excess(geometry)[:, :, list(slices)]
        return voxels

    def window(self, lr: np.ndarray) -> Window:
        """Return the intensity window by which the model normalises a scan without outliers."""
        return self.preprocessing.window.window_of(lr) if self.preprocessing else volume_window(lr)

    def _crop_box(self, lr: np.ndarray, geometry: Geometry) -> CropBox:
        """Return the part of a scan that the network is given."""
        if self.preprocessing is None:
            return CropBox.of_volume(geometry)
        return CropBox.of_anatomy(lr, geometry, self.method, self.preprocessing.slice_scale)

    def _restore_ordinary(self, lr: np.ndarray, geometry: Geometry) -> Restoration:
        """Super-resolve a whole volume with the network, with intervals if they are calibrated."""
        restored = self._predict(remove_stripes(lr) if self.removes_stripes else lr, geometry)
        if not self.sample.consistent:
            return restored
        return replace(restored, voxels=enforce_consistency(restored.voxels, lr, geometry))

    def _predict(self, lr: np.ndarray, geometry: Geometry) -> Restoration:
        """Crop and normalise a volume, run the network, and return the result in the scan's units.

        The HR arrays are changed in place, because each copy can take hundreds of megabytes.
        """
        window, box = self.window(lr), self._crop_box(lr, geometry)
        inputs = self._prepare_input(box.crop(lr), window, box.geometry)
        voxels, spread = self._retry_on_overflow(lambda model: model._average_over_flips(*inputs))
        widening = 1.0 if spread is None else self._measure_widening(*inputs, voxels)
        voxels = box.paste(keep_non_negative(window.restore(voxels, in_place=True), lr))
        if spread is None or self.interval_factor is None:
            return Restoration(voxels)
        spread *= widening * self.interval_factor * (window.high - window.low) / 2
        return Restoration(voxels, box.paste(spread), widening)

    def _measure_widening(self, lr: np.ndarray, geometry: Geometry, hr: np.ndarray) -> float:
        """Return how many times wider than calibrated a normalised scan's intervals must be."""
        if not (self.interval_factor and self.tests_intervals):
            return 1.0
        needed = self._retry_on_overflow(
            lambda model: measure_interval_factor(model._average_over_flips, lr, hr, geometry)
        )
        return 1.0 if needed is None else max(MIN_WIDENING, needed / self.interval_factor)

    def _retry_on_overflow(self, work: Callable[[Self], T]) -> T:
        """Call `work` with this model, and again in float32 if float16 gave NaN or infinity."""
        try:
            return work(self)
        except NotFinite:
            if self.in_float32 is None:
                raise
        log.warning("float16 overflowed. Trying again in float32, as sample.precision=fp32 would.")
        return work(replace(self, generator=self.in_float32()))

    def _geometry(self, lr: np.ndarray, given: Geometry | None) -> Geometry:
        """Return the geometry to predict on, refusing an enlargement that the model lacks."""
        geometry, native = super()._geometry(lr, given), Geometry.of_lr(lr.shape, self.degradation)
        if self.takes_any_geometry:
            return geometry
        if geometry.hr_shape != native.hr_shape or (geometry.lr_to_hr != native.lr_to_hr).any():
            raise UserError(f"This model enlarges by {list(self.factor)}. Leave data.factor out.")
        return replace(native, spacing=geometry.spacing)

    def _prepare_input(
        self, lr: np.ndarray, window: Window, geometry: Geometry
    ) -> tuple[np.ndarray, Geometry]:
        """Normalise an LR volume to about [-1, 1], and return it with its geometry.

        For an any-spacing model, the slices are also resampled to the output's pixels, and the
        geometry gains an estimate of the noise.
        """
        lr = window.normalise(lr.astype(np.float32))
        if self.method.description.draws_acquisitions:
            lr, geometry = resample_in_plane(lr, geometry)
            geometry = with_noise_level(
                lr, geometry, MIN_TISSUE_INTENSITY if self.preprocessing else None
            )
        return lr.clip(-1, 1) if self.method.config.clip else lr, geometry

    def _average_over_flips(self, lr: np.ndarray, geometry: Geometry) -> Estimate:
        """Predict a normalised volume under each combination of `sample.flips`, and average.

        Returns:
            The mean result, and the uncalibrated error estimate if there is one. The estimate is
            the mean of the network's predicted error scale or, with `method.uncertainty=flips`, the
            smoothed standard deviation between the flips.
        """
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
            scipy.ndimage.gaussian_filter(variance, FLIP_SMOOTHING).clip(min=0)
        )

    @torch.inference_mode()
    def _restore_volume(self, lr: np.ndarray, geometry: Geometry) -> Estimate:
        """Predict a normalised volume once, in 3D tiles for a slab model or else slice by slice."""
        slabs = self.method.description.slabs
        if slabs is None:
            return self._restore_slices(lr, geometry, None), None
        if slabs.is_slicewise:
            return predict_slicewise(self.method, self._restore_batch, lr, geometry, self.sample)
        if self.method.window:
            return predict_in_windows(self.method, self._restore_batch, lr, geometry, self.sample)
        has_scale = self.method.config.uncertainty == "scale" and self.interval_factor is not None
        return predict_in_tiles(
            self.method, self.generator, lr, geometry, self.sample, self.device, has_scale=has_scale
        )

    def _restore_batch(self, lr: np.ndarray, geometry: Geometry) -> np.ndarray:
        """Predict a stack of LR slabs. The result's channels are the image and any error scale."""
        batch = Batch({"lr": self._to_device(lr)[:, None]}, [geometry] * len(lr))
        image, scale = self.method.restore(self.generator, batch, self.sample.steps)
        scales = [] if scale is None else [to_numpy(scale)]
        return np.stack([to_numpy(image, clip=self.method.config.clip), *scales], axis=1)

    @torch.inference_mode()
    def _restore_slices(
        self, lr: np.ndarray, geometry: Geometry, slices: Sequence[int] | None
    ) -> np.ndarray:
        """Predict HR slices with a 2D model, in blended overlapping tiles if `sample.tile` is set.

        Args:
            lr: The normalised LR volume, with the through-plane axis last.
            geometry: The LR and HR grids.
            slices: The indices of the HR slices to predict, or None for all.

        Returns:
            The normalised HR slices, of shape (x, y, slices).
        """
        if self.method.description.is_slicewise:
            return predict_slicewise(
                self.method, self._restore_batch, lr, geometry, self.sample, slices
            )[0]
        stack, factor = lr.transpose(2, 0, 1), geometry.degradation.factor
        distinct, copies = self.method.distinct_slices(geometry, slices)
        lr_tiles = overlapping_tiles(geometry, self.sample.tile)
        hr_tiles = [scale_region(region, factor[:2]) for region in lr_tiles]
        weights = blending_weights(hr_tiles)
        result = np.zeros((*geometry.hr_shape[:2], len(distinct)), np.float32, "F")
        # All tiles share one geometry, because each starts on a whole LR pixel.
        part = tile_geometry(geometry, lr_tiles[0])

        def context(row: int, tile: int) -> np.ndarray:
            """Return one tile of the LR slice for `distinct[row]`, between its neighbours."""
            return lr_context(crop_to_region(stack, lr_tiles[tile]), distinct[row] // factor[2])

        jobs = []
        for row, tile in itertools.product(range(len(distinct)), range(len(lr_tiles))):
            # Constant tiles bypass the network, which was trained only on crops of anatomy.
            if self.sample.tile and not np.ptp(lr_tile := context(row, tile)[NEIGHBOURS]):
                result[:, :, row][hr_tiles[tile]] += weights[tile] * lr_tile.flat[0]
            else:
                jobs.append((row, tile))

        def restore(batch_jobs: list[tuple[int, int]]) -> np.ndarray:
            """Predict a batch of tiles, each given as a row of `distinct` and a tile index."""
            numbers = [distinct[row] * len(lr_tiles) + tile for row, tile in batch_jobs]
            contexts = self._to_device([context(*job) for job in batch_jobs])
            batch = Batch(
                {"lr": contexts, "number": torch.as_tensor(numbers)},
                [slice_geometry(part, distinct[row]) for row, _ in batch_jobs],
            )
            images = self.method.restore(self.generator, batch, self.sample.steps).image
            return to_numpy(images, clip=self.method.config.clip)

        with show_progress("Predicting", visible=slices is None) as show:
            for done, (job, image) in enumerate(
                run_in_batches(restore, jobs, self.sample.batch), 1
            ):
                row, tile = job
                result[:, :, row][hr_tiles[tile]] += weights[tile] * image
                show(done / len(jobs), f"{row + 1} of {len(distinct)} slices")
        if self.sample.tile:
            for row, index in enumerate(distinct):
                copy_flat_regions(result[:, :, row], stack[index // factor[2]], factor[:2])
        return result.T[copies].T

    def _to_device(self, values: Any) -> torch.Tensor:
        """Convert an array to a float32 tensor on the model's device."""
        return torch.as_tensor(np.ascontiguousarray(values, np.float32), device=self.device)


def _load_user_network(
    method: Method, trained_on: Degradation, weights: dict[str, torch.Tensor]
) -> nn.Module:
    """Build a user's network with trained weights, frozen but otherwise just as the user wrote it.

    It is built in real memory, since it may hold tensors that are not in its state dict.
    """
    with torch.random.fork_rng(devices=[]):
        network = method.build_generator(trained_on)
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        raise UserError(
            f"The weights do not fit the network that the plugin builds here. Use the code and the "
            f"package versions of the training. {' '.join(str(error).split())[:300]}"
        ) from None
    return network.eval().requires_grad_(False)
