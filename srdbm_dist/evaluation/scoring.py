"""Scoring one share of the scans. Each finished scan is one file, so a task can be stopped."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from srdbm_dist.config.method_specs import INTERPOLATIONS
from srdbm_dist.config.method_specs.baselines import CEILING
from srdbm_dist.config.sections import EvalConfig, Plane
from srdbm_dist.data.store.contents import ScanRecord, Store
from srdbm_dist.data.store.volumes import read_array
from srdbm_dist.errors import Interrupted, SrdbmError
from srdbm_dist.evaluation import lesions, orthogonal_planes
from srdbm_dist.evaluation.averages import Row
from srdbm_dist.evaluation.example_slices import Example, example_slice, packed, picture_set
from srdbm_dist.evaluation.false_spots import FalseSpots
from srdbm_dist.evaluation.request import MODEL, PARTS, Request
from srdbm_dist.evaluation.slice_ceiling import Ceiling
from srdbm_dist.evaluation.uncertainty import score_uncertainty
from srdbm_dist.imaging.intensity import Window
from srdbm_dist.imaging.resampling import apply_matrices
from srdbm_dist.inference.base import Model, Restoration
from srdbm_dist.inference.consistency import disagreement
from srdbm_dist.inference.loading import open_model
from srdbm_dist.metrics.definitions import COLUMNS, SliceScorer
from srdbm_dist.metrics.image_quality import psnr
from srdbm_dist.models.runtime.devices import choose_device, describe_device
from srdbm_dist.utils.console import progress
from srdbm_dist.utils.files import json_digest, write_bytes, write_json
from srdbm_dist.utils.system import keep_freed_memory


def score_share(
    request: Request, task: int, tasks: int, should_stop: Callable[[], bool] = lambda: False
) -> None:
    keep_freed_memory()
    settings = request.settings()
    request.claim(settings)
    store = request.cohort()
    parts = {request.out / PARTS / f"{s.key}.json": s for s in request.scans(store)[task::tasks]}
    config = request.config.model_copy(update={"data": store.contents.settings})
    sources = {MODEL: request.model} | {n: n for n in INTERPOLATIONS if n != request.model}
    models = {name: open_model(at, config) for name, at in sources.items() if at != CEILING.name}
    device = choose_device(config.sample.device)
    scorers = {name: metric.make_scorer(device) for name, metric in COLUMNS.items()}
    hardware = describe_device(device)
    with progress("Evaluating") as show:
        for done, (path, scan) in enumerate(parts.items(), 1):
            if should_stop():
                raise Interrupted("Stopped while scoring. Run the command again to continue.")
            if not path.exists():
                arrays = (read_array(store.path, scan, name) for name in ("hr", "lr", "mask"))
                case = _Case(store, scan, request.slices(scan), config.eval, *arrays)
                if request.model == CEILING.name:
                    models[MODEL] = Ceiling(degradation=store.degradation, truth=case.hr)
                part, example = case.score({name: models[name] for name in sources}, scorers)
                write_bytes(path.with_suffix(".npy"), packed(example))
                write_json(path, {"evaluation": json_digest(settings), "device": hardware, **part})
            show(done / len(parts), f"{done} of {len(parts)} scans")


@dataclass(frozen=True)
class _Case:
    store: Store
    scan: ScanRecord
    slices: list[int]
    config: EvalConfig
    hr: np.ndarray
    lr: np.ndarray
    mask: np.ndarray

    def score(
        self, models: dict[str, Model], scorers: dict[str, SliceScorer]
    ) -> tuple[Row, Example]:
        """The scan's part, with rows of each table and pictures, and its middle scored slice."""
        window, mask = Window(*self.scan.hr_window), self.mask.astype(bool)
        tables: dict[str, list[Row]] = {"rows": [], "volumes": [], "planes": [], "lesions": []}
        place = {"subject": self.scan.subject, "scan": self.scan.id}
        volumes = {"truth": window.to_unit(self.hr)}
        factor = self.store.geometry(self.scan).degradation.ratio
        strides = [
            orthogonal_planes.fair_stride(self.config.slice_stride, times) for times in factor
        ]
        spots = FalseSpots(self.scan, self.hr, mask) if self.config.lesions else None
        for name, model in models.items():
            restored, facts = self._restore(model)
            volumes[name] = window.to_unit(restored.voxels)
            found: dict[str, list[Row]] = {"volumes": [facts]}
            if self.config.whole_volume:
                found["planes"] = [
                    *orthogonal_planes.score_planes(
                        self.scan, volumes["truth"], volumes[name], mask, strides, scorers
                    )
                ]
            if spots:
                found["lesions"] = [*self._score_lesions(model, restored)]
                facts["false_spots_per_litre"] = spots.per_litre(restored.voxels)
            if restored.interval is not None:
                facts |= score_uncertainty(restored, self.hr, mask, self.scan.spacing)
                volumes["interval"] = restored.interval / (window.high - window.low)
            for table, rows in found.items():
                tables[table] += [place | {"method": name} | row for row in rows]

        for index in self.slices:
            guesses = {name: volumes[name][:, :, index] for name in models}
            scores = _score_slice(
                volumes["truth"][:, :, index], mask[:, :, index], guesses, scorers
            )
            tables["rows"] += [place | {"slice": index, "method": m} | s for m, s in scores.items()]
        cuts = [*self._cuts(mask)]
        shown = [self._sections(volumes, axis, index) for _, axis, index in cuts]
        views = [self._view(*cut, images, mask) for cut, images in zip(cuts, shown, strict=True)]
        first, inside = shown[0], mask[:, :, example_slice(self.slices)]
        example = Example(first["truth"], first["input"], first[MODEL], inside)
        return tables | {"views": views}, example

    def _restore(self, model: Model) -> tuple[Restoration, Row]:
        geometry, started = self.store.geometry(self.scan), time.perf_counter()
        if self.config.whole_volume:
            restored = model.restore(self.lr, geometry)
            seconds = time.perf_counter() - started
            facts = {"disagreement": disagreement(restored.voxels, self.lr, geometry)}
        else:
            some = model.upsample(self.lr, self.slices, geometry)
            seconds = (time.perf_counter() - started) / model.share_of_volume(self.slices, geometry)
            facts = {}
            restored = Restoration(np.zeros((*some.shape[:2], self.scan.shape[2]), np.float32, "F"))
            restored.voxels[:, :, self.slices] = some
        if not np.isfinite(restored.voxels).all():
            raise SrdbmError(f"The model gave NaN for {self.scan.id}. Try sample.precision=fp32.")
        if not isinstance(model, Ceiling):
            facts["seconds_per_volume"] = seconds
            facts["seconds_per_slice"] = seconds / geometry.hr_shape[2]
        return restored.cropped(self.scan.shape), facts

    def _score_lesions(self, model: Model, without: Restoration) -> Iterator[Row]:
        geometry = self.store.geometry(self.scan)
        spheres = lesions.place_spheres(self.scan, self.hr, self.mask)
        matrices = replace(geometry, hr_shape=self.scan.shape).matrices()
        # Degrading is linear, so this is the altered scan degraded, and suits acquired ones too.
        change = lesions.painted(spheres, self.scan.shape)
        lr = self.lr + apply_matrices(change, matrices)
        if isinstance(model, Ceiling):
            model = replace(model, truth=self.hr + change)
        return lesions.score_spheres(spheres, model.restore(lr, geometry).voxels, without.voxels)

    def _sections(
        self, volumes: dict[str, np.ndarray], axis: int, index: int
    ) -> dict[str, np.ndarray]:
        """One slice of each volume, and of the input."""
        images = {
            name: orthogonal_planes.section(volume, axis, index) for name, volume in volumes.items()
        }
        geometry = replace(self.store.geometry(self.scan), hr_shape=self.scan.shape)
        blocks = geometry.blocks(self.lr, axis, index)
        return images | {"input": Window(*self.scan.hr_window).to_unit(blocks)}

    def _cuts(self, mask: np.ndarray) -> Iterator[tuple[Plane, int, int]]:
        yield self.scan.plane, 2, example_slice(self.slices)
        if self.config.whole_volume:
            for plane, axis, indices in orthogonal_planes.cross_sections(self.scan, mask):
                # A sagittal slice through the middle shows little but the gap between hemispheres.
                yield plane, axis, indices[len(indices) // (3 if plane == "sagittal" else 2)]

    def _view(
        self, plane: Plane, axis: int, index: int, images: dict[str, np.ndarray], mask: np.ndarray
    ) -> Row:
        spacing = [mm for other, mm in enumerate(self.scan.spacing) if other != axis]
        return {
            "plane": plane,
            "slice": index,
            "psnr": {name: psnr(images["truth"], image) for name, image in images.items()},
            "pictures": picture_set(images, orthogonal_planes.section(mask, axis, index), spacing),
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
