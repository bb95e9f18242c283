"""Measuring a finished model on the validation subjects, to size its intervals and warnings."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import COVERAGE, SampleConfig
from srdbm_dist.data.store.contents import ScanRecord, Store
from srdbm_dist.data.store.volumes import read_array
from srdbm_dist.imaging.acquisition import Protocol
from srdbm_dist.imaging.augmentation import disguised
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.intensity import Window
from srdbm_dist.inference.consistency import disagreement
from srdbm_dist.inference.trained_model import TrainedModel
from srdbm_dist.training.engine import watchdog
from srdbm_dist.training.engine.distributed import Ranks
from srdbm_dist.training.engine.trainer import Trainer
from srdbm_dist.training.loop.validation import averaged_model
from srdbm_dist.utils.console import log

MOST_SCANS = 32
DRAWN_ACQUISITIONS = 64
VOXELS_PER_SCAN = 200_000
_BLOCK_SIDE = 72  # whole scans, in that many acquisitions, would take a CPU most of an hour


class Calibration(NamedTuple):
    interval_factor: float | None = None  # of the spread, to cover 90% of foreground errors
    disagreement: float | None = None  # the largest, among scans that were not given noise
    at_other_steps: Sequence[tuple[int, float | None]] = ()  # each with its interval factor


class _Case(NamedTuple):
    hr: np.ndarray
    mask: np.ndarray
    lr: np.ndarray
    geometry: Geometry
    has_drawn_noise: bool = False


def calibrate(trainer: Trainer, store: Store, config: Config, ranks: Ranks) -> Calibration:
    """All ranks must call this."""
    if config.method.uncertainty == "none":
        return Calibration()
    if not store.scans("val"):
        log.warning("There are no validation subjects, so this model will give no uncertainty.")
        return Calibration()
    model = replace(averaged_model(trainer, store, config, ranks), interval_factor=1.0)
    own = _measure(model, store, config, ranks)
    has_dial = model.method.description.reads("method.own_steps")
    ends = {1, min(SampleConfig().steps, config.method.timesteps)} if has_dial else set()
    others = []
    for steps in sorted(ends - {model.sample.steps}):
        turned = replace(model, sample=model.sample.model_copy(update={"steps": steps}))
        others.append((steps, _measure(turned, store, config, ranks).interval_factor))
    return own._replace(at_other_steps=others)


def _measure(model: TrainedModel, store: Store, config: Config, ranks: Ranks) -> Calibration:
    scans, draws = store.scans("val")[:MOST_SCANS], model.method.description.draws_acquisitions
    own = []
    for number in range(ranks.index, max(len(scans), draws * DRAWN_ACQUISITIONS), ranks.count):
        watchdog.feed(config.train.stall_seconds)
        case = _stored(store, scans[number % len(scans)])
        hr, mask, lr, geometry, has_drawn_noise = _drawn(case, config, number) if draws else case
        restored = model.restore(lr, geometry)
        share = 0 if has_drawn_noise else disagreement(restored.voxels, lr, geometry)
        restored = restored.cropped(hr.shape)
        assert restored.interval is not None
        ratios = np.abs(restored.voxels - hr)[mask] / np.maximum(restored.interval[mask], 1e-12)
        # As many from each scan, so that a large head counts no more than a small one.
        own.append((ratios[np.linspace(0, len(ratios) - 1, VOXELS_PER_SCAN).astype(int)], share))
    every, shares = zip(*(result for part in ranks.gather(own) for result in part), strict=True)
    return Calibration(float(np.quantile(every, COVERAGE)), max(shares) or None)


def _stored(store: Store, scan: ScanRecord) -> _Case:
    hr, mask, lr = (read_array(store.path, scan, name) for name in ("hr", "mask", "lr"))
    return _Case(hr, mask.astype(bool), lr, store.geometry(scan))


def _drawn(case: _Case, config: Config, number: int) -> _Case:
    """A block of the scan's anatomy, as training would have disguised and acquired it."""
    rng, (low, high) = np.random.default_rng([number, config.seed]), Window.of(case.hr)
    centre = np.unravel_index(rng.choice(np.flatnonzero(case.mask)), case.mask.shape)
    box = tuple(slice(max(0, at - _BLOCK_SIDE // 2), at + _BLOCK_SIDE // 2) for at in centre)
    order = rng.permutation(3)
    image, mask = (
        ((case.hr[box] - low) / (high - low)).transpose(order),
        case.mask[box].transpose(order),
    )
    hr, is_masked = disguised(image, config.acquisition, rng)
    protocol = replace(Protocol.draw(config.acquisition, rng), is_masked=is_masked)
    geometry = protocol.geometry(hr.shape)
    return _Case(hr, mask, protocol.acquire(hr, geometry, rng), geometry, protocol.noise > 0)
