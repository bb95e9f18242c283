"""The public `evaluate_model`, which scores a model and writes its report, all in one process."""

from pathlib import Path

from srdbm_dist.config.schema import Config
from srdbm_dist.evaluation.aggregation import aggregate_results
from srdbm_dist.evaluation.request import EvaluationRequest
from srdbm_dist.evaluation.scoring import score_task_scans
from srdbm_dist.evaluation.slice_ceiling import locate_model_or_ceiling
from srdbm_dist.jobs.workflow import lock_output_folder
from srdbm_dist.models.card import read_method_spec
from srdbm_dist.utils.console import warn


def evaluate_model(
    model: str | Path,
    store: str | Path,
    out: str | Path,
    config: Config | None = None,
    *,
    trust_code: bool = False,
) -> Path:
    """Score a model's image quality on a prepared data set, and write tables and an HTML report.

    The LR scans of one split are restored and compared with their HR scans, slice by slice, by PSNR
    (dB), SSIM, GMSD and LPIPS. Bicubic and tricubic interpolation are scored too, as baselines.
    Calling this again continues an unfinished evaluation, and leaves a finished one as it is.

    Args:
        model: `"builtin"`, a run (a training folder) or model folder, a checkpoint such as
            `"RUN@best"`, `"models:/NAME/3"`, `"models:/NAME@ALIAS"`, `"bicubic"`, `"tricubic"` or
            `"one-slice-ceiling"`.
        store: The prepared data set, a folder written by `prepare_store`.
        out: The folder for the results. One folder holds one evaluation.
        config: The settings, or None for the defaults. `eval` chooses the split, slices and extra
            tests, `sample` says how to run a trained model, and `tracking` whether to log to
            MLflow. `eval.extra_metrics` adds metrics from `plugins`, or from the model's plugins.
        trust_code: Whether to run the Python files that the model carries. They are needed if its
            network or method is from a plugin, or if only its own plugins have an extra metric.

    Returns:
        The folder `out`, which holds summary.json, slices.csv, patients.csv and report.html, among
        other files.

    Raises:
        UserError: If the model, the store or the LPIPS weights cannot be read, the split has no
            scans, the model does not fit the store's factor, `out` holds other results, another
            command is writing to it, the model needs `trust_code`, or an extra metric is unknown
            or fails.
        SrdbmError: If the model's output is not finite, or the per-scan results in `out` are
            inconsistent.

    Example:
        >>> config = load_config("fast", ["eval.split=val"])
        >>> folder = evaluate_model("study/run", "study/store", "study/eval-val", config)
    """
    with locate_model_or_ceiling(model) as (source, label):
        request = EvaluationRequest(
            source, label, Path(store), Path(out), config or Config(), trust_code=trust_code
        ).with_model_plugins()
        request.try_extra_metrics()
        request.check(request.settings())
        warn(request.warnings(read_method_spec(source), request.open_store()))
        if not request.check_if_complete():
            with lock_output_folder(request.out):
                if not request.check_if_complete():  # another command may have held the lock
                    score_task_scans(request, 0, 1)
                    aggregate_results(request)
    return request.out
