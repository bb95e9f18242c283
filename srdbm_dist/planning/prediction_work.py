"""The operations of predicting a typical scan, for validation, calibration and evaluation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Self

import numpy as np

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import SampleConfig
from srdbm_dist.data.store.contents import ScanRecord, Store
from srdbm_dist.data.store.volumes import read_array
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.intensity import Window
from srdbm_dist.imaging.normalisation import WindowRule
from srdbm_dist.imaging.regions import nonzero_box, region_shape
from srdbm_dist.inference.cropping import CropBox
from srdbm_dist.inference.interval_check import tested_slice_count
from srdbm_dist.inference.model_cost import network_geometry, prediction_cost
from srdbm_dist.inference.slab_tiles import MAX_HOST_BYTES
from srdbm_dist.inference.tiling import overlapping_tiles
from srdbm_dist.inference.windows import plan_windows
from srdbm_dist.models.card import Preprocessing, SamplingSettings
from srdbm_dist.models.factory import build_method
from srdbm_dist.models.methods.base import Method
from srdbm_dist.planning.cohort import PlannedCohort
from srdbm_dist.planning.workload import without_scan_loops
from srdbm_dist.training import calibration

# A whole prediction holds about this many float32 volumes: the truth, the result and its interval
# before and after pasting, and the errors.
_VOLUMES_HELD = 7
_MAX_COUNTED = 6  # the most scans whose work is counted


@dataclass(frozen=True)
class PredictionWork:
    """The work of predicting one scan with a model's own sampling settings.

    Attributes:
        scan: The scan.
        preprocessing: How a model that is trained on such scans crops and normalises them.
        volume_flops: The floating-point operations for the whole scan.
        slice_flops: For a 2D model, the operations for each HR slice that is predicted on its own.
            None if the model always predicts the whole scan.
        interval_test_flops: The further operations with which an any-spacing model tests its
            intervals on the scan.
        calibration_flops: The operations for one case of the calibration, at all its step counts.
        volume_bytes: The host memory that predicting the whole scan takes without a GPU.
    """

    scan: ScanRecord
    preprocessing: Preprocessing
    volume_flops: float
    slice_flops: np.ndarray | None
    interval_test_flops: float
    calibration_flops: float
    volume_bytes: float

    @classmethod
    def of_typical_scan(cls, store: Store, scans: Sequence[ScanRecord], config: Config) -> Self:
        """Count the work for several of the scans, and return that nearest to their mean.

        The work depends on the size of the anatomy, which a scan's shape does not show.
        """
        counted = [cls.of(store, scan, config) for scan in scans[:: len(scans) // _MAX_COUNTED + 1]]
        mean = fmean(work.volume_flops for work in counted)
        return min(counted, key=lambda work: abs(work.volume_flops - mean))

    @classmethod
    def of(cls, store: Store, scan: ScanRecord, config: Config) -> Self:
        """Count the work for a stored scan, without the background that prediction skips."""
        method, sample = build_method(config), config.own_sampling()
        slabs, lr = method.description.slabs, read_array(store.path, scan, "lr")
        anatomy = region_shape(box) if (box := nonzero_box(lr)) else lr.shape
        slice_scale = np.divide(lr.shape, anatomy)[:2].tolist()
        rule = WindowRule.fit([(lr, Window(*scan.window))])
        whole = store.geometry(scan)
        crop = CropBox.of_anatomy(lr, whole, method, slice_scale)
        geometry = crop.geometry

        def count(steps: int) -> float:
            sampling = SamplingSettings.from_config(sample.model_copy(update={"steps": steps}))
            with without_scan_loops():
                cost = prediction_cost(method, store.degradation, sampling, geometry)
            return 1e9 * cost["gflop_per_volume"]

        flops, slice_flops, tile_bytes = count(sample.steps), None, 0.0
        if slabs and method.window:
            cropped, (windows, window) = crop.crop(lr), plan_windows(method, geometry)
            if slabs.keeps_flat_background:  # such windows do not reach the network
                flops *= fmean(np.ptp(cropped[each]) > 0 for each in windows)
            per_voxel = slabs.bytes_per_voxel(config.network, geometry.degradation.ratio)
            tile_bytes = min(sample.batch, len(windows)) * per_voxel * math.prod(window.lr_shape)
        elif slabs and not slabs.is_slicewise:
            given = network_geometry(method, geometry)
            per_voxel = slabs.bytes_per_voxel(config.network, given.degradation.ratio)
            budget = 1e9 * sample.memory_gb if sample.memory_gb else MAX_HOST_BYTES
            tile_bytes = min(budget, per_voxel * math.prod(given.lr_shape))
        else:
            cropped, tiles = crop.crop(lr), overlapping_tiles(geometry, sample.tile)
            # For each LR slice, the share of its tiles that reach the network.
            shares = np.mean([np.ptp(cropped[t], (0, 1)) > 0 for t in tiles], axis=0)
            shares = shares if sample.tile or slabs else np.ones_like(shares)
            if slabs:
                per_voxel = slabs.bytes_per_voxel(config.network, geometry.degradation.ratio)
                tile_bytes = sample.batch * per_voxel * math.prod(geometry.lr_shape[:2])
            if not (sample.flips or sample.consistent):
                rows = (np.arange(whole.hr_shape[2]) - crop.hr[2].start) // config.data.factor[2]
                slice_flops = np.pad(shares, 1)[np.clip(rows + 1, 0, len(shares) + 1)]
                slice_flops *= flops / len(method.distinct_slices(geometry)[0])
            flops *= float(shares.mean())

        calibration_flops = 0.0 if config.method.uncertainty == "none" else flops
        if calibration_flops and method.description.has_intervals_by_steps:
            other_steps = {1, min(SampleConfig().steps, config.method.timesteps)} - {sample.steps}
            calibration_flops += sum(map(count, other_steps))
        if method.description.draws_acquisitions:
            calibration_flops *= min(1, calibration.PATCH_SIDE**3 / math.prod(geometry.hr_shape))
        return cls(
            scan,
            Preprocessing(window=rule, slice_scale=slice_scale),
            flops,
            slice_flops,
            flops * _share_of_interval_test(config, method, geometry),
            calibration_flops,
            tile_bytes + _VOLUMES_HELD * 4 * math.prod(whole.hr_shape),
        )

    def flops_for(self, slices: float) -> float:
        """Return the operations for predicting a number of the scan's kept slices."""
        if self.slice_flops is None:
            return self.volume_flops
        return min(self.volume_flops, slices * float(self.slice_flops[self.scan.kept].mean()))

    def flops_per_validation(self, cohort: PlannedCohort, config: Config, ranks: int) -> float:
        """Return the operations of one validation, on the rank that gets the most scans."""
        slices = min(config.train.validation_slices, cohort.slices("val"))
        scans = min(slices, cohort.scans("val"))
        return math.ceil(scans / ranks) * self.flops_for(slices / scans) if scans else 0

    def flops_of_calibration(self, cohort: PlannedCohort, config: Config, ranks: int) -> float:
        """Return the operations of the calibration, on the rank that gets the most cases."""
        cases = min(cohort.scans("val"), calibration.MAX_SCANS)
        if cases and build_method(config).description.draws_acquisitions:
            cases = max(cases, calibration.DRAWN_ACQUISITIONS)
        return math.ceil(cases / ranks) * self.calibration_flops


def _share_of_interval_test(config: Config, method: Method, geometry: Geometry) -> float:
    """Return the work of a model's test of its intervals, as a fraction of that of predicting."""
    is_tested = method.description.draws_acquisitions and config.acquisition.on_device
    if not is_tested or config.method.uncertainty == "none":
        return 0
    given = network_geometry(method, geometry)
    return tested_slice_count(given) / given.lr_shape[2]
