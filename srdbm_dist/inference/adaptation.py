"""Fine-tuning an any-spacing model on the scan that it is about to restore.

A scan is sharp within its slices. So its first result, made to agree with it and then acquired
across a pixel axis as the scan was across its slices, gives pairs whose missing detail is true.
"""

import itertools
import time
from dataclasses import replace

import numpy as np
import torch

from srdbm_dist.errors import OutOfMemory
from srdbm_dist.imaging.acquisition import Protocol
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.intensity import Window, is_masked
from srdbm_dist.imaging.network_inputs import noise_level, on_hr_pixels
from srdbm_dist.inference.base import Model, Restoration
from srdbm_dist.inference.consistency import made_consistent
from srdbm_dist.inference.trained_model import TrainedModel
from srdbm_dist.models.methods.any_spacing_examples import AcquiredSlabs
from srdbm_dist.models.methods.base import GENERATOR
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.runtime.memory import if_it_fits
from srdbm_dist.models.runtime.performance import lay_out_channels_last
from srdbm_dist.models.runtime.precision import MixedPrecision, choose_dtype
from srdbm_dist.utils.console import log, progress

LEARNING_RATE, WARMUP_STEPS = 1e-4, 10
SIDE, SLICES, BATCH = 32, 8, 2
CHECK_BATCHES = 12
COARSEST_PIXEL = 1.5  # in output voxels. Coarser ones hold no true detail to learn from
KEPT_BACK = (0.4, 0.6)  # of the anatomy, counted along the slice axis


class _OwnPairs:
    def __init__(self, lr: np.ndarray, first: np.ndarray, geometry: Geometry, seed: int) -> None:
        window, self._seed, self._geometry = Window.of(lr), seed, geometry
        self._image, self._is_masked = (window.normalise(first) + 1) / 2, is_masked(lr)
        self._noise = noise_level(on_hr_pixels(lr, geometry)[0]) / (window.high - window.low)
        points = 4 * np.argwhere(self._image[::4, ::4, ::4] >= self._image[::4, ::4, ::4].mean())
        start, stop = np.quantile(points[:, 2], KEPT_BACK, method="nearest")
        depths = np.arange(first.shape[2])
        self._is_kept_back = (start <= depths) & (depths <= stop)
        self._points = [points[self._is_kept_back[points[:, 2]] == kept] for kept in (False, True)]

    @property
    def is_large_enough(self) -> bool:
        return all(map(len, self._points))

    def batch(self, number: int, *, kept_back: bool) -> Batch:
        rng, by = np.random.default_rng([self._seed, kept_back, number]), self._geometry.degradation
        slabs, examples = AcquiredSlabs(SIDE, SLICES, max(1, by.ratio[2])), []
        stated = Degradation((1, 1, slabs.most_spacing), (1, 1, by.width[2]), by.kernel)
        for _ in range(BATCH):
            noise = self._noise * rng.random()
            protocol = Protocol(stated, by.width[2], rng.random(), noise, self._is_masked)
            order = [(2, 1, 0), (1, 2, 0), (0, 2, 1), (2, 0, 1)][rng.integers(4)]
            sides = np.take(slabs.block_shape(protocol, rng), np.argsort(order))
            corner = rng.choice(self._points[kept_back]) - sides // 2
            axes = [
                np.arange(n)[:: rng.choice([1, -1])] + at
                for n, at in zip(sides, corner, strict=True)
            ]
            inside = [at.clip(0, n - 1) for at, n in zip(axes, self._image.shape, strict=True)]
            x, y, z = np.meshgrid(*map(np.equal, axes, inside), indexing="ij", sparse=True)
            is_known = x & y & z & (self._is_kept_back[inside[2]] == kept_back)
            block = self._image[np.ix_(*inside)].transpose(order)
            examples.append(slabs.example(protocol, block, is_known.transpose(order), rng))
        return Batch.of(examples)


def restore_adapted(
    model: Model, lr: np.ndarray, geometry: Geometry, minutes: float, seed: int
) -> Restoration:
    """The intervals are the unadapted model's, as only those are calibrated."""
    assert isinstance(model, TrainedModel)
    first = model.restore(lr, geometry)
    adapted = if_it_fits(lambda: _adapted(model, first, lr, geometry, minutes, seed))
    if adapted is None:
        raise OutOfMemory("--adapt ran out of memory. Leave it out, or set sample.device=cpu.")
    return adapted


def _adapted(
    model: TrainedModel,
    first: Restoration,
    lr: np.ndarray,
    geometry: Geometry,
    minutes: float,
    seed: int,
) -> Restoration:
    assert model.weights
    pairs = _OwnPairs(lr, made_consistent(first.voxels, lr, geometry), geometry, seed)
    if not pairs.is_large_enough or max(geometry.degradation.ratio[:2]) > COARSEST_PIXEL:
        log.warning(
            "--adapt does nothing: it needs more slices, or pixels as fine as the output's."
        )
        return first
    network = model.method.build_generator(model.degradation).to(model.device)
    network.load_state_dict(model.weights)
    lay_out_channels_last(network)
    dtype = choose_dtype(model.sample.precision, model.device)
    networks = {GENERATOR: MixedPrecision(network, dtype)}
    checks = [pairs.batch(n, kept_back=True).to(model.device) for n in range(CHECK_BATCHES)]

    @torch.no_grad()
    def error() -> float:
        return sum(model.method.losses(GENERATOR, networks, each)["l1"].item() for each in checks)

    before, adam, started = error(), torch.optim.Adam(network.parameters()), time.monotonic()
    with progress("Adapting") as show:
        for step in itertools.count():
            done = (time.monotonic() - started) / (60 * minutes)
            if step and done >= 1:
                break
            share = min((step + 1) / WARMUP_STEPS, max(0, 1 - done))
            adam.param_groups[0]["lr"] = LEARNING_RATE * share
            batch = pairs.batch(step, kept_back=False).to(model.device)
            model.method.losses(GENERATOR, networks, batch)["l1"].backward()
            adam.step()
            adam.zero_grad()
            show(min(done, 0.999), f"step {step + 1}")
    after = error()
    change, verdict = after / (before or 1) - 1, "used" if after < before else "dropped"
    log.info(
        "The error kept back changed by %+.1f%%: %d steps are %s.", 100 * change, step, verdict
    )
    if not after < before:
        return first
    parts = model.method, network.state_dict(), model.degradation, model.sample, model.device
    adapted = TrainedModel.of(*parts).restore(lr, geometry).voxels
    # Alone, it loses a little on a scan like the training ones, which the check cannot see.
    return replace(first, voxels=(first.voxels + adapted) / 2)
