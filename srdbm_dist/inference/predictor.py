"""Planning and running one scan's prediction: checking the scan, running the model, and writing."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from srdbm_dist.config.schema import Config
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.geometry import Volume, describe_spacing
from srdbm_dist.imaging.interleaving import estimate_stripes
from srdbm_dist.imaging.label_maps import resample_labels
from srdbm_dist.imaging.outliers import SeparatedOutliers
from srdbm_dist.imaging.resampling import field_of_view, masks_overlap
from srdbm_dist.inference import domain_warnings, input_warnings
from srdbm_dist.inference.base import Model, Restoration
from srdbm_dist.inference.grid_plan import GridPlan, plan_grids
from srdbm_dist.inference.loading import load_model
from srdbm_dist.inference.output_grid import PredictionOptions
from srdbm_dist.inference.output_paths import OutputPaths
from srdbm_dist.inference.provenance import ProvenanceStamp, read_stamps, refuse_foreign_outputs
from srdbm_dist.inference.result_check import check_result
from srdbm_dist.io.reader import read_label_map
from srdbm_dist.io.scan import Scan, ScanError, check_size
from srdbm_dist.io.writers import ResultOrigin, write_nifti
from srdbm_dist.reports.images import commented_png_bytes, render_three_planes
from srdbm_dist.utils.console import log, warn
from srdbm_dist.utils.files import file_lock, folder_label, json_digest, write_bytes
from srdbm_dist.version import code_version

_MIN_REPORTED_WIDENING = 1.01


@dataclass(frozen=True)
class PredictionPlan:
    """Everything about one scan's prediction that is settled and checked before the model runs.

    Attributes:
        source: The path from which the scan was read.
        scan: The low-resolution scan, in its file's axis order.
        targets: The output paths.
        stamp: The provenance stamp to store with the results.
        lr: The scan's first volume without its outliers, with the through-plane axis last.
        volumes: Each of the scan's volumes in that axis order, with its outliers split off.
        grids: The grids on which the model works and the result is written.
        labels: The label map to carry to the output grid, if any.
        has_warnings: Whether the scan was found to be unlike the model's training scans.
        replaces: The stamps of the earlier outputs that the prediction may overwrite.
    """

    source: Path
    scan: Scan
    targets: OutputPaths
    stamp: ProvenanceStamp
    lr: Volume
    volumes: list[SeparatedOutliers]
    grids: GridPlan
    labels: Volume | None
    has_warnings: bool
    replaces: Collection[ProvenanceStamp | None] = ()


class _PredictedVolume(NamedTuple):
    """One volume's result on the output grid, with its consistency error, warnings and picture."""

    result: Restoration
    consistency_error: float
    warnings: list[str]
    picture: Image.Image | None
    widening: float


