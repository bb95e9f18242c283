"""The scoring jobs of an evaluation, which restore scans and measure the results' image quality.

Each finished scan is saved as a result file of its own, so a job can be stopped and continued.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from srdbm_dist.config.method_specs import INTERPOLATIONS
from srdbm_dist.config.method_specs.baselines import CEILING
from srdbm_dist.config.sections import EvalConfig, Plane
from srdbm_dist.data.store.contents import ScanRecord, Store
from srdbm_dist.data.store.volumes import read_array, read_labels
from srdbm_dist.errors import Interrupted, SrdbmError
from srdbm_dist.evaluation import lesions, orthogonal_planes, result_files
from srdbm_dist.evaluation.averages import Row
from srdbm_dist.evaluation.example_slices import (
    ExampleSlice,
    example_slice_index,
    render_slices,
    serialise_example,
)
from srdbm_dist.evaluation.false_spots import FalseSpotCounter
from srdbm_dist.evaluation.regions import RegionScorer
from srdbm_dist.evaluation.request import MODEL, PART_TABLES, PARTS, EvaluationRequest
from srdbm_dist.evaluation.slice_ceiling import OneSliceCeiling
from srdbm_dist.evaluation.uncertainty import score_uncertainty
from srdbm_dist.imaging.intensity import Window
from srdbm_dist.imaging.resampling import apply_matrices
from srdbm_dist.inference.base import Model, Restoration
from srdbm_dist.inference.consistency import consistency_error
from srdbm_dist.inference.loading import open_model
from srdbm_dist.metrics.definitions import METRICS, SliceScorer
from srdbm_dist.metrics.image_quality import psnr
from srdbm_dist.metrics.plugin_metrics import MetricError
from srdbm_dist.models.runtime.devices import choose_device, describe_device
from srdbm_dist.utils.console import show_progress
from srdbm_dist.utils.files import json_digest, read_json, write_bytes, write_json
from srdbm_dist.utils.system import keep_freed_memory


def score_task_scans(
    request: EvaluationRequest,
    task: int,
    tasks: int,
    should_stop: Callable[[], bool] = lambda: False,
) -> None:
    """Score one parallel task's share of an evaluation's scans, and write a result file per scan.

    The interpolation baselines are scored along with the model. A scan that already has a result
    file in parts/ is skipped, unless its labels have changed since.

    Args:
        request: The evaluation.
        task: This task's index, from 0. The task takes every `tasks`-th scan, starting there.
        tasks: The number of tasks that share the scans.
        should_stop: Called before each scan, to ask whether the job must stop.

    Raises:
        Interrupted: If `should_stop` returns true.
        UserError: If the model, the store and the output folder do not fit together.
        SrdbmError: If the model's output is not finite.
    """
    keep_freed_memory()
    settings = request.settings()
    request.claim(settings)
    store = request.open_store()
    parts = {request.out / PARTS / f"{s.key}.json": s for s in request.scans(store)[task::tasks]}
    config = request.config.model_copy(update={"data": store.contents.settings})
    sources = {MODEL: request.model} | {n: n for n in INTERPOLATIONS if n != request.model}
    models = {
        name: open_model(source, config, trust_code=request.trust_code)
        for name, source in sources.items()
        if source not in (CEILING.name, result_files.METHOD)
    }
    device = choose_device(config.sample.device)
    scorers = {name: metric.make_scorer(device) for name, metric in METRICS.items()}
    scorers |= request.extra_metrics()
    hardware, label_digests = describe_device(device), request.label_digests(store)
    with show_progress("Evaluating") as show:
        for done, (path, scan) in enumerate(parts.items(), 1):
            if should_stop():
                raise Interrupted("Stopped while scoring. Run the command again to continue.")
            labels = label_digests.get(scan.id)
            if not path.exists() or read_json(path).get("labels_digest") != labels:
                arrays = (read_array(store.path, scan, name) for name in ("hr", "lr", "mask"))
                evaluator = ScanEvaluator(store, scan, request.slices(scan), config.eval, *arrays)
                if request.model == CEILING.name:
                    models[MODEL] = OneSliceCeiling(
                        degradation=store.degradation, truth=evaluator.hr
                    )
                placement = {}
                if request.results:
                    volumes = evaluator.hr, evaluator.lr, evaluator.mask
                    models[MODEL] = result = request.results.load(store, scan, *volumes)
                    placement = {"file": result.record}
                part, example = evaluator.score({name: models[name] for name in sources}, scorers)
                part["labels_digest"] = labels
                part |= placement
                write_bytes(path.with_suffix(".npy"), serialise_example(example))
                write_json(path, {"evaluation": json_digest(settings), "device": hardware, **part})
            show(done / len(parts), f"{done} of {len(parts)} scans")


@dataclass(frozen=True)
class ScanEvaluator:
    """One scan's volumes, with the steps that restore the scan and score the results.

    Attributes:
        store: The store that holds the scan.
        scan: The scan's record.
        slices: The indices of the HR slices to score.
        config: The `eval` settings.
        hr: The true volume, in the scanner's units and with the through-plane axis last.
        lr: The input volume, in the same units and axis order.
        mask: The foreground, of the HR volume's shape.
    """

    store: Store
    scan: ScanRecord
    slices: list[int]
    config: EvalConfig
    hr: np.ndarray
    lr: np.ndarray
    mask: np.ndarray

    def score(
        self, models: dict[str, Model], scorers: dict[str, SliceScorer]
    ) -> tuple[Row, ExampleSlice]:
        """Restore the scan with each model, and compute every score and picture of the results.

        Args:
            models: The evaluated model and the baselines, by method name.
            scorers: Each metric's scoring function, by name.

        Returns:
            The contents of the scan's result file, which are the rows of each table and the
            report's pictures, and the middle scored slice as an example.
        """
        window, mask = Window(*self.scan.hr_window), self.mask.astype(bool)
        tables: dict[str, list[Row]] = {name: [] for name in PART_TABLES}
        ids = {"subject": self.scan.subject, "scan": self.scan.id}
        volumes = {"truth": window.to_unit(self.hr)}
        ratios = self.store.geometry(self.scan).degradation.ratio
        strides = [
            orthogonal_planes.coprime_stride(self.config.slice_stride, ratio) for ratio in ratios
        ]
        spots = FalseSpotCounter(self.scan, self.hr, mask) if self.config.lesions else None
        labels = read_labels(self.store, self.scan) if self.config.whole_volume else None
        regions = None if labels is None else RegionScorer(self.scan, self.hr, mask, labels)
        for name, model in models.items():
            restored, measures = self._restore(model)
            volumes[name] = window.to_unit(restored.voxels)
            new_rows: dict[str, list[Row]] = {"volumes": [measures]}
            if self.config.whole_volume:
                new_rows["planes"] = [
                    *orthogonal_planes.score_planes(
                        self.scan, volumes["truth"], volumes[name], mask, strides, scorers
                    )
                ]
            if regions:
                new_rows["regions"] = [*regions.score_labels(restored.voxels)]
                new_rows["structures"] = [*regions.score_structures(restored.voxels)]
            if spots:
                new_rows["lesions"] = [*self._score_lesions(model, restored)]
                measures["false_spots_per_litre"] = spots.per_litre(restored.voxels)
            if restored.interval is not None:
                measures |= score_uncertainty(restored, self.hr, mask, self.scan.spacing)
                volumes["interval"] = restored.interval / (window.high - window.low)
            for table, rows in new_rows.items():
                tables[table] += [ids | {"method": name} | row for row in rows]

        for index in self.slices:
            results = {name: volumes[name][:, :, index] for name in models}
            try:
                scores = _score_slice(
                    volumes["truth"][:, :, index], mask[:, :, index], results, scorers
                )
            except MetricError as error:
                raise MetricError(
                    f"{error}\nThis was slice {index} of {self.scan.id}. Correct the metric, and "
                    "evaluate into a new --out."
                ) from error.__cause__
            tables["rows"] += [ids | {"slice": index, "method": m} | s for m, s in scores.items()]
        cuts = [*self._slices_to_show(mask)]
        shown = [self._take_slices(volumes, axis, index) for _, axis, index in cuts]
        views = [
            self._render_view(*cut, images, mask) for cut, images in zip(cuts, shown, strict=True)
        ]
        first, inside = shown[0], mask[:, :, example_slice_index(self.slices)]
        example = ExampleSlice(first["truth"], first["input"], first[MODEL], inside)
        return tables | {"views": views}, example

    def _restore(self, model: Model) -> tuple[Restoration, Row]:
        """Run a model on the LR scan, and return the result with its timing and consistency error.

        Without `eval.whole_volume`, only the scored slices are restored and the others are zero.
        The time is then scaled up to a whole volume, and consistency is not measured.
        """
        geometry, started = self.store.geometry(self.scan), time.perf_counter()
        if self.config.whole_volume:
            restored = model.restore(self.lr, geometry)
            seconds = time.perf_counter() - started
            measures = {"disagreement": consistency_error(restored.voxels, self.lr, geometry)}
        else:
            restored_slices = model.upsample(self.lr, self.slices, geometry)
            seconds = (time.perf_counter() - started) / model.share_of_volume(self.slices, geometry)
            measures = {}
            restored = Restoration(
                np.zeros((*restored_slices.shape[:2], self.scan.shape[2]), np.float32, "F")
            )
            restored.voxels[:, :, self.slices] = restored_slices
        if not np.isfinite(restored.voxels).all():
            raise SrdbmError(f"The model gave NaN for {self.scan.id}. Try sample.precision=fp32.")
        if not isinstance(model, OneSliceCeiling | result_files.FinishedResult):
            measures["seconds_per_volume"] = seconds
            measures["seconds_per_slice"] = seconds / geometry.hr_shape[2]
        return restored.cropped(self.scan.shape), measures

    def _score_lesions(self, model: Model, without_spheres: Restoration) -> Iterator[Row]:
        """Restore the scan again with synthetic lesions, and yield how much contrast they keep."""
        geometry = self.store.geometry(self.scan)
        spheres = lesions.place_lesions(self.scan, self.hr, self.mask)
        matrices = replace(geometry, hr_shape=self.scan.shape).matrices()
        # Degradation is linear, so adding the degraded spheres to the LR scan equals degrading the
        # altered HR scan. This also works for an LR scan that was acquired, not simulated.
        change = lesions.draw_lesions(spheres, self.scan.shape)
        lr = self.lr + apply_matrices(change, matrices)
        if isinstance(model, OneSliceCeiling):
            model = replace(model, truth=self.hr + change)
        return lesions.score_lesions(
            spheres, model.without_intervals().restore(lr, geometry).voxels, without_spheres.voxels
        )

    def _take_slices(
        self, volumes: dict[str, np.ndarray], axis: int, index: int
    ) -> dict[str, np.ndarray]:
        """Return the same slice of each volume and of the enlarged LR input, on [0, 1]."""
        images = {
            name: orthogonal_planes.take_slice(volume, axis, index)
            for name, volume in volumes.items()
        }
        geometry = replace(self.store.geometry(self.scan), hr_shape=self.scan.shape)
        blocks = geometry.blocks(self.lr, axis, index)
        return images | {"input": Window(*self.scan.hr_window).to_unit(blocks)}

    def _slices_to_show(self, mask: np.ndarray) -> Iterator[tuple[Plane, int, int]]:
        """Yield the plane, array axis and index of each slice that the report shows."""
        yield self.scan.plane, 2, example_slice_index(self.slices)
        if self.config.whole_volume:
            for plane, axis, indices in orthogonal_planes.find_orthogonal_slices(self.scan, mask):
                # A sagittal slice through the middle shows little but the gap between hemispheres.
                yield plane, axis, indices[len(indices) // (3 if plane == "sagittal" else 2)]

    def _render_view(
        self, plane: Plane, axis: int, index: int, images: dict[str, np.ndarray], mask: np.ndarray
    ) -> Row:
        """Return the pictures of one slice under every method, with each method's PSNR there."""
        spacing = [mm for other, mm in enumerate(self.scan.spacing) if other != axis]
        return {
            "plane": plane,
            "slice": index,
            "psnr": {name: psnr(images["truth"], image) for name, image in images.items()},
            "pictures": render_slices(
                images, orthogonal_planes.take_slice(mask, axis, index), spacing
            ),
        }


def _score_slice(
    truth: np.ndarray,
    mask: np.ndarray,
    results: dict[str, np.ndarray],
    scorers: dict[str, SliceScorer],
) -> dict[str, dict[str, float | None]]:
    """Return every metric's score of each method's result for one slice, by method and metric."""
    scores: dict[str, dict[str, float | None]] = {method: {} for method in results}
    for metric, scorer in scorers.items():
        for method, score in zip(results, scorer(truth, [*results.values()], mask), strict=True):
            scores[method][metric] = score
    return scores
