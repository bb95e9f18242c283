"""The options of a prediction, and the choice of the voxel grid on which its result is written.

Two grids are involved. The output grid is the one that the user asks for. The model's geometry
holds the grid that the model can produce, from which the result is resampled if the two differ.
"""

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
from srdbm_dist.io.bids_writer import BidsWriter
from srdbm_dist.io.reader import read_grid
from srdbm_dist.io.writers import DEFAULT_WRITER, ResultWriter

Spacing = float | Sequence[float] | str


class LabelPaths(NamedTuple):
    """The label map that is carried to the output grid, and the file to write it to."""

    source: Path
    out: Path


class ReferenceGrid(NamedTuple):
    """The path and voxel grid of the `--like` reference image, whose grid the output takes.

    Attributes:
        path: The reference image.
        shape: The image's shape, in its storage order.
        affine: The 4 × 4 matrix from voxel indices to world coordinates in millimetres.
    """

    path: Path
    shape: tuple[int, ...]
    affine: np.ndarray


@dataclass(frozen=True)
class PredictionOptions:
    """The options of `srdbm predict` that are given as flags, and not as configuration keys.

    Attributes:
        spacing: The output's voxel spacing in millimetres, in each scan's own axis order.
        like: The reference image whose grid the output takes.
        thickness: The thickness of the input's slices in millimetres, for an any-spacing model.
        adapt: The minutes to spend fine-tuning on each scan, for an any-spacing model.
        writer: The writer that names and stores the results, and so sets their file format.
        labels: The label map to carry to the output grid, for a single scan.
        makes_orthogonal: Whether a sheared scan's result is resampled onto an orthogonal grid.
    """

    spacing: tuple[float, float, float] | None = None
    like: ReferenceGrid | None = None
    thickness: float | None = None
    adapt: float | None = None
    writer: ResultWriter = DEFAULT_WRITER
    labels: LabelPaths | None = None
    makes_orthogonal: bool = False

    def __repr__(self) -> str:
        # This text is hashed to compare a command with queued jobs. The fixed class names, and
        # leaving out the newer defaults, keep the hash the same from one release to the next.
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        for name in ("writer", "labels", "makes_orthogonal"):
            if values[name] == getattr(PredictionOptions, name):
                del values[name]
        listed = ", ".join(f"{name}={value!r}" for name, value in values.items())
        return f"Options({listed})".replace("like=ReferenceGrid(", "like=Like(")

    @classmethod
    def parse(
        cls,
        config: Config,
        spacing: Spacing | None,
        like: str | Path | None,
        thickness: float | None,
        adapt: float | None,
        *,
        file_format: str = "nifti",
        labels: str | Path | None = None,
        labels_out: str | Path | None = None,
        orthogonal: bool = False,
    ) -> Self:
        """Check the values of the prediction flags, and build the options from them.

        Args:
            config: The settings, whose `input` section limits the size of the `like` image.
            spacing: The output's spacing in millimetres: one number, three, or text such as
                `1,1,2`.
            like: The path of a reference image, whose grid is read here.
            thickness: The thickness of the input's slices in millimetres.
            adapt: The minutes to spend fine-tuning on each scan.
            file_format: `nifti`, `dicom` or `bids`.
            labels: The path of a label map to carry to the output grid.
            labels_out: The NIfTI file to write that label map to.
            orthogonal: Whether to resample a sheared result onto an orthogonal grid.

        Raises:
            UserError: If a value is invalid, two values contradict each other, or the reference
                image cannot be read.
        """
        if spacing is not None and like is not None:
            raise UserError("--spacing and --like both set the output's grid. Give one.")
        if orthogonal and like is not None:
            raise UserError("--orthogonal and --like both set the output's grid. Give one.")
        if (labels is None) != (labels_out is None):
            raise UserError("--labels and --labels-out belong together. Give both, or neither.")
        for flag, value in (("--thickness", thickness), ("--adapt", adapt)):
            if value is not None and not 0 < value < math.inf:
                raise UserError(f"{flag} {value} is not a number above 0. Give one.")
        if like is not None and not Path(like).exists():
            raise UserError(f"--like {like} does not exist. Check the path.")
        raw_spacing = (
            spacing.strip("[]()") if isinstance(spacing, str) else np.array(spacing).tolist()
        )
        try:
            sizes = DataConfig.model_validate({"spacing": raw_spacing}).spacing
        except ValidationError:
            raise UserError(
                f"--spacing {spacing} is not understood. Give millimetres, as in 1 or 0.5,0.5,1."
            ) from None
        reference, label_paths = None, None
        if like is not None:
            grid = read_grid(Path(like), config.input)
            reference = ReferenceGrid(Path(like), grid.voxels.shape, grid.affine)
        if labels is not None and labels_out is not None:
            label_paths = LabelPaths(Path(labels).absolute(), Path(labels_out).absolute())
        writer = _choose_writer(file_format)
        return cls(sizes, reference, thickness, adapt, writer, label_paths, orthogonal)

    def unused_option_warnings(self, model: Model, config: Config) -> list[str]:
        """Return a warning for each grid or thickness option that is given but has no effect."""
        has_grid = bool(self.spacing or self.like)
        warnings = []
        if has_grid and config.data.spacing:
            warnings.append("data.spacing does nothing beside --spacing or --like.")
        if (
            (has_grid or config.data.spacing)
            and model.takes_any_geometry
            and _is_factor_set(config)
        ):
            warnings.append("data.factor does nothing where the output's grid is given.")
        if self.thickness and not model.acquisition:
            warnings.append("--thickness does nothing: only an any-spacing model reads it.")
        return warnings


