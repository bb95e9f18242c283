"""Super-resolving many scans with one loaded model, and skipping results that are finished.

A scan that cannot be used does not stop the others, and no scan's result overwrites the result of a
different scan.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from srdbm_dist.config.schema import Config
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.inference.base import Model
from srdbm_dist.inference.output_grid import PredictionOptions, Spacing
from srdbm_dist.inference.output_paths import PredictionItem, plan_items
from srdbm_dist.inference.predictor import PredictionPlan, Predictor
from srdbm_dist.inference.provenance import ProvenanceStamp, read_stamps, refuse_foreign_outputs
from srdbm_dist.io.reader import read_scan
from srdbm_dist.io.scan import ScanError
from srdbm_dist.utils.console import log, show_progress, warn


def predict_scans(
    model: str | Path | Model,
    scans: Sequence[str | Path],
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
    orthogonal: bool = False,
    trust_code: bool = False,
) -> list[Path]:
    """Super-resolve many scans with one model, and write the results into a folder.

    By default, each result is a `.nii.gz` file named after its scan, and the layout of a folder of
    scans is mirrored. Finished results are skipped, so a repeated call does only what is missing or
    has changed. A scan that cannot be used does not stop the others.

    Args:
        model: A loaded model, or anything that `load_model` accepts.
        scans: Scan files, DICOM folders, or folders of scans such as BIDS trees.
        out: The folder for the results.
        config: The settings. `input` selects and reads the scans, `sample` says how to run the
            model, and `data` can set the factor, spacing and slice plane.
        uncertainty: A folder for the half-width of each voxel's 90% interval, in the scans'
            intensity units.
        spacing: The output's voxel spacing in millimetres: one number, or three in each scan's own
            axis order.
        like: An image whose grid and axis order every result takes, in place of `spacing`.
        thickness: The slice thickness in millimetres, for an any-spacing model. By default it comes
            from DICOM or the JSON sidecar, or else is the slice spacing.
        adapt: The minutes to spend fine-tuning an any-spacing model on each scan first.
        picture: A folder for PNG pictures of each input and output in three planes.
        format: `nifti`; `dicom`, for a folder of DICOM files for each DICOM scan; or `bids`, which
            makes `out` a BIDS derivative.
        orthogonal: Whether to resample a sheared scan's result onto axes at right angles.
        trust_code: Whether to run the Python files of a model that was trained with a plugin.

    Returns:
        The paths of the results, including those that were already finished.

    Raises:
        UserError: If an argument or the model is unusable. Also raised after all other scans are
            written, naming every scan that failed, unless `input.skip_bad` is true and at least one
            scan has a result. Also raised if another command writes different results to the same
            paths meanwhile.
        OutOfMemory: If not even the smallest tile or batch fits in memory.
        NotFinite: If the network's output holds NaN or infinity.

    Example:
        >>> results = predict_scans("builtin", ["bids"], "high", spacing=1)
    """
    config = config or Config()
    options = PredictionOptions.parse(
        config, spacing, like, thickness, adapt, file_format=format, orthogonal=orthogonal
    )
    items = plan_items(scans, (out, uncertainty, picture), config.input, options)
    predictor = Predictor.build(
        model, config, options, has_intervals=uncertainty is not None, trust_code=trust_code
    )
    return predict_items(predictor, items)


def predict_items(predictor: Predictor, items: Sequence[PredictionItem]) -> list[Path]:
    """Predict and write every scan in a list whose result is not already finished.

    Args:
        predictor: The loaded model with its settings.
        items: The scans with their output paths.

    Returns:
        The paths of the results, including those that were already finished.

    Raises:
        UserError: After all scans were tried, if any failed. With `input.skip_bad`, failures are
            only warnings, provided that at least one scan has a result. Also raised if another
            command writes different results to the same paths meanwhile.
    """
    finished, errors = _process_items(predictor, items, "Predicting", predictor.write)
    for item, stamp in finished.items():
        refuse_foreign_outputs(stamp, item.targets, predictor.options.writer)
    if errors and not (finished and predictor.config.input.skip_bad):
        raise UserError(
            f"Wrote {len(finished)} of {len(items)} scans. These failed:{bullets(errors)}"
        )
    warn(f"{error} It is left out." for error in errors)
    return [item.targets.image for item in finished]


def check_items(predictor: Predictor, items: Sequence[PredictionItem]) -> list[PredictionItem]:
    """Read and check every scan of a batch without running the model, and return the usable scans.

    This check runs before jobs are queued. The errors and warnings would otherwise appear later, in
    a job's log that nobody is watching.

    Args:
        predictor: The loaded model with its settings.
        items: The scans with their output paths.

    Returns:
        The items that can be predicted, or are already finished.

    Raises:
        UserError: If any scan cannot be used. With `input.skip_bad`, such scans only get warnings,
            provided that at least one scan is usable.
    """
    usable, errors = _process_items(predictor, items, "Checking", lambda _: None)
    if errors and not (usable and predictor.config.input.skip_bad):
        hint = "\nTo predict the others, add input.skip_bad=true." if usable else ""
        raise UserError(
            f"{len(errors)} of {len(items)} scans cannot be used:{bullets(errors)}{hint}"
        )
    warn(f"{error} It is left out." for error in errors)
    return list(usable)


def _process_items(
    predictor: Predictor,
    items: Sequence[PredictionItem],
    title: str,
    action: Callable[[PredictionPlan], None],
) -> tuple[dict[PredictionItem, ProvenanceStamp], list[str]]:
    """Plan each unfinished scan and apply an action to the plan, collecting errors per scan.

    Args:
        predictor: The loaded model with its settings.
        items: The scans with their output paths.
        title: The label of the progress bar.
        action: The function to call with each plan.

    Returns:
        The stamp of each item that succeeded or was already finished, and the errors of the rest.
    """
    succeeded, errors = {}, []
    with show_progress(title, visible=len(items) > 1) as show:
        for done, item in enumerate(items, 1):
            try:
                stamp, plan = _plan_unless_finished(predictor, item)
                if plan:
                    action(plan)
                succeeded[item] = stamp
                del plan  # frees the scan before the next one is read
            except ScanError as error:
                errors.append(str(error))
            show(done / len(items), f"{done} of {len(items)} scans")
    return succeeded, errors


def _plan_unless_finished(
    predictor: Predictor, item: PredictionItem
) -> tuple[ProvenanceStamp, PredictionPlan | None]:
    """Read a scan and plan its prediction, unless all its outputs are up to date and undamaged.

    Returns:
        The stamp of the scan's result, and the plan, which is None if there is nothing to do.

    Raises:
        ScanError: If the scan cannot be used, or an output path holds a different scan's result.
    """
    if item.series:
        choice = predictor.config.input.model_copy(update={"series": item.series})
        predictor = replace(predictor, config=predictor.config.model_copy(update={"input": choice}))
    scan, targets = read_scan(item.source, predictor.config.input), item.targets
    stamp = predictor.stamp(item.source, scan)
    writer = predictor.options.writer
    existing = read_stamps(targets, writer)
    is_up_to_date = all(
        wanted.is_same_result(existing[path]) for path, wanted in stamp.by_path(targets).items()
    )
    # No stamp covers a label map, so a request for one is always carried out.
    if is_up_to_date and not predictor.options.labels:
        damaged = [path for path in targets.volumes if not writer.is_intact(path)]
        if not damaged:
            log.info("%s is finished.", targets.image)
            return stamp, None
        warn(f"{path} is incomplete or damaged, and will be made again." for path in damaged)
    for path in targets.volumes:
        if existing[path] and not stamp.is_of_same_scan(existing[path]):
            cure = "Choose another --out, or give both scans in one command."
            raise ScanError(item.source, f"{path} is another scan's result, and was kept", cure)
    plan = predictor.plan(item.source, scan, targets, stamp)
    return stamp, replace(plan, replaces=[*existing.values()])  # only what was checked above
