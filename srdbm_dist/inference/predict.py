"""From a low-resolution scan to a result file."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from srdbm_dist.config.schema import Config
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.geometry import Volume, describe_spacing, reorientation
from srdbm_dist.imaging.resampling import overlaps, placed
from srdbm_dist.inference import domain_warnings
from srdbm_dist.inference.base import Model, Restoration
from srdbm_dist.inference.consistency import disagreement
from srdbm_dist.inference.loading import load_model
from srdbm_dist.inference.output_grid import Options, Spacing, wanted_grid, working_geometry
from srdbm_dist.inference.provenance import Stamp
from srdbm_dist.io.formats import files_of
from srdbm_dist.io.reader import read_scan
from srdbm_dist.io.scan import Scan, ScanError, check_size
from srdbm_dist.io.sidecars import slice_thickness
from srdbm_dist.reports.images import png_bytes, three_planes
from srdbm_dist.utils.console import log, warn
from srdbm_dist.utils.files import check_writable, write_bytes


@dataclass(frozen=True)
class Targets:
    image: Path
    interval: Path | None = None
    picture: Path | None = None

    @property
    def volumes(self) -> list[Path]:
        return [path for path in (self.image, self.interval) if path]


@dataclass(frozen=True)
class Plan:
    """One scan's prediction, as far as it can be checked without running the model."""

    source: Path
    scan: Scan
    targets: Targets
    stamp: Stamp
    lr: Volume  # the scan in its working frame
    wanted: Volume | None
    geometry: Geometry
    has_doubts: bool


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
    """Writes the super-resolved scan in the input's place, orientation and units.

    `uncertainty` names a second file, for the half-width of each voxel's 90% interval, and
    `picture` a PNG. `spacing` (mm) or the image `like` sets the output's grid. `thickness` is that
    of the slices in mm, and `adapt` the minutes to spend learning from the scan itself.
    """
    config, source = config or Config(), Path(scan)
    options = Options.parse(config, spacing, like, thickness, adapt)
    targets = Targets(Path(out), *(None if p is None else Path(p) for p in (uncertainty, picture)))
    check_targets([targets], [source], options)
    lr_scan = read_scan(source, config.input)
    predictor = Predictor.of(model, config, options, has_intervals=uncertainty is not None)
    predictor.write(predictor.plan(source, lr_scan, targets, predictor.stamp(source, lr_scan)))
    return targets.image


def check_targets(targets: list[Targets], sources: list[Path], options: Options) -> None:
    given = [*sources, *([options.like.path] if options.like else [])]
    inputs = {file.resolve() for s in given if s.exists() for file in files_of(s).values()}
    volumes = [path for each in targets for path in each.volumes]
    for path in volumes:
        options.writer.check_target(path)
        if path.resolve() in inputs:
            raise UserError(f"{path} is the input scan. Choose another name.")
    if len({path.resolve() for path in volumes}) < len(volumes):
        raise UserError("--out and --uncertainty name one file. Choose two names.")
    for path in filter(None, (each.picture for each in targets)):
        if path.suffix.lower() != ".png" or path.is_dir():
            raise UserError(f"{path} is not a PNG file's name. End --picture in .png.")
        check_writable(path.parent)


