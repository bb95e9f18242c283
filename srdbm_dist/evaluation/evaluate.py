"""The public `evaluate_model`, which scores a model and writes its report, all in one process."""

from pathlib import Path

from srdbm_dist.config.schema import Config
from srdbm_dist.evaluation.aggregation import aggregate_results
from srdbm_dist.evaluation.request import EvaluationRequest
from srdbm_dist.evaluation.result_files import request_for_files
from srdbm_dist.evaluation.scoring import score_task_scans
from srdbm_dist.evaluation.slice_ceiling import locate_model_or_ceiling
from srdbm_dist.jobs.workflow import lock_output_folder
from srdbm_dist.utils.console import warn


def evaluate_model(
    model: str | Path,
    store: str | Path,
    out: str | Path,
    config: Config | None = None,
    *,
    trust_code: bool = False,
    label: str | None = None,
    fit_intensity: bool = False,
) -> Path:
    """Score a model's image quality on a prepared data set, and write tables and an HTML report.

    The LR scans of one split are restored and compared with their HR scans, slice by slice, by PSNR
    (dB), SSIM, GMSD and LPIPS. Bicubic and tricubic interpolation are scored too, as baselines.
    Calling this again continues an unfinished evaluation, and leaves a finished one as it is.

    Args:
        model: `"builtin"`, a run (a training folder) or model folder, a checkpoint such as
            `"RUN@best"`, `"models:/NAME/3"`, `"models:/NAME@ALIAS"`, `"bicubic"`, `"tricubic"` or
            `"one-slice-ceiling"`. `"files:DIR"` scores another tool's results, which are named as
            `export_inputs` names its files, and are placed by their world coordinates.
        store: The prepared data set, a folder written by `prepare_store`.
        out: The folder for the results. One folder holds one evaluation.
        config: The settings, or None for the defaults. `eval` chooses the split, slices and extra
            tests, `sample` says how to run a trained model, and `tracking` whether to log to
            MLflow. `eval.extra_metrics` adds metrics from `plugins`, or from the model's plugins.
        trust_code: Whether to run the Python files that the model carries. They are needed if its
            network or method is from a plugin, or if only its own plugins have an extra metric.
        label: For `"files:DIR"`, the tool's name in the report. By default, the folder's name.
        fit_intensity: For `"files:DIR"`, whether to fit a gain and an offset for each result, so
            that it matches its LR input. Use this for a tool that normalises intensities.

    Returns:
        The folder `out`, which holds summary.json, slices.csv, patients.csv and report.html, among
        other files.

    Raises:
        UserError: If the model, the store or the LPIPS weights cannot be read, the split has no
            scans, the model does not fit the store's factor, `out` holds other results, another
            command is writing to it, the model needs `trust_code`, or an extra metric is unknown
            or fails. For `"files:DIR"`, also if a result is missing, unreadable or has changed
            since `out` was started, or if `eval.lesions` is set.
        SrdbmError: If the model's output is not finite, or the per-scan results in `out` are
            inconsistent.

    Example:
        >>> config = load_config("fast", ["eval.split=val"])
        >>> folder = evaluate_model("study/run", "study/store", "study/eval-val", config)
    """
    store, out, config = Path(store), Path(out), config or Config()
    files = request_for_files(model, store, out, config, label=label, fit_intensity=fit_intensity)
    if files:
        _run_evaluation(files)
    else:
        with locate_model_or_ceiling(model) as (source, name):
            request = EvaluationRequest(source, name, store, out, config, trust_code=trust_code)
            _run_evaluation(request.with_model_plugins())
    return out


def _run_evaluation(request: EvaluationRequest) -> None:
    """Check an evaluation, and then score and gather it unless it is complete."""
    request.try_extra_metrics()
    request.check(request.settings())
    warn(request.warnings(request.method_spec(), request.open_store()))
    if not request.check_if_complete():
        with lock_output_folder(request.out):
            if not request.check_if_complete():  # another command may have held the lock
                score_task_scans(request, 0, 1)
                aggregate_results(request)
