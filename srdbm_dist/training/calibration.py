"""Turning a model's raw spread into intervals, on the validation subjects."""

from dataclasses import replace

import numpy as np

from srdbm_dist.config.schema import COVERAGE, Config
from srdbm_dist.console import log
from srdbm_dist.store.cohort import Store
from srdbm_dist.store.volumes import read_array
from srdbm_dist.training.engine import watchdog
from srdbm_dist.training.engine.ranks import Ranks
from srdbm_dist.training.engine.trainer import Trainer
from srdbm_dist.training.loop.validation import averaged_model

MOST_SCANS = 32
VOXELS_PER_SCAN = 200_000


def interval_factor(trainer: Trainer, store: Store, config: Config, ranks: Ranks) -> float | None:
    """The multiple of the spread that covers 90% of foreground errors. All ranks must call this."""
    if config.method.uncertainty == "none":
        return None
    scans = store.scans("val")[:MOST_SCANS]
    if not scans:
        log.warning("There are no validation subjects, so this model will give no uncertainty.")
        return None
    model = replace(averaged_model(trainer, store, config, ranks), interval_factor=1.0)
    own = []
    for scan in scans[ranks.index :: ranks.count]:
        watchdog.feed(config.train.stall_seconds)
        restored = model.restore(read_array(store.path, scan, "lr"), store.geometry(scan))
        restored = restored.cropped(scan.shape)
        assert restored.interval is not None
        mask = read_array(store.path, scan, "mask").astype(bool)
        error = np.abs(restored.voxels[mask] - read_array(store.path, scan, "hr")[mask])
        ratios = error / np.maximum(restored.interval[mask], 1e-12)
        # As many from each scan, so that a large head counts no more than a small one.
        own.append(ratios[np.linspace(0, len(ratios) - 1, VOXELS_PER_SCAN).astype(int)])
    return float(np.quantile([ratios for part in ranks.gather(own) for ratios in part], COVERAGE))
