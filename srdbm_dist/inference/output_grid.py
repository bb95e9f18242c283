"""The grid that a prediction is wanted on, and the one that its model works on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from pydantic import ValidationError

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import DataConfig, Kernel
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.geometry import Volume, empty_grid
from srdbm_dist.imaging.resampling import GRID_TOLERANCE, grid_at_spacing, index_mapping, is_aligned
from srdbm_dist.inference.base import Model
from srdbm_dist.io.reader import read_grid
from srdbm_dist.io.writers import DEFAULT_WRITER, ResultWriter

Spacing = float | Sequence[float] | str


class Like(NamedTuple):
    path: Path
    shape: tuple[int, ...]
    affine: np.ndarray


@dataclass(frozen=True)
class Options:
    """What `predict` takes besides settings. `spacing` is in a scan's own axis order."""

    spacing: tuple[float, float, float] | None = None
    like: Like | None = None
    thickness: float | None = None
    adapt: float | None = None
    writer: ResultWriter = DEFAULT_WRITER

    def __repr__(self) -> str:
        # This text is hashed to compare a command with queued jobs. The fixed prefix, and leaving
        # out the default writer, keep the hash the same from one release to the next.
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        if self.writer == DEFAULT_WRITER:
            del values["writer"]
        listed = ", ".join(f"{name}={value!r}" for name, value in values.items())
        return f"Options({listed})"

    @classmethod
    def parse(
        cls,
        config: Config,
        spacing: Spacing | None,
        like: str | Path | None,
        thickness: float | None,
        adapt: float | None,
    ) -> Self:
        if spacing is not None and like is not None:
            raise UserError("--spacing and --like both set the output's grid. Give one.")
        for flag, value in (("--thickness", thickness), ("--adapt", adapt)):
            if value is not None and not 0 < value < math.inf:
                raise UserError(f"{flag} {value} is not a number above 0. Give one.")
        if like is not None and not Path(like).exists():
            raise UserError(f"--like {like} does not exist. Check the path.")
        given = spacing.strip("[]()") if isinstance(spacing, str) else np.array(spacing).tolist()
        try:
            sizes = DataConfig.model_validate({"spacing": given}).spacing
        except ValidationError:
            raise UserError(
                f"--spacing {spacing} is not understood. Give millimetres, as in 1 or 0.5,0.5,1."
            ) from None
        if like is None:
            return cls(sizes, None, thickness, adapt)
        grid = read_grid(Path(like), config.input)
        return cls(None, Like(Path(like), grid.voxels.shape, grid.affine), thickness, adapt)

    def idle(self, model: Model, config: Config) -> list[str]:
        has_grid = bool(self.spacing or self.like)
        is_idle = {
            "data.spacing does nothing beside --spacing or --like.": has_grid
            and config.data.spacing,
            "data.factor does nothing where the output's grid is given.": (
                (has_grid or config.data.spacing)
                and model.takes_any_geometry
                and _has_factor(config)
            ),
            "--thickness does nothing: only an any-spacing model reads it.": (
                self.thickness and not model.acquisition
            ),
        }
        return [warning for warning, is_true in is_idle.items() if is_true]


def _has_factor(config: Config) -> bool:
    return "factor" in config.data.model_fields_set


def wanted_grid(
    scan: Volume, lr: Volume, model: Model, config: Config, options: Options
) -> Volume | None:
    """`lr` is `scan` in its working frame. None leaves it to a factor."""
    if options.like:
        return empty_grid(options.like.shape, options.like.affine)
    if options.spacing:
        return grid_at_spacing(scan, options.spacing)
    if config.data.spacing:
        return grid_at_spacing(lr, config.data.spacing).facing(scan.axes)
    if model.card and model.acquisition and not _has_factor(config):
        side = np.clip(scan.spacing.min(), *model.card.domain.cubic_voxels)
        return grid_at_spacing(scan, [side] * 3)
    return None


def working_geometry(
    lr: Volume, wanted: Volume | None, model: Model, config: Config, thickness: float | None
) -> Geometry:
    """Over the scan's own field of view, on the wanted voxels wherever the model can give them."""
    if wanted is None or not model.takes_any_geometry:
        factor = config.data.factor if _has_factor(config) else model.factor
        geometry = Geometry.of_lr(lr.voxels.shape, Degradation.by_factor(factor, model.kernel))
    else:
        geometry = _on_voxels_of(wanted.facing(lr.axes), lr, model.kernel)
    by = geometry.degradation
    spacing = tuple((lr.spacing / by.ratio).tolist())
    if thickness:
        by = by._replace(width=(*by.width[:2], max(1, thickness / spacing[2])))
    return replace(geometry, degradation=by, spacing=spacing)


def _on_voxels_of(wanted: Volume, lr: Volume, kernel: Kernel) -> Geometry:
    """An oblique grid gets cubic voxels along the scan's axes, which are resampled afterwards."""
    if not is_aligned(lr, wanted):
        wanted = grid_at_spacing(lr, [wanted.spacing.min()] * 3)
    mapping = index_mapping(lr, wanted)
    step, origin = mapping.diagonal()[:3], mapping[:3, 3]
    # Half a voxel past the scan's edge, as a rounded count of slices can fall short of a grid.
    reach = np.maximum(1, step / 2) - GRID_TOLERANCE
    first = np.ceil((-reach - origin) / step)
    last = np.floor((np.subtract(lr.voxels.shape, 1) + reach - origin) / step)
    by = Degradation(tuple((1 / step).tolist()), tuple((1 / step).clip(min=1).tolist()), kernel)
    sides = tuple((last - first + 1).clip(min=1).astype(int).tolist())
    return Geometry(by, lr.voxels.shape, sides, tuple((-origin / step - first).tolist()))
