"""Validation during training: scores and preview images for a fixed set of validation slices.

Validation uses the moving average of the weights, and the same inference code as prediction.
"""

from dataclasses import replace

import numpy as np
from PIL import Image

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.data.store.contents import ScanRecord, Store
from srdbm_dist.data.store.volumes import read_array
from srdbm_dist.errors import NotFinite, OutOfMemory
from srdbm_dist.imaging.intensity import Window
from srdbm_dist.inference.trained_model import TrainedModel
from srdbm_dist.metrics.definitions import Metric, SliceScorer
from srdbm_dist.metrics.plugin_metrics import MetricError, find_metric
from srdbm_dist.reports.images import build_mosaic, png_bytes, render_difference, render_grey
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.training.engine import watchdog
from srdbm_dist.training.engine.distributed import Ranks
from srdbm_dist.training.engine.optimizer import State
from srdbm_dist.training.engine.trainer import Trainer
from srdbm_dist.training.preprocessing import read_preprocessing
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import write_bytes

MAX_PICTURES = 4

# One scan's score for each slice by the metric's name, and its row of preview images.
Scored = tuple[dict[str, list[float | None]], list[Image.Image]]


def can_validate(store: Store, config: TrainConfig) -> bool:
    """Return whether a run has any slices to validate on."""
    return bool(config.validation_slices and store.scans("val"))


def validation_metrics(config: Config) -> dict[str, Metric]:
    """Return the metrics that a validation scores, by name: PSNR, SSIM and `train.best_metric`."""
    names = ("psnr", "ssim", config.train.best_metric)
    return {name: find_metric(name, "train.best_metric", config.plugins) for name in names}


def build_ema_model(
    trainer: Trainer, weights: State, store: Store, config: Config, run: RunFolder
) -> TrainedModel:
    """Build the inference model that a run would export with a moving average of its weights.

    Every rank must call this function.
    """
    ranks, sample = trainer.ranks, config.own_sampling()
    model = TrainedModel.from_weights(
        trainer.method, weights, store.degradation, sample, ranks.device
    )
    return replace(model, preprocessing=ranks.run_on_main(lambda: read_preprocessing(run)))


def validate(
    trainer: Trainer, store: Store, config: Config, ranks: Ranks, run: RunFolder, step: int
) -> dict[str, float]:
    """Score the model in training on a fixed set of validation slices, and save a preview image.

    The scans are divided among the ranks, so every rank must call this function. The preview goes
    into the run's `samples` folder, named after `step`.

    Returns:
        The mean `val_psnr` (dB) and `val_ssim`, and likewise the mean of `train.best_metric`. The
        dictionary is empty if there are no validation slices. It is also empty, with a warning, if
        prediction ran out of memory or was not finite, or if a plugin's metric failed.
    """
    chosen = _choose_slices(store.scans("val"), config.train.validation_slices)
    if not chosen:
        return {}
    model = build_ema_model(trainer, trainer.generator_weights(), store, config, run)
    metrics = validation_metrics(config)
    scorers = {name: metric.make_scorer(ranks.device) for name, metric in metrics.items()}
    local_scores: dict[int, Scored] = {}
    failure = ""
    for number in range(ranks.index, len(chosen), ranks.count):
        watchdog.reset_watchdog(config.train.stall_seconds)
        try:
            local_scores[number] = _score(model, scorers, store, *chosen[number])
        except (OutOfMemory, NotFinite, MetricError) as error:
            failure = str(error)
    if failure := max(ranks.gather(failure)):
        if ranks.is_main:
            log.warning("Training goes on without validation at step %d. %s", step, failure)
        return {}
    merged = {
        number: scored for part in ranks.gather(local_scores) for number, scored in part.items()
    }
    scores, pictures = zip(*(merged[number] for number in sorted(merged)), strict=True)
    means = {
        name: float(np.mean(values))
        for name in metrics
        if (values := [value for scan in scores for value in scan[name] if value is not None])
    }
    if ranks.is_main:
        text = ", ".join(metrics[name].format_short(mean) for name, mean in means.items())
        log.info("Validation at step %d: %s", step, text)
        if (best := config.train.best_metric) not in means:
            log.warning("train.best_metric=%s is undefined on every validation slice.", best)
        sheet = png_bytes(build_mosaic(pictures[:MAX_PICTURES]))
        write_bytes(run.samples / f"step-{step:09d}.png", sheet)
    return {f"val_{name}": mean for name, mean in means.items()}


def _choose_slices(scans: list[ScanRecord], count: int) -> list[tuple[ScanRecord, list[int]]]:
    """Choose up to `count` slices, evenly spread over the scans' stored slices, grouped by scan."""
    all_slices = [(number, index) for number, scan in enumerate(scans) for index in scan.kept]
    count = min(count, len(all_slices))
    chosen: dict[int, list[int]] = {}
    for position in range(count):
        number, index = all_slices[(2 * position + 1) * len(all_slices) // (2 * count)]
        chosen.setdefault(number, []).append(index)
    return [(scans[number], indices) for number, indices in chosen.items()]


def _score(
    model: TrainedModel,
    scorers: dict[str, SliceScorer],
    store: Store,
    scan: ScanRecord,
    indices: list[int],
) -> Scored:
    """Predict some slices of a scan, and return each slice's scores with preview images.

    The images show the middle one of the slices: LR input, prediction, ground truth and error.
    """
    window, lr = Window(*scan.hr_window), read_array(store.path, scan, "lr")
    truths = window.to_unit(read_array(store.path, scan, "hr", indices))
    geometry = store.geometry(scan)
    restored = model.upsample(lr, indices, geometry)
    restored = restored[: scan.shape[0], : scan.shape[1]]
    pairs = list(
        zip(*(np.moveaxis(v, 2, 0) for v in (truths, window.to_unit(restored))), strict=True)
    )
    middle = len(indices) // 2
    truth, prediction = pairs[middle]
    blocks = geometry.blocks(lr, 2, indices[middle])[: scan.shape[0], : scan.shape[1]]
    row = [
        render_grey(image, scan.spacing) for image in (window.to_unit(blocks), prediction, truth)
    ]
    masks = np.moveaxis(read_array(store.path, scan, "mask", indices).astype(bool), 2, 0)
    scores = {
        name: [score(hr, [sr], mask)[0] for (hr, sr), mask in zip(pairs, masks, strict=True)]
        for name, score in scorers.items()
    }
    return scores, [*row, render_difference(prediction - truth, scan.spacing)]
