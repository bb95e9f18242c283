"""From a low-resolution scan to a NIfTI file."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from srdbm_dist.config.schema import Config, Plane
from srdbm_dist.console import log
from srdbm_dist.errors import UserError
from srdbm_dist.inference.consistency import disagreement
from srdbm_dist.inference.domain import best_plane, spacing_warning
from srdbm_dist.inference.models import load_model
from srdbm_dist.inference.protocol import Model
from srdbm_dist.scans.degradation import Degradation, Geometry
from srdbm_dist.scans.formats import files_of
from srdbm_dist.scans.geometry import (
    PLANE_AXES,
    Volume,
    acquired_plane,
    describe_spacing,
    reorientation,
)
from srdbm_dist.scans.reading import read_scan
from srdbm_dist.scans.scan import check_size
from srdbm_dist.scans.writing import check_nifti_target, write_nifti


def predict_scan(
    model: str | Path | Model,
    scan: str | Path,
    out: str | Path,
    config: Config | None = None,
    *,
    uncertainty: str | Path | None = None,
) -> Path:
    """Writes the super-resolved scan in the input's place, orientation and units.

    `uncertainty` names a second file, for the half-width of each voxel's 90% interval.
    """
    config, source = config or Config(), Path(scan)
    targets = [Path(name) for name in (out, uncertainty) if name is not None]
    check_targets(targets, [source])
    lr_scan = read_scan(source, config.input)
    for note in lr_scan.notes:
        log.warning("%s: %s.", source, note)
    if isinstance(model, str | Path):
        model = load_model(model, config)
    if uncertainty is not None and model.interval_factor is None:
        raise UserError(
            "This model has no calibrated uncertainty. That needs a model trained with "
            "method.uncertainty and validation subjects, and run with its own sample settings."
        )

    plane = _choose_plane(lr_scan.volume, model, config)
    lr = lr_scan.volume.in_plane(plane)
    if model.card and (warning := spacing_warning(lr.spacing, model.card.domain)):
        log.warning("%s %s", source, warning)
    is_given = "factor" in config.data.model_fields_set
    by = Degradation.by_factor(config.data.factor if is_given else model.factor, model.kernel)
    geometry = Geometry.of_lr(lr.voxels.shape, by, tuple(lr.spacing / by.ratio))
    check_size(targets[0], geometry.hr_shape, config.input)

    restored = model.restore(lr.voxels, geometry)
    affine = lr.affine @ np.linalg.inv(geometry.lr_to_hr)
    for target, voxels in zip(targets, (restored.voxels, restored.interval), strict=False):
        assert voxels is not None
        hr = Volume(voxels, affine).reoriented(
            reorientation(PLANE_AXES[plane], lr_scan.volume.axes)
        )
        write_nifti(target, replace(lr_scan, volume=hr))
        before, after = describe_spacing(lr_scan.volume.spacing), describe_spacing(hr.spacing)
        log.info("Wrote %s: %s from %s, in %s slices.", target, after, before, plane)
    log.info(
        "Degraded again, it differs from the scan by %.2f%% of the window (RMS).",
        100 * disagreement(restored.voxels, lr.voxels, geometry),
    )
    return targets[0]


def check_targets(targets: list[Path], sources: list[Path]) -> None:
    inputs = {file.resolve() for s in sources if s.exists() for file in files_of(s).values()}
    for target in targets:
        check_nifti_target(target)
        if target.resolve() in inputs:
            raise UserError(f"{target} is the input scan. Choose another name.")
    if len({target.resolve() for target in targets}) < len(targets):
        raise UserError("--out and --uncertainty name one file. Choose two names.")


def _choose_plane(volume: Volume, model: Model, config: Config) -> Plane:
    if config.data.plane != "auto":
        return config.data.plane
    return best_plane(volume, model.card.domain) if model.card else acquired_plane(volume)