@dataclass(frozen=True)
class Predictor:
    """A loaded model with its settings, which plans and writes predictions, one scan at a time.

    Attributes:
        model: The model to run.
        config: The settings.
        options: The output grid, slice thickness, adaptation time and result writer.
        label: The model's name, for the formats that record it.
    """

    model: Model
    config: Config
    options: PredictionOptions
    label: str = ""

    @classmethod
    def build(
        cls,
        model: str | Path | Model,
        config: Config,
        options: PredictionOptions,
        *,
        has_intervals: bool,
        label: str | None = None,
        trust_code: bool = False,
    ) -> "Predictor":
        """Build a predictor, loading the model if need be and checking that it suits the options.

        Args:
            model: A loaded model, or anything that `load_model` accepts.
            config: The settings.
            options: The prediction options. Those that have no effect get a warning.
            has_intervals: Whether uncertainty intervals will be written.
            label: The model's name. By default it is taken from `model`.
            trust_code: Whether a model that is not loaded yet may run its plugins.

        Returns:
            The predictor.

        Raises:
            UserError: If intervals or adaptation are requested, and the model does not support
                them.
        """
        if isinstance(model, str | Path):
            label = label or (folder_label(Path(model)) if Path(model).is_dir() else str(model))
            model = load_model(model, config, trust_code=trust_code)
        if has_intervals:
            model.require_intervals()
        if options.adapt and not model.acquisition:
            raise UserError("--adapt needs an any-spacing model, such as `builtin`.")
        warn(options.unused_option_warnings(model, config))
        return cls(model, config, options, label or "unnamed")

    def stamp(self, source: Path, scan: Scan) -> ProvenanceStamp:
        """Compute the provenance stamp that this predictor's result for a scan would carry."""
        return ProvenanceStamp.compute(source, scan, self.model, self.config, self.options)

    def plan(
        self, source: Path, scan: Scan, targets: OutputPaths, stamp: ProvenanceStamp
    ) -> PredictionPlan:
        """Check a scan, choose its grids and log warnings, without running the model.

        The warnings cover problems met in reading the scan, doubts about its kind, header and
        output grid, differences from the model's training scans, and unrelated files that the
        results would replace.

        Args:
            source: The path from which the scan was read.
            scan: The low-resolution scan.
            targets: The output paths.
            stamp: The provenance stamp to store with the results.

        Returns:
            The plan to pass to `write`.

        Raises:
            ScanError: If the output would be too large, the scan lies outside the `--like` grid,
                the format cannot hold the result, or the label map is unusable.
        """
        model, config, options = self.model, self.config, self.options
        warn(f"{source}: {note}." for note in scan.notes)
        stated = input_warnings.stated_plane(source, scan) if config.data.plane == "auto" else None
        plane = domain_warnings.choose_plane(scan.volume, model, config, stated)
        volumes = [Volume(voxels, scan.volume.affine).in_plane(plane) for voxels in scan.all_voxels]
        # Reorienting gives views that may run backwards in memory, on which NumPy is much slower.
        volumes = [Volume(np.asfortranarray(each.voxels), each.affine) for each in volumes]
        warnings = input_warnings.image_kind_warnings(source, scan, volumes[0])
        warnings += input_warnings.header_warnings(scan)
        separated = [SeparatedOutliers.of(volume.voxels) for volume in volumes]
        lr = Volume(separated[0].ordinary, volumes[0].affine)
        outliers = (input_warnings.outlier_warnings(parts, lr, scan.volume) for parts in separated)
        warnings += next(filter(None, outliers), [])
        warn(f"{source} {warning}" for warning in warnings)

        grids = plan_grids(source, scan, lr, plane, model, config, options)
        result_shape = (
            *grids.result.voxels.shape,
            *([len(separated)] if scan.later_volumes else []),
        )
        check_size(targets.image, result_shape, config.input)
        options.writer.check_scan(source, replace(scan, volume=grids.result))
        labels = (
            _read_labels(options.labels.source, grids.result, config) if options.labels else None
        )
        if model.card:
            unlike = domain_warnings.scan_warnings(lr, grids.geometry, model.card.domain)
            warn(f"{source} {warning}" for warning in unlike)
            warnings += unlike
        if model.removes_stripes and (stripes := estimate_stripes(lr.voxels)):
            log.info(
                "The odd and even slices of %s differ in brightness by %.1f%%, which is removed.",
                *(source, 100 * abs(stripes)),
            )
        existing = read_stamps(targets, options.writer)
        for path in targets.volumes:
            is_occupied = path.is_file() or any(path.glob("*"))
            if is_occupied and not stamp.is_of_same_scan(existing[path]):
                log.warning("%s is replaced, and is not known to be a result of %s.", path, source)
        return PredictionPlan(
            source,
            scan,
            targets,
            stamp,
            lr,
            separated,
            grids,
            labels,
            bool(warnings),
            [*existing.values()],
        )

    def write(self, plan: PredictionPlan) -> None:
        """Run the model on a planned scan, write the outputs, and log the consistency error.

        Raises:
            UserError: If another command has written a different result to the outputs meanwhile.
        """
        scan, targets, grids, writer = plan.scan, plan.targets, plan.grids, self.options.writer
        volumes = [self._predict_volume(plan, number) for number in range(len(plan.volumes))]
        images = [volume.result.voxels for volume in volumes]
        intervals = [v.result.interval for v in volumes if v.result.interval is not None]
        warnings = [warning for volume in volumes for warning in volume.warnings]

        def as_scan(arrays: list[np.ndarray]) -> Scan:
            first = Volume(arrays[0], grids.result.affine)
            return replace(scan, volume=first, later_volumes=arrays[1:])

        origin = ResultOrigin(str(plan.stamp), plan.source, self._describe_model())
        with _lock_result(targets.image.resolve() if writer.writes_folders else targets.image):
            refuse_foreign_outputs(plan.stamp, targets, writer, plan.replaces)
            if targets.picture and volumes[0].picture:
                write_bytes(targets.picture, commented_png_bytes(volumes[0].picture, origin.stamp))
            if targets.interval:
                marked = origin._replace(stamp=str(plan.stamp.for_intervals()), is_interval=True)
                writer.write(targets.interval, as_scan(intervals), marked)
            if plan.labels and self.options.labels:
                labels = _carry_labels(self.options.labels.source, plan.labels, grids.result)
                write_nifti(self.options.labels.out, as_scan([labels]), dtype=labels.dtype)
            writer.write(targets.image, as_scan(images), origin)
        sizes = (describe_spacing(volume.spacing) for volume in (grids.result, scan.volume))
        log.info("Wrote %s: %s from %s.", targets.image, *sizes)
        log.info(
            "When it is downsampled again, the result differs from the scan by %.2f%% of the "
            "scan's intensity range (RMS).",
            100 * max(volume.consistency_error for volume in volumes),
        )
        warn(warnings)
        if (widening := max(volume.widening for volume in volumes)) >= _MIN_REPORTED_WIDENING:
            log.info(
                "The intervals were made %.0f%% wider, after a test on the scan's own slices.",
                100 * (widening - 1),
            )
        if targets.interval and (plan.has_warnings or warnings):
            log.warning("The intervals in %s are not calibrated for such a scan.", targets.interval)
        elif targets.interval:
            where = "lesions" if self.model.tests_intervals else "lesions and unfamiliar scans"
            log.info("The intervals cover less than 90%% of voxels in %s.", where)

    def _predict_volume(self, plan: PredictionPlan, number: int) -> _PredictedVolume:
        """Predict one volume of a scan on the output grid. The first also gives the picture."""
        parts, grids, targets = plan.volumes[number], plan.grids, plan.targets
        model = self.model if targets.interval else self.model.without_intervals()
        restored = replace(self, model=model).restore(parts.ordinary, grids.geometry)
        lr = Volume(parts.ordinary, plan.lr.affine)
        error, warnings = check_result(
            restored.voxels, lr, plan.scan.volume, grids.geometry, self.model.card
        )
        result = grids.place_result(restored)
        picture = None
        if number == 0 and targets.picture:  # without the outliers, which would set its scale
            picture = render_three_planes(plan.lr, Volume(result.voxels, grids.result.affine))
        result = grids.add_outliers(result, parts)
        name = f"{plan.source}, volume {number}," if plan.scan.later_volumes else plan.source
        warnings = [f"{name} {warning}" for warning in warnings]
        return _PredictedVolume(result, error, warnings, picture, restored.widening)

    def _describe_model(self) -> dict[str, str]:
        """Return the model's name and method, for the formats that record how a result was made."""
        description = {"Name": self.label, "Version": code_version()}
        if card := self.model.card:
            description |= {"Method": card.method.name, "WeightsSHA256": card.weights_sha256}
        return description

    def restore(self, lr: np.ndarray, geometry: Geometry) -> Restoration:
        """Super-resolve a volume, first fine-tuning the model on it if `--adapt` was given."""
        if not self.options.adapt:
            return self.model.restore(lr, geometry)
        from srdbm_dist.inference.adaptation import restore_adapted  # imports torch

        return restore_adapted(self.model, lr, geometry, self.options.adapt, self.config.seed)


