"""The time and the disk that an evaluation takes, besides the model's predictions."""

import os
import subprocess
import sys
import time
import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from statistics import fmean

import numpy as np
import torch

from srdbm_dist.config.method_specs import INTERPOLATIONS
from srdbm_dist.config.schema import Config
from srdbm_dist.data.store.contents import ScanRecord, Store
from srdbm_dist.data.store.volumes import read_array
from srdbm_dist.evaluation.example_slices import serialise_example
from srdbm_dist.evaluation.request import MODEL
from srdbm_dist.evaluation.scoring import ScanEvaluator
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.inference.base import Model, Restoration
from srdbm_dist.inference.loading import open_model
from srdbm_dist.metrics.definitions import METRICS, SliceScorer
from srdbm_dist.metrics.lpips_weights import have_weights
from srdbm_dist.utils.system import safe_path_variables

_TIMED_CALLS = 3


@dataclass(frozen=True)
class ScoringCost:
    """The cost of scoring one scan.

    Attributes:
        seconds: The time to read the scan, interpolate it, and compute all scores and pictures.
        lpips_seconds: The part of that time that LPIPS takes, and that a GPU would save.
        table_bytes: The size of the scan's rows in the tables, and of its example slice.
        report_bytes: The size of the scan's pictures in the report, if the report shows the scan.
        picture_bytes: The mean size of a picture of one slice.
    """

    seconds: float
    lpips_seconds: float
    table_bytes: float
    report_bytes: float
    picture_bytes: float


@dataclass(frozen=True, kw_only=True)
class _InterpolatedModel(Model):
    """An interpolation that takes the trained model's place, with intervals if that has them."""

    interpolation: Model

    @property
    def identity(self) -> object:
        """The identity of the interpolation."""
        return self.interpolation.identity

    def _restore_ordinary(self, lr: np.ndarray, geometry: Geometry) -> Restoration:
        voxels = self.interpolation.restore(lr, geometry).voxels
        interval = self.interval_factor * np.abs(voxels) if self.interval_factor else None
        return Restoration(voxels, interval)


class _SampledScorer:
    """A metric that is computed only for the first few slices of each shape, and then repeated.

    Attributes:
        seconds: The time that all calls would have taken.
        skipped_seconds: The part of that time that was saved.
    """

    def __init__(self, scorer: SliceScorer) -> None:
        self._scorer, self.seconds, self.skipped_seconds = scorer, 0.0, 0.0
        self._calls: dict[object, list[tuple[float, Sequence[float | None]]]] = defaultdict(list)

    def __call__(
        self, truth: np.ndarray, results: Sequence[np.ndarray], mask: np.ndarray
    ) -> Sequence[float | None]:
        calls = self._calls[truth.shape, truth.strides, len(results)]
        if len(calls) < _TIMED_CALLS:
            started = time.perf_counter()
            scores = self._scorer(truth, results, mask)
            calls.append((seconds := time.perf_counter() - started, scores))
        else:
            seconds = fmean(seconds for seconds, _ in calls[1:])  # the first call warms up
            self.skipped_seconds += seconds
        self.seconds += seconds
        return calls[-1][1]


def measure_scoring(
    store: Store, scan: ScanRecord, config: Config, device: torch.device
) -> ScoringCost:
    """Score one scan as `srdbm evaluate` does, with an interpolation in place of the model.

    LPIPS is left out if its weights have not been downloaded.
    """
    baselines = {name: open_model(name, config) for name in INTERPOLATIONS}
    model = _InterpolatedModel(
        degradation=store.degradation,
        interpolation=baselines["tricubic"],
        interval_factor=None if config.method.uncertainty == "none" else 0.1,
    )
    scorers = {
        name: _SampledScorer(metric.make_scorer(device))
        for name, metric in METRICS.items()
        if name != "lpips" or have_weights()
    }
    started, slices = time.perf_counter(), scan.kept[:: config.eval.slice_stride]
    arrays = (read_array(store.path, scan, name) for name in ("hr", "lr", "mask"))
    evaluator = ScanEvaluator(store, scan, slices, config.eval, *arrays)
    tables, example = evaluator.score({MODEL: model, **baselines}, dict(scorers))
    seconds = time.perf_counter() - started
    pictures = [
        len(picture)
        for view in tables.pop("views")
        for kinds in view["pictures"].values()
        for picture in kinds.values()
    ]
    cells = (cell for rows in tables.values() for row in rows for cell in row.values())
    example_bytes = len(zlib.compress(serialise_example(example)))
    return ScoringCost(
        seconds=seconds + sum(scorer.skipped_seconds for scorer in scorers.values()),
        lpips_seconds=scorers["lpips"].seconds if "lpips" in scorers else 0,
        table_bytes=sum(len(str(cell)) + 1 for cell in cells) + example_bytes,
        report_bytes=sum(pictures),
        picture_bytes=fmean(pictures) * 3 / 4,  # the report holds them in Base64
    )


@cache
def measure_start_seconds(*, imports_mlflow: bool) -> float:
    """Return the time that a new process takes to import what an evaluation's job needs."""
    modules = "srdbm_dist.evaluation.scoring, srdbm_dist.evaluation.aggregation"
    if imports_mlflow:
        modules += ", srdbm_dist.tracking.results"
    command = [sys.executable, "-c", f"import os, {modules}; os._exit(0)"]
    started = time.perf_counter()
    subprocess.run(
        command, env=os.environ | safe_path_variables(), capture_output=True, check=False
    )
    return time.perf_counter() - started
