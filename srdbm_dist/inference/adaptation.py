"""Test-time adaptation: fine-tuning an any-spacing model on the scan that it is about to restore.

A thick-slice scan is sharp within its slices, which gives training targets with true detail. The
model's first result is made consistent with the scan. Thick slices are then simulated along one of
its in-plane axes, in the way that the scan was acquired along its through-plane axis, and the model
learns to reverse that simulation.
"""

import itertools
import time
from dataclasses import replace

import numpy as np
import torch

from srdbm_dist.errors import OutOfMemory
from srdbm_dist.imaging.acquisition import AcquisitionProtocol
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.intensity import Window, is_masked
from srdbm_dist.imaging.network_inputs import estimate_noise_level, resample_in_plane
from srdbm_dist.inference.base import Model, Restoration
from srdbm_dist.inference.consistency import enforce_consistency
from srdbm_dist.inference.trained_model import TrainedModel
from srdbm_dist.models.methods.base import GENERATOR
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.runtime.memory import call_if_memory_allows
from srdbm_dist.models.runtime.performance import convert_to_channels_last
from srdbm_dist.models.runtime.precision import MixedPrecision, choose_dtype
from srdbm_dist.models.simulation.examples import AnySpacingExampleBuilder
from srdbm_dist.utils.console import log, show_progress

LEARNING_RATE, WARMUP_STEPS = 1e-4, 10
SIDE = 32  # of a training slab, in HR pixels
SLICES = 8  # LR slices per training slab
BATCH = 2
CHECK_BATCHES = 12  # held-out batches on which the error is measured before and after
COARSEST_PIXEL = 1.5  # in output voxels; coarser input pixels hold no true detail to learn from
HELD_OUT_SHARE = (0.4, 0.6)  # the held-out part of the anatomy, as quantiles along the slice axis


class _SelfSupervisedPairs:
    """A source of LR and HR training pairs that are simulated from one scan's own result.

    A band of slices in the middle of the anatomy is held out to test whether adaptation helps.

    Args:
        lr: The input volume, with the through-plane axis last.
        hr: The unadapted model's result, made consistent with `lr`.
        geometry: The grids of `lr` and `hr`.
        window: The intensity window by which the model normalises `lr`.
        seed: The seed of all random choices.
    """

    def __init__(
        self, lr: np.ndarray, hr: np.ndarray, geometry: Geometry, window: Window, seed: int
    ) -> None:
        self._seed, self._geometry = seed, geometry
        self._image, self._is_masked = window.normalise(hr).astype(np.float32), is_masked(lr)
        self._noise = estimate_noise_level(resample_in_plane(lr, geometry)[0]) / (
            window.high - window.low
        )
        points = 4 * np.argwhere(self._image[::4, ::4, ::4] >= self._image[::4, ::4, ::4].mean())
        start, stop = np.quantile(points[:, 2], HELD_OUT_SHARE, method="nearest")
        depths = np.arange(hr.shape[2])
        self._is_held_out = (start <= depths) & (depths <= stop)
        self._points = [
            points[self._is_held_out[points[:, 2]] == held_out] for held_out in (False, True)
        ]

    @property
    def is_large_enough(self) -> bool:
        """Whether both the training slices and the held-out slices contain anatomy."""
        return all(map(len, self._points))

    def batch(self, number: int, *, held_out: bool) -> Batch:
        """Return a batch of random slabs with simulated thick slices, for training or testing.

        Args:
            number: The batch's index, which with the seed determines its content.
            held_out: Whether to sample from the held-out slices, and not the training slices.
        """
        rng = np.random.default_rng([self._seed, held_out, number])
        degradation = self._geometry.degradation
        slabs, examples = AnySpacingExampleBuilder(SIDE, SLICES, max(1, degradation.ratio[2])), []
        stated = Degradation(
            (1, 1, slabs.max_spacing), (1, 1, degradation.width[2]), degradation.kernel
        )
        for _ in range(BATCH):
            noise = self._noise * rng.random()
            protocol = AcquisitionProtocol(
                stated, degradation.width[2], rng.random(), noise, self._is_masked
            )
            # The last axis gets the simulated thick slices, and is always a sharp in-plane axis.
            order = [(2, 1, 0), (1, 2, 0), (0, 2, 1), (2, 0, 1)][rng.integers(4)]
            shape = slabs.sample_patch_shape(protocol, rng)
            sides = np.take(shape, np.argsort(order))
            corner = rng.choice(self._points[held_out]) - sides // 2
            axes = [
                np.arange(n)[:: rng.choice([1, -1])] + at
                for n, at in zip(sides, corner, strict=True)
            ]
            inside = [at.clip(0, n - 1) for at, n in zip(axes, self._image.shape, strict=True)]
            is_known = list(map(np.equal, axes, inside))
            is_known[2] &= self._is_held_out[inside[2]] == held_out
            block = self._image[np.ix_(*inside)].transpose(order)
            masks = [is_known[axis] for axis in order]
            examples.append(slabs.build_example(protocol, shape, block, masks, rng))
        return Batch.of(examples)