@contextmanager
def _lock_result(result: Path) -> Iterator[None]:
    """Let only one process at a time write a result.

    The lock is not the whole folder's, as commands may write different scans there side by side.
    """
    lock = result.with_name(f".srdbm-{json_digest(result.name)[:16]}.lock")
    refusal = f"Another command is writing {result}. Wait for it to end, or choose another --out."
    with file_lock(lock, refusal, patience=120):
        try:
            yield
        finally:
            lock.unlink(missing_ok=True)


def _read_labels(path: Path, grid: Volume, config: Config) -> Volume:
    """Read the label map of `--labels`, and refuse one that lies outside the output grid."""
    labels = read_label_map(path, config.input)
    if not masks_overlap(field_of_view(labels), field_of_view(grid)):
        raise ScanError(path, "it lies outside the output grid", "Register it to the scan.")
    return labels


def _carry_labels(path: Path, labels: Volume, grid: Volume) -> np.ndarray:
    """Resample a label map onto the output grid, with a warning if any label is lost."""
    carried = resample_labels(labels, grid)
    if lost := np.setdiff1d(labels.voxels, carried).tolist():
        log.warning(
            "%s has labels that are too small for the output grid, or lie outside it: %s.",
            *(path, ", ".join(map(str, lost))),
        )
    return carried
