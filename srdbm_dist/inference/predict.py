"""Super-resolving one scan file: reading and checking the scan, running the model, and writing."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from srdbm_dist.config.schema import Config
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.geometry import Volume, describe_spacing, reorientation
from srdbm_dist.imaging.resampling import overlaps, resample_with_fill
from srdbm_dist.inference import domain_warnings
from srdbm_dist.inference.base import Model, Restoration
from srdbm_dist.inference.consistency import consistency_error
from srdbm_dist.inference.loading import load_model
from srdbm_dist.inference.output_grid import (
    PredictionOptions,
    Spacing,
    choose_model_geometry,
    choose_output_grid,
)
from srdbm_dist.inference.provenance import ProvenanceStamp
from srdbm_dist.io.formats import scan_files
from srdbm_dist.io.reader import read_scan
from srdbm_dist.io.scan import Scan, ScanError, check_size
from srdbm_dist.io.sidecars import slice_thickness
from srdbm_dist.reports.images import png_bytes, render_three_planes
from srdbm_dist.utils.console import log, warn
from srdbm_dist.utils.files import check_writable, write_bytes


@dataclass(frozen=True)
class OutputPaths:
    """The paths of the output files for one scan's prediction.

    Attributes:
        image: The super-resolved scan.
        interval: The half-width of each voxel's 90% interval, if requested.
        picture: The PNG of input and output in three planes, if requested.
    """

    image: Path
    interval: Path | None = None
    picture: Path | None = None

    @property
    def volumes(self) -> list[Path]:
        """The paths of the requested 3D outputs: the super-resolved image, and any intervals."""
        return [path for path in (self.image, self.interval) if path]


@dataclass(frozen=True)
class PredictionPlan:
    """Everything about one scan's prediction that is settled and checked before the model runs.

    Attributes:
        source: The path from which the scan was read.
        scan: The low-resolution scan, in its file's axis order.
        targets: The output paths.
        stamp: The provenance stamp to store with the results.
        lr: The scan's volume, reoriented so that the through-plane axis is last.
        output_grid: The grid to resample the result to, or None to keep the model's grid.
        geometry: The LR and HR grids on which the model works.
        has_domain_warnings: Whether the scan was found to be unlike the model's training scans.
    """

    source: Path
    scan: Scan
    targets: OutputPaths
    stamp: ProvenanceStamp
    lr: Volume
    output_grid: Volume | None
    geometry: Geometry
    has_warnings: bool


def predict_scan(
    model: str | Path | Model,
    scan: str | Path,
    out: str | Path,
    config: Config | None = None,
    *,
    uncertainty: str | Path | None = None,
    spacing: Spacing | None = None,
    like: str | Path | None = None,
    thickness: float | None = None,
    adapt: float | None = None,
    picture: str | Path | None = None,
) -> Path:
    """Super-resolve one scan, and write the result as a NIfTI file.

    The result is float32. It keeps the input's position in the world, axis order, spatial unit and
    intensity scale. An existing output file is replaced. Warnings are logged if the scan is unlike
    the model's training scans.

    Args:
        model: A loaded model, or anything that `load_model` accepts.
        scan: The low-resolution scan, as a file or a DICOM folder.
        out: The file to write, ending in `.nii.gz` or `.nii`.
        config: The settings. `input` says how to read the scan, `sample` how to run the model, and
            `data` can set the factor, spacing and slice plane.
        uncertainty: A second NIfTI file to write, with the half-width of each voxel's 90% interval
            in the scan's intensity units.
        spacing: The output's voxel spacing in millimetres: one number, or three in the scan's own
            axis order.
        like: An image whose grid and axis order the result takes, in place of `spacing`.
        thickness: The slice thickness in millimetres, for an any-spacing model. By default it comes
            from DICOM or the JSON sidecar, or else is the slice spacing.
        adapt: The minutes to spend fine-tuning an any-spacing model on this scan first.
        picture: A PNG file to write, showing input and output in three planes.

    Returns:
        The path of the result, which is `out`.

    Raises:
        UserError: If the scan, the model, an output path or an option is unusable, or the model
            does not support `uncertainty` or `adapt`.
        OutOfMemory: If not even the smallest tile or batch fits in memory.
        NotFinite: If the network's output holds NaN or infinity.

    Example:
        >>> result = predict_scan("builtin", "flair.nii.gz", "flair_1mm.nii.gz", spacing=1)
    """
    config, source = config or Config(), Path(scan)
    options = PredictionOptions.parse(config, spacing, like, thickness, adapt)
    targets = OutputPaths(
        Path(out),
        None if uncertainty is None else Path(uncertainty),
        None if picture is None else Path(picture),
    )
    check_output_paths([targets], [source], options)
    lr_scan = read_scan(source, config.input)
    predictor = Predictor.build(model, config, options, has_intervals=uncertainty is not None)
    predictor.write(predictor.plan(source, lr_scan, targets, predictor.stamp(source, lr_scan)))
    return targets.image


def check_output_paths(
    targets: list[OutputPaths], sources: list[Path], options: PredictionOptions
) -> None:
    """Check that the output paths of a prediction are writable, and would overwrite no input.

    Args:
        targets: The output paths of every scan.
        sources: The input scans.
        options: The prediction options. The writer checks the names of the volumes, and the
            `--like` image counts as an input.

    Raises:
        UserError: If a path has the wrong extension, is not writable or is an input, or if two
            volumes have the same path.
    """
    input_paths = [*sources, *([options.like.path] if options.like else [])]
    inputs = {
        file.resolve()
        for source in input_paths
        if source.exists()
        for file in scan_files(source).values()
    }
    volumes = [path for target in targets for path in target.volumes]
    for path in volumes:
        options.writer.check_target(path)
        if path.resolve() in inputs:
            raise UserError(f"{path} is the input scan. Choose another name.")
    if len({path.resolve() for path in volumes}) < len(volumes):
        raise UserError("--out and --uncertainty name one file. Choose two names.")
    for path in filter(None, (target.picture for target in targets)):
        if path.suffix.lower() != ".png" or path.is_dir():
            raise UserError(f"{path} is not a PNG file's name. End --picture in .png.")
        check_writable(path.parent)


@dataclass(frozen=True)
class Predictor:
    """A loaded model with its settings, which plans and writes predictions, one scan at a time.

    Attributes:
        model: The model to run.
        config: The settings.
        options: The output grid, slice thickness, adaptation time and result writer.
    """

    model: Model
    config: Config
    options: PredictionOptions

    @classmethod
    def build(
        cls,
        model: str | Path | Model,
        config: Config,
        options: PredictionOptions,
        *,
        has_intervals: bool,
    ) -> "Predictor":
        """Build a predictor, loading the model if need be and checking that it suits the options.

        Args:
            model: A loaded model, or anything that `load_model` accepts.
            config: The settings.
            options: The prediction options. Those that have no effect get a warning.
            has_intervals: Whether uncertainty intervals will be written.

        Returns:
            The predictor.

        Raises:
            UserError: If intervals or adaptation are requested, and the model does not support
                them.
        """
        model = load_model(model, config) if isinstance(model, str | Path) else model
        if has_intervals and model.interval_factor is None:
            raise UserError(
                "This model has no calibrated uncertainty. That needs a model trained with "
                "method.uncertainty and validation subjects, and run with the sample settings that "
                "it was calibrated for. A two-stage bridge is calibrated at one step and at ten."
            )
        if options.adapt and not model.acquisition:
            raise UserError("--adapt needs an any-spacing model, such as `builtin`.")
        warn(options.unused_option_warnings(model, config))
        return cls(model, config, options)

    def stamp(self, source: Path, scan: Scan) -> ProvenanceStamp:
        """Compute the provenance stamp that this predictor's result for a scan would carry."""
        return ProvenanceStamp.compute(source, scan, self.model, self.config, self.options)

    def plan(
        self, source: Path, scan: Scan, targets: OutputPaths, stamp: ProvenanceStamp
    ) -> PredictionPlan:
        """Choose a scan's model grid and output grid, and log warnings, without running the model.

        The warnings cover problems met in reading the scan, differences from the model's training
        scans, and unrelated files that the results would replace.

        Args:
            source: The path from which the scan was read.
            scan: The low-resolution scan.
            targets: The output paths.
            stamp: The provenance stamp to store with the results.

        Returns:
            The plan to pass to `write`.

        Raises:
            ScanError: If the output would be too large, or the scan lies outside the `--like` grid.
        """
        warn(f"{source}: {note}." for note in scan.notes)
        lr, wanted, geometry = self._choose_grids(source, scan, targets.image)
        card = self.model.card
        warnings = domain_warnings.scan_warnings(lr, geometry, card.domain) if card else []
        warn(f"{source} {warning}" for warning in warnings)
        for path in targets.volumes:
            if path.exists() and not stamp.is_of_same_scan(
                ProvenanceStamp.read(path, self.options.writer)
            ):
                log.warning("%s is replaced, and is not known to be a result of %s.", path, source)
        return PredictionPlan(source, scan, targets, stamp, lr, wanted, geometry, bool(warnings))

    def write(self, plan: PredictionPlan) -> None:
        """Run the model on a planned scan, write the outputs, and log the consistency error."""
        scan, targets, lr, geometry = plan.scan, plan.targets, plan.lr, plan.geometry
        restored, stamp = self._restore(lr.voxels, geometry), str(plan.stamp)
        writer = self.options.writer

        def to_output_scan(voxels: np.ndarray, order: int) -> Scan:
            """Put the model's voxels on the output grid, resampling with splines of `order`."""
            hr = Volume(voxels, lr.affine @ np.linalg.inv(geometry.lr_to_hr))
            hr = (
                hr.with_axis_code(scan.volume.axes)
                if plan.output_grid is None
                else resample_with_fill(hr, plan.output_grid, order)
            )
            return replace(scan, volume=hr)

        result = to_output_scan(restored.voxels, order=3)
        if targets.interval and restored.interval is not None:
            writer.write(targets.interval, to_output_scan(restored.interval, order=1), stamp)
        if targets.picture:
            write_bytes(targets.picture, png_bytes(render_three_planes(scan.volume, result.volume)))
        writer.write(targets.image, result, stamp)  # last, because it marks the scan as finished
        sizes = (describe_spacing(image.volume.spacing) for image in (result, scan))
        log.info("Wrote %s: %s from %s.", targets.image, *sizes)

        error = consistency_error(restored.voxels, lr.voxels, geometry)
        log.info(
            "When it is downsampled again, the result differs from the scan by %.2f%% of the "
            "scan's intensity range (RMS).",
            100 * error,
        )
        card = self.model.card
        warnings = domain_warnings.result_warnings(error, lr.voxels, card.domain) if card else []
        warn(f"{plan.source} {warning}" for warning in warnings)
        if targets.interval and (plan.has_warnings or warnings):
            log.warning("The intervals in %s are not calibrated for such a scan.", targets.interval)
        elif targets.interval:
            log.info("The intervals cover less than 90% of voxels in lesions and unfamiliar scans.")

    def _choose_grids(
        self, source: Path, scan: Scan, out: Path
    ) -> tuple[Volume, Volume | None, Geometry]:
        """Choose the slice plane, the output grid and the model's geometry for a scan.

        Returns:
            The volume with its through-plane axis last, the output grid (None to keep the model's
            grid), and the geometry on which the model works.

        Raises:
            ScanError: If the output would be too large, or the scan lies outside the `--like` grid.
        """
        model, config, options = self.model, self.config, self.options
        plane = domain_warnings.choose_plane(scan.volume, model, config)
        lr = scan.volume.in_plane(plane)
        wanted = choose_output_grid(scan.volume, lr, model, config, options)
        if wanted is not None:
            check_size(out, wanted.voxels.shape, config.input)
            if options.like and not overlaps(lr, wanted):
                cure = "Register the two, or use --spacing."
                raise ScanError(source, f"it lies outside the grid of {options.like.path}", cure)
        thickness = None
        if model.acquisition:
            thickness = slice_thickness(source, scan, lr.spacing[2], options.thickness)
            log.info("Taking the %s slices of %s to be %.3g mm thick.", plane, source, thickness)
        geometry = choose_model_geometry(lr, wanted, model, config, thickness)
        check_size(out, geometry.hr_shape, config.input)
        if not model.takes_any_geometry and geometry.degradation.ratio == model.factor:
            factor = np.take(
                model.factor, reorientation(scan.volume.axes, lr.axes)[:, 0].astype(int)
            )
            resampling_note = (
                "" if wanted is None else ", before it is resampled to the wanted grid"
            )
            factor_text = " × ".join(map(str, factor))
            log.info(
                "%s is enlarged by %s, in %s slices%s.", source, factor_text, plane, resampling_note
            )
        return lr, wanted, geometry

    def _restore(self, lr: np.ndarray, geometry: Geometry) -> Restoration:
        """Super-resolve a volume, first fine-tuning the model on it if `--adapt` was given."""
        if not self.options.adapt:
            return self.model.restore(lr, geometry)
        from srdbm_dist.inference.adaptation import restore_adapted  # imports torch

        return restore_adapted(self.model, lr, geometry, self.options.adapt, self.config.seed)