@dataclass(frozen=True)
class Predictor:
    model: Model
    config: Config
    options: Options

    @classmethod
    def of(
        cls, model: str | Path | Model, config: Config, options: Options, *, has_intervals: bool
    ) -> "Predictor":
        model = load_model(model, config) if isinstance(model, str | Path) else model
        if has_intervals and model.interval_factor is None:
            raise UserError(
                "This model has no calibrated uncertainty. That needs a model trained with "
                "method.uncertainty and validation subjects, and run with its own sample settings. "
                "A two-stage bridge has it at one step and at ten."
            )
        if options.adapt and not model.acquisition:
            raise UserError("--adapt needs an any-spacing model, such as `builtin`.")
        warn(options.idle(model, config))
        return cls(model, config, options)

    def stamp(self, source: Path, scan: Scan) -> Stamp:
        return Stamp.of(source, scan, self.model, self.config, self.options)

    def plan(self, source: Path, scan: Scan, targets: Targets, stamp: Stamp) -> Plan:
        warn(f"{source}: {note}." for note in scan.notes)
        lr, wanted, geometry = self._grids(source, scan, targets.image)
        card = self.model.card
        doubts = domain_warnings.scan_doubts(lr, geometry, card.domain) if card else []
        warn(f"{source} {doubt}" for doubt in doubts)
        for path in targets.volumes:
            if path.exists() and not stamp.is_of_same_scan(Stamp.read(path, self.options.writer)):
                log.warning("%s is replaced, and is not known to be a result of %s.", path, source)
        return Plan(source, scan, targets, stamp, lr, wanted, geometry, bool(doubts))

    def write(self, plan: Plan) -> None:
        scan, targets, lr, geometry = plan.scan, plan.targets, plan.lr, plan.geometry
        restored, stamp = self._restore(lr.voxels, geometry), str(plan.stamp)
        writer = self.options.writer

        def output(voxels: np.ndarray, order: int) -> Scan:
            hr = Volume(voxels, lr.affine @ np.linalg.inv(geometry.lr_to_hr))
            hr = (
                hr.facing(scan.volume.axes)
                if plan.wanted is None
                else placed(hr, plan.wanted, order)
            )
            return replace(scan, volume=hr)

        result = output(restored.voxels, order=3)
        if targets.interval and restored.interval is not None:
            writer.write(targets.interval, output(restored.interval, order=1), stamp)
        if targets.picture:
            write_bytes(targets.picture, png_bytes(three_planes(scan.volume, result.volume)))
        writer.write(targets.image, result, stamp)  # last, as it marks the scan as finished
        sizes = (describe_spacing(each.volume.spacing) for each in (result, scan))
        log.info("Wrote %s: %s from %s.", targets.image, *sizes)

        share = disagreement(restored.voxels, lr.voxels, geometry)
        log.info(
            "Degraded again, it differs from the scan by %.2f%% of the window (RMS).", 100 * share
        )
        card = self.model.card
        doubts = domain_warnings.result_doubts(share, lr.voxels, card.domain) if card else []
        warn(f"{plan.source} {doubt}" for doubt in doubts)
        if targets.interval and (plan.has_doubts or doubts):
            log.warning("The intervals in %s are not calibrated for such a scan.", targets.interval)
        elif targets.interval:
            log.info("The intervals cover less than 90% in lesions, and on a new kind of scan.")

    def _grids(self, source: Path, scan: Scan, out: Path) -> tuple[Volume, Volume | None, Geometry]:
        """The scan in its working frame, the wanted grid, and what the model is to do."""
        model, config, options = self.model, self.config, self.options
        plane = domain_warnings.choose_plane(scan.volume, model, config)
        lr = scan.volume.in_plane(plane)
        wanted = wanted_grid(scan.volume, lr, model, config, options)
        if wanted is not None:
            check_size(out, wanted.voxels.shape, config.input)
            if options.like and not overlaps(lr, wanted):
                cure = "Register the two, or use --spacing."
                raise ScanError(source, f"it lies outside the grid of {options.like.path}", cure)
        thickness = None
        if model.acquisition:
            thickness = slice_thickness(source, scan, lr.spacing[2], options.thickness)
            log.info("Taking the %s slices of %s to be %.3g mm thick.", plane, source, thickness)
        geometry = working_geometry(lr, wanted, model, config, thickness)
        check_size(out, geometry.hr_shape, config.input)
        if not model.takes_any_geometry and geometry.degradation.ratio == model.factor:
            factor = np.take(
                model.factor, reorientation(scan.volume.axes, lr.axes)[:, 0].astype(int)
            )
            then = "" if wanted is None else ", before it is resampled to the wanted grid"
            times = " × ".join(map(str, factor))
            log.info("%s is enlarged by %s, in %s slices%s.", source, times, plane, then)
        return lr, wanted, geometry

    def _restore(self, lr: np.ndarray, geometry: Geometry) -> Restoration:
        if not self.options.adapt:
            return self.model.restore(lr, geometry)
        from srdbm_dist.inference.adaptation import restore_adapted  # imports torch

        return restore_adapted(self.model, lr, geometry, self.options.adapt, self.config.seed)