def restore_adapted(
    model: Model, lr: np.ndarray, geometry: Geometry, minutes: float, seed: int
) -> Restoration:
    """Super-resolve a volume after fine-tuning a copy of the model on that same volume.

    The result is the mean of the original and the fine-tuned model's results. The original result
    is returned alone if fine-tuning does not lower the error on held-out slices, or if the scan has
    too few slices or too coarse pixels. The intervals are always the original model's, as only
    those are calibrated.

    Args:
        model: A trained any-spacing model, which is left unchanged.
        lr: The input volume without outliers, with the through-plane axis last.
        geometry: The LR and HR grids.
        minutes: The wall-clock time to spend on fine-tuning.
        seed: The seed for sampling the training slabs.

    Raises:
        OutOfMemory: If fine-tuning does not fit in the device's memory.
    """
    assert isinstance(model, TrainedModel)
    unadapted = model.restore(lr, geometry)
    adapted = call_if_memory_allows(
        lambda: _adapt_and_restore(model, unadapted, lr, geometry, minutes, seed)
    )
    if adapted is None:
        raise OutOfMemory("--adapt ran out of memory. Leave it out, or set sample.device=cpu.")
    return adapted


def _adapt_and_restore(
    model: TrainedModel,
    unadapted: Restoration,
    lr: np.ndarray,
    geometry: Geometry,
    minutes: float,
    seed: int,
) -> Restoration:
    """Fine-tune a copy of the network on a scan, and average in its result if it is better."""
    assert model.weights
    pairs = _SelfSupervisedPairs(
        lr, enforce_consistency(unadapted.voxels, lr, geometry), geometry, model.window(lr), seed
    )
    if not pairs.is_large_enough or max(geometry.degradation.ratio[:2]) > COARSEST_PIXEL:
        log.warning(
            "--adapt does nothing: it needs more slices, or pixels as fine as the output's."
        )
        return unadapted
    network = model.method.build_generator(model.degradation).to(model.device)
    network.load_state_dict(model.weights)
    convert_to_channels_last(network)
    dtype = choose_dtype(model.sample.precision, model.device)
    networks = {GENERATOR: MixedPrecision(network, dtype)}
    held_out_batches = [
        pairs.batch(n, held_out=True).to(model.device) for n in range(CHECK_BATCHES)
    ]

    @torch.no_grad()
    def held_out_error() -> float:
        return sum(
            model.method.losses(GENERATOR, networks, batch)["l1"].item()
            for batch in held_out_batches
        )

    before = held_out_error()
    adam = torch.optim.Adam(network.parameters())
    started = time.monotonic()
    with show_progress("Adapting") as show:
        for step in itertools.count():
            elapsed_share = (time.monotonic() - started) / (60 * minutes)
            if step and elapsed_share >= 1:
                break
            rate_scale = min((step + 1) / WARMUP_STEPS, max(0, 1 - elapsed_share))
            adam.param_groups[0]["lr"] = LEARNING_RATE * rate_scale
            batch = pairs.batch(step, held_out=False).to(model.device)
            model.method.losses(GENERATOR, networks, batch)["l1"].backward()
            adam.step()
            adam.zero_grad()
            show(min(elapsed_share, 0.999), f"step {step + 1}")
    after = held_out_error()
    change, verdict = after / (before or 1) - 1, "used" if after < before else "dropped"
    log.info(
        "The error on the held-out slices changed by %+.1f%%, so the %d adaptation steps are %s.",
        100 * change,
        step,
        verdict,
    )
    if not after < before:
        return unadapted
    adapted_model = TrainedModel.from_weights(
        model.method, network.state_dict(), model.degradation, model.sample, model.device
    )
    adapted = replace(adapted_model, preprocessing=model.preprocessing).restore(lr, geometry).voxels
    # Average the two results. The adapted network alone is slightly worse on scans that resemble
    # the training scans, and the held-out check cannot detect that loss.
    return replace(unadapted, voxels=(unadapted.voxels + adapted) / 2)
