"""Fitting a new model's preprocessing to its training scans, and keeping it in the run folder."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from srdbm_dist.config.records import validate_record, with_checksum
from srdbm_dist.config.schema import Config
from srdbm_dist.data.store.contents import ScanRecord, Store
from srdbm_dist.data.store.volumes import read_array
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.intensity import Window
from srdbm_dist.imaging.normalisation import MIN_PERCENTILE, WindowRule
from srdbm_dist.imaging.outliers import SeparatedOutliers
from srdbm_dist.imaging.regions import nonzero_box, region_shape
from srdbm_dist.models.card import Preprocessing
from srdbm_dist.tracking.run_folder import MARKER, RunFolder
from srdbm_dist.training.first_stage import first_stage_card
from srdbm_dist.utils.console import log

MAX_READ = 16  # the most training scans that are read to learn what the scans are like


def sample_training_inputs(store: Store) -> Iterator[tuple[ScanRecord, np.ndarray]]:
    """Yield up to 16 of a store's training scans, each with its LR volume without outliers."""
    scans = store.scans("train")
    for scan in scans[:: len(scans) // MAX_READ + 1]:
        with suppress(UserError):  # LR volumes may be missing: training needs only the shards
            yield scan, SeparatedOutliers.of(read_array(store.path, scan, "lr")).ordinary


def record_preprocessing(run: RunFolder, store: Store, config: Config) -> None:
    """Decide how a starting run's model will preprocess scans, and write that to `run.json`.

    A model with a frozen first stage takes that stage's preprocessing, so that its first step
    gives the same result.
    """
    first_stage = first_stage_card(config)
    preprocessing = first_stage.preprocessing if first_stage else _fit_preprocessing(store)
    recorded = with_checksum(preprocessing.model_dump(mode="json")) if preprocessing else None
    run.update_metadata(preprocessing=recorded)


def read_preprocessing(run: RunFolder) -> Preprocessing | None:
    """Return a run's preprocessing, or None if an earlier version of srdbm started the run."""
    recorded = run.read_metadata().get("preprocessing")
    cure = "Restore it from a copy, or train into a new folder."
    return validate_record(run.path / MARKER, recorded, Preprocessing, cure) if recorded else None


def _fit_preprocessing(store: Store) -> Preprocessing:
    """Measure the typical intensity window and amount of background of a store's training scans."""
    scales = []

    def windowed_scans() -> Iterator[tuple[np.ndarray, Window]]:
        for scan, lr in sample_training_inputs(store):
            if box := nonzero_box(lr):
                scales.append(np.divide(lr.shape, region_shape(box))[:2])
            yield lr, Window(*scan.window)

    rule = WindowRule.fit(windowed_scans())
    if rule.percentile < MIN_PERCENTILE:
        log.warning(
            "%s was prepared by an earlier srdbm, whose intensity windows fail on such small "
            "anatomy. Prepare a new store, or the model will be poor.",
            store.path,
        )
    slice_scale = np.median(scales or [(1, 1)], axis=0).round(2).tolist()
    return Preprocessing(window=rule, slice_scale=slice_scale)