def _choose_writer(file_format: str) -> ResultWriter:
    """Return the writer for a value of `--format`, or raise UserError if there is none."""
    if file_format == "dicom":
        from srdbm_dist.io.dicom.writer import DicomWriter  # imports pydicom

        return DicomWriter()
    if file_format not in ("nifti", "bids"):
        raise UserError(f"--format {file_format} is not known. Give nifti, dicom or bids.")
    return BidsWriter() if file_format == "bids" else DEFAULT_WRITER


def _is_factor_set(config: Config) -> bool:
    """Return whether `data.factor` was set explicitly, and not left at its default."""
    return "factor" in config.data.model_fields_set


def choose_output_grid(
    scan: Volume, lr: Volume, model: Model, config: Config, options: PredictionOptions
) -> Volume | None:
    """Choose the voxel grid on which a scan's super-resolved result is written.

    The first of `--like`, `--spacing` and `data.spacing` that is given sets the grid. Without these
    or `data.factor`, an any-spacing model gets cubic voxels of the scan's finest spacing, clipped
    to the range of voxel sizes that the model was trained to give.

    Args:
        scan: The input volume in its file's axis order.
        lr: The same volume, reoriented so that the through-plane axis is last.
        model: The model that makes the prediction.
        config: The settings.
        options: The prediction flags.

    Returns:
        An empty volume that defines the grid, or None if the scan is simply enlarged by a factor.
    """
    if options.like:
        return empty_grid(options.like.shape, options.like.affine)
    if options.spacing:
        return grid_at_spacing(scan, options.spacing)
    if config.data.spacing:
        return grid_at_spacing(lr, config.data.spacing).with_axis_code(scan.axes)
    if model.card and model.acquisition and not _is_factor_set(config):
        side = np.clip(scan.spacing.min(), *model.card.domain.cubic_voxels)
        return grid_at_spacing(scan, [side] * 3)
    return None


def choose_model_geometry(
    lr: Volume, output_grid: Volume | None, model: Model, config: Config, thickness: float | None
) -> Geometry:
    """Work out the high-resolution grid on which a model predicts a scan, and the scan's blur.

    The grid covers the scan's own field of view. Its voxels are those of the output grid if the
    model can produce them. Otherwise the scan is enlarged by a whole factor.

    Args:
        lr: The input volume, with the through-plane axis last.
        output_grid: The grid that the result is wanted on, or None to enlarge by a factor.
        model: The model that makes the prediction.
        config: The settings, whose `data.factor` replaces the model's factor if it is set.
        thickness: The slice thickness in millimetres, which sets the kernel's through-plane width.
            With None, the width is the distance between slices.
    """
    if output_grid is None or not model.takes_any_geometry:
        factor = config.data.factor if _is_factor_set(config) else model.factor
        geometry = Geometry.of_lr(lr.voxels.shape, Degradation.by_factor(factor, model.kernel))
    else:
        geometry = _geometry_for_grid(output_grid.with_axis_code(lr.axes), lr, model.kernel)
    degradation = geometry.degradation
    spacing = tuple((lr.spacing / degradation.ratio).tolist())
    if thickness:
        degradation = degradation._replace(
            width=(*degradation.width[:2], max(1, thickness / spacing[2]))
        )
    return replace(geometry, degradation=degradation, spacing=spacing)


def _geometry_for_grid(output_grid: Volume, lr: Volume, kernel: Kernel) -> Geometry:
    """Return the geometry that extends the output grid's voxels over a scan's field of view.

    If the output grid is oblique to the scan, the geometry has cubic voxels along the scan's axes,
    and the result is resampled afterwards.
    """
    if not is_aligned(lr, output_grid):
        output_grid = grid_at_spacing(lr, [output_grid.spacing.min()] * 3)
    mapping = index_mapping(lr, output_grid)
    step, origin = mapping.diagonal()[:3], mapping[:3, 3]
    # Reach half a voxel past the scan's edge, because a scan whose number of slices was rounded
    # can end just short of the output grid.
    reach = np.maximum(1, step / 2) - GRID_TOLERANCE
    first = np.ceil((-reach - origin) / step)
    last = np.floor((np.subtract(lr.voxels.shape, 1) + reach - origin) / step)
    degradation = Degradation(
        tuple((1 / step).tolist()), tuple((1 / step).clip(min=1).tolist()), kernel
    )
    hr_shape = tuple((last - first + 1).clip(min=1).astype(int).tolist())
    return Geometry(
        degradation, lr.voxels.shape, hr_shape, tuple((-origin / step - first).tolist())
    )
