"""Calibration of a trained model's uncertainty intervals and warnings on the validation scans.

Calibration runs once, after the last training step. The results go into the model card, the JSON
file that describes an exported model.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import COVERAGE, SampleConfig
from srdbm_dist.data.store.contents import ScanRecord, Store
from srdbm_dist.data.store.volumes import read_array
from srdbm_dist.imaging.acquisition import AcquisitionProtocol
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.intensity import Window
from srdbm_dist.imaging.normalisation import volume_window
from srdbm_dist.imaging.outliers import SeparatedOutliers
from srdbm_dist.inference.consistency import consistency_error
from srdbm_dist.inference.trained_model import TrainedModel
from srdbm_dist.models.card import MAX_INTERVAL_FACTOR
from srdbm_dist.models.simulation.augmentation import augment_intensity
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.training.datasets.any_spacing_on_host import augment_on_host
from srdbm_dist.training.engine import watchdog
from srdbm_dist.training.engine.distributed import Ranks
from srdbm_dist.training.engine.optimizer import State
from srdbm_dist.training.engine.trainer import Trainer
from srdbm_dist.training.loop.validation import build_ema_model
from srdbm_dist.utils.console import log

MAX_SCANS = 32
DRAWN_ACQUISITIONS = 64
VOXELS_PER_SCAN = 200_000
# In voxels. Whole scans, in that many acquisitions, would take a CPU most of an hour.
PATCH_SIDE = 72


class Calibration(NamedTuple):
    """The calibration results for a trained model, which are written to its model card.

    Attributes:
        interval_factor: The multiplier that turns the model's raw uncertainty into an interval
            that covers 90% of the foreground errors. None if the model was not calibrated.
        consistency_error: The largest RMS difference between an LR scan and its prediction
            degraded again, as a fraction of the LR intensity window. Scans with simulated noise
            do not count.
        other_interval_factors: Pairs of a number of sampling steps, other than the model's
            default, and the interval factor for that number.
    """

    interval_factor: float | None = None
    consistency_error: float | None = None
    at_other_steps: Sequence[tuple[int, float | None]] = ()


class _CalibrationCase(NamedTuple):
    """One HR volume with its foreground mask and LR input, on which a model is calibrated."""

    hr: np.ndarray
    mask: np.ndarray
    lr: np.ndarray
    geometry: Geometry
    has_simulated_noise: bool = False


def calibrate(
    trainer: Trainer, weights: State, store: Store, config: Config, run: RunFolder
) -> Calibration:
    """Calibrate the trained model's uncertainty intervals on the validation scans.

    `weights` are those that will be exported. A model whose number of sampling steps can be varied
    is also calibrated at one step and at the general default number of steps. Every rank must call
    this function.

    Returns:
        The results, which are empty if the method gives no uncertainty or the store has no
        validation scans.
    """
    if config.method.uncertainty == "none":
        return Calibration()
    if not store.scans("val"):
        log.warning("There are no validation subjects, so this model will give no uncertainty.")
        return Calibration()
    ranks = trainer.ranks
    model = replace(build_ema_model(trainer, weights, store, config, run), interval_factor=1.0)
    calibration = _measure_calibration(model, store, config, ranks)
    has_variable_steps = model.method.description.has_intervals_by_steps
    step_counts = (
        {1, min(SampleConfig().steps, config.method.timesteps)} if has_variable_steps else set()
    )
    other_factors = []
    for steps in sorted(step_counts - {model.sample.steps}):
        variant = replace(model, sample=model.sample.model_copy(update={"steps": steps}))
        other_factors.append(
            (steps, _measure_calibration(variant, store, config, ranks).interval_factor)
        )
    return calibration._replace(at_other_steps=other_factors)


def _measure_calibration(
    model: TrainedModel, store: Store, config: Config, ranks: Ranks
) -> Calibration:
    """Predict the validation scans, and measure the interval factor and the consistency error.

    The cases are divided among the ranks, so every rank must call this function. A model that
    trains on randomly simulated acquisitions is measured on such acquisitions too.
    """
    scans, simulates = store.scans("val")[:MAX_SCANS], model.method.description.draws_acquisitions
    case_count = max(len(scans), DRAWN_ACQUISITIONS) if simulates else len(scans)
    local_results, windows = [], {}
    for number in range(ranks.index, case_count, ranks.count):
        watchdog.reset_watchdog(config.train.stall_seconds)
        case = _read_case(store, scan := scans[number % len(scans)])
        if simulates:
            if scan.id not in windows:
                windows[scan.id] = volume_window(SeparatedOutliers.of(case.hr).ordinary)
            case = _simulate_case(case, windows[scan.id], config, number)
        else:
            case = case._replace(lr=SeparatedOutliers.of(case.lr).ordinary)
        hr, mask, lr, geometry, has_simulated_noise = case
        restored = model.restore(lr, geometry)
        error = 0 if has_simulated_noise else consistency_error(restored.voxels, lr, geometry)
        restored = restored.cropped(hr.shape)
        assert restored.interval is not None
        ratios = np.abs(restored.voxels - hr)[mask] / np.maximum(restored.interval[mask], 1e-12)
        # Take equally many voxels from each scan, so that a large head counts no more than a
        # small head.
        local_results.append(
            (ratios[np.linspace(0, len(ratios) - 1, VOXELS_PER_SCAN).astype(int)], error)
        )
    all_ratios, errors = zip(
        *(result for part in ranks.gather(local_results) for result in part), strict=True
    )
    factor = float(np.quantile(all_ratios, COVERAGE))
    if not 0 < factor <= MAX_INTERVAL_FACTOR:
        log.warning("The intervals cannot be calibrated, so this model will give no uncertainty.")
        return Calibration(None, max(errors) or None)
    return Calibration(factor, max(errors) or None)


def _read_case(store: Store, scan: ScanRecord) -> _CalibrationCase:
    """Read a scan's HR volume, foreground mask and LR volume from the store."""
    hr, mask, lr = (read_array(store.path, scan, name) for name in ("hr", "mask", "lr"))
    return _CalibrationCase(hr, mask.astype(bool), lr, store.geometry(scan))


def _simulate_case(
    case: _CalibrationCase, window: Window, config: Config, number: int
) -> _CalibrationCase:
    """Cut a random 3D patch from a scan, augment its intensities and simulate an LR acquisition.

    The augmentation and the acquisition are those of training, seeded by the case's `number`.
    `window` is the intensity window of the scan's HR volume.
    """
    rng, (low, high) = np.random.default_rng([number, config.seed]), window
    centre = np.unravel_index(rng.choice(np.flatnonzero(case.mask)), case.mask.shape)
    box = tuple(slice(max(0, at - PATCH_SIDE // 2), at + PATCH_SIDE // 2) for at in centre)
    order = rng.permutation(3)
    image = ((case.hr[box] - low) / (high - low)).transpose(order)
    mask = case.mask[box].transpose(order)
    augment = augment_intensity if config.acquisition.on_device else augment_on_host
    hr, is_masked = augment(image, config.acquisition, rng)
    protocol = replace(AcquisitionProtocol.draw(config.acquisition, rng), is_masked=is_masked)
    geometry = protocol.geometry(hr.shape)
    return _CalibrationCase(
        hr, mask, protocol.acquire(hr, geometry, rng), geometry, protocol.noise > 0
    )
