"""Super-resolving one scan file, from Python."""

from functools import partial
from pathlib import Path

from srdbm_dist.config.schema import Config
from srdbm_dist.inference.base import Model
from srdbm_dist.inference.output_grid import PredictionOptions, Spacing
from srdbm_dist.inference.output_paths import OutputPaths, check_output_paths
from srdbm_dist.inference.predictor import PredictionPlan, Predictor
from srdbm_dist.io.reader import read_scan

# srdbm 0.1 defined all of these here, so programs may import them from this module.
__all__ = ["OutputPaths", "PredictionPlan", "Predictor", "check_output_paths", "predict_scan"]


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
    format: str = "nifti",
    labels: str | Path | None = None,
    labels_out: str | Path | None = None,
    orthogonal: bool = False,
    trust_code: bool = False,
) -> Path:
    """Super-resolve one scan, and write the result as NIfTI, as DICOM or into a BIDS derivative.

    The result keeps the input's position in the world and its intensity scale. A NIfTI result is
    float32, and also keeps the axis order and spatial unit. An existing result is replaced.
    Warnings are logged if the scan is unsuitable, or unlike the model's training scans.

    Args:
        model: A loaded model, or anything that `load_model` accepts.
        scan: The low-resolution scan, as a file or a DICOM folder.
        out: The file to write, ending in `.nii.gz` or `.nii`. For DICOM it is the series' folder,
            and for BIDS the derivative's root folder.
        config: The settings. `input` says how to read the scan, `sample` how to run the model, and
            `data` can set the factor, spacing and slice plane.
        uncertainty: A second path like `out`, for the half-width of each voxel's 90% interval in
            the scan's intensity units.
        spacing: The output's voxel spacing in millimetres: one number, or three in the scan's own
            axis order.
        like: An image whose grid and axis order the result takes, in place of `spacing`.
        thickness: The slice thickness in millimetres, for an any-spacing model. By default it comes
            from DICOM or the JSON sidecar, or else is the slice spacing.
        adapt: The minutes to spend fine-tuning an any-spacing model on this scan first.
        picture: A PNG file to write, showing input and output in three planes.
        format: `nifti`; `dicom`, for a scan that is a DICOM series; or `bids`, for a scan that has
            a BIDS name.
        labels: A label map of the scan, to carry to the output grid.
        labels_out: The NIfTI file to write that label map to.
        orthogonal: Whether to resample a sheared scan's result onto axes at right angles.
        trust_code: Whether to run the Python files of a model that was trained with a plugin.

    Returns:
        The path of the result, which is `out` unless the format is BIDS.

    Raises:
        UserError: If the scan, the model, an output path or an option is unusable, or the model
            does not support `uncertainty` or `adapt`.
        OutOfMemory: If not even the smallest tile or batch fits in memory.
        NotFinite: If the network's output holds NaN or infinity.

    Example:
        >>> result = predict_scan("builtin", "flair.nii.gz", "flair_1mm.nii.gz", spacing=1)
    """
    config, source = config or Config(), Path(scan)
    options = PredictionOptions.parse(
        config,
        spacing,
        like,
        thickness,
        adapt,
        file_format=format,
        labels=labels,
        labels_out=labels_out,
        orthogonal=orthogonal,
    )
    targets = OutputPaths(
        Path(out),
        None if uncertainty is None else Path(uncertainty),
        None if picture is None else Path(picture),
    )
    if options.writer.names_results:
        name_result = partial(options.writer.result_path, stem=Path(), source=source)
        interval = targets.interval and name_result(targets.interval, is_interval=True)
        targets = OutputPaths(name_result(Path(out), is_interval=False), interval, targets.picture)
    check_output_paths([targets], [source], options)
    lr_scan = read_scan(source, config.input)
    predictor = Predictor.build(
        model, config, options, has_intervals=uncertainty is not None, trust_code=trust_code
    )
    predictor.write(predictor.plan(source, lr_scan, targets, predictor.stamp(source, lr_scan)))
    return targets.image
