"""The table of image-quality metrics: each metric's name, direction, format and computation.

The built-in metrics are registered as a plugin's are. This table adds how each is displayed.
Evaluations and comparisons follow the table, and `plugin_metrics` builds the same kind of entry for
a plugin's metric.

The command line imports this module as it starts, so NumPy, SciPy and torch are imported only
when a metric is computed.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

from srdbm_dist.config.plugins.registry import BUILT_IN
from srdbm_dist.errors import UserError

if TYPE_CHECKING:
    import numpy as np
    import torch

# Takes a true (H, W) slice on [0, 1], each method's result for that slice, and the slice's boolean
# foreground mask. Returns a score for each result, or None where the metric is undefined.
SliceScorer = Callable[["np.ndarray", Sequence["np.ndarray"], "np.ndarray"], Sequence[float | None]]
ScorerFactory = Callable[["torch.device"], SliceScorer]


@dataclass(frozen=True, kw_only=True)
class Metric:
    """One image-quality metric: how it is computed on slices, ranked and displayed.

    Attributes:
        name: The key in CSV files, summary.json and MLflow, and the value of `--metric`.
        label: The name shown to readers, with any unit or scale, such as "PSNR (dB)".
        higher_is_better: Whether a higher score means a better image.
        make_scorer: Builds the function that scores slices, once per job, given the job's device.
            `slice_by_slice` makes such a factory from a function of two slices.
        scale: What scores are multiplied by for display. Stored scores are never scaled.
        digits: The decimal places displayed, after scaling.
        short_form: A `str.format` pattern for the unscaled score in a line of text, such as
            "{:.2f} dB". By default the label is followed by the displayed score.
        is_in_paper: Whether the SR-DBM paper reports the metric. Every stored evaluation has
            these metrics, whereas one from an earlier release may lack any other.
        is_compared: Whether the metric is plotted per patient, and ranked and tested in
            comparisons.
        is_logged: Whether the log lines that end an evaluation or a comparison show the metric.
        in_orthogonal_planes: Whether the two planes across the slices are scored with it too.
    """

    name: str
    label: str
    higher_is_better: bool
    make_scorer: ScorerFactory
    scale: float = 1
    digits: int = 4
    short_form: str | None = None
    is_in_paper: bool = False
    is_compared: bool = True
    is_logged: bool = False
    in_orthogonal_planes: bool = False

    @property
    def heading(self) -> str:
        """The metric's label for a table or an axis, with an arrow towards the better scores."""
        return f"{self.label} {'↑' if self.higher_is_better else '↓'}"

    def format_value(self, value: float | None) -> str:
        """Return a score scaled and rounded for a table cell, or a dash if there is no score."""
        return "–" if value is None else f"{self.scale * value:.{self.digits}f}"

    def format_short(self, value: float | None) -> str:
        """Return a score with its unit or metric name, such as "31.20 dB" or "SSIM 0.9100"."""
        if self.short_form is None or value is None:
            return f"{self.label} {self.format_value(value)}"
        return self.short_form.format(value)


def slice_by_slice(
    function: Callable[["np.ndarray", "np.ndarray"], float | None], *, in_mask: bool = False
) -> ScorerFactory:
    """Turn a function of a true and a restored slice into the `make_scorer` of a `Metric`.

    Args:
        function: Takes the true slice and one result, both on [0, 1]. Returns a score, or None
            if the metric is undefined for that slice.
        in_mask: Whether to give `function` only the foreground pixels, as 1D arrays. A slice
            without foreground then has no score.
    """

    def score(
        truth: "np.ndarray", results: Sequence["np.ndarray"], mask: "np.ndarray"
    ) -> Sequence[float | None]:
        if in_mask:
            if not mask.any():
                return [None] * len(results)
            truth, results = truth[mask], [result[mask] for result in results]
        scores = (function(truth, result) for result in results)
        return [None if score is None else float(score) for score in scores]  # JSON has no float32

    return lambda device: score


def scorer_of(function: Callable[..., Any]) -> SliceScorer:
    """Return a scorer that calls a registered metric with each result and the true slice.

    A metric that has a parameter named `mask` is also given the slice's foreground.
    """
    takes_mask = "mask" in inspect.signature(function).parameters

    def score(
        truth: "np.ndarray", results: Sequence["np.ndarray"], mask: "np.ndarray"
    ) -> Sequence[float | None]:
        options = {"mask": mask} if takes_mask else {}
        return [function(result, truth, **options) for result in results]

    return score


@BUILT_IN.register_metric("psnr", higher_is_better=True, label="PSNR (dB)")
def _psnr(prediction: "np.ndarray", target: "np.ndarray") -> float:
    """Compute one slice's peak signal-to-noise ratio, importing NumPy only when called."""
    from srdbm_dist.metrics.image_quality import psnr

    return psnr(target, prediction)


@BUILT_IN.register_metric("ssim", higher_is_better=True, label="SSIM")
def _ssim(prediction: "np.ndarray", target: "np.ndarray") -> float | None:
    """Return the SSIM of two slices, or None if they are narrower than SSIM's window."""
    from srdbm_dist.metrics.image_quality import SSIM_WINDOW, ssim

    return ssim(target, prediction) if min(target.shape) >= SSIM_WINDOW else None


@BUILT_IN.register_metric("gmsd", higher_is_better=False, label="GMSD")
def _gmsd(prediction: "np.ndarray", target: "np.ndarray") -> float:
    """Compute one slice's gradient magnitude similarity deviation, for which lower is better."""
    from srdbm_dist.metrics.image_quality import gmsd

    return gmsd(target, prediction)


@BUILT_IN.register_metric("lpips", higher_is_better=False, label="LPIPS")
def _lpips(prediction: "np.ndarray", target: "np.ndarray") -> float | None:
    """Compute one slice's LPIPS on the CPU. A job uses its own device, with the scorer below."""
    return _cpu_lpips_scorer()(target, [prediction], target > 0)[0]


def _make_lpips_scorer(device: "torch.device") -> SliceScorer:
    """Load the LPIPS network onto a device, and return a function that scores slices with it."""
    from srdbm_dist.metrics.lpips import Lpips

    network = Lpips().to(device)
    return lambda truth, results, mask: network.score_slices(truth, results)


@cache
def _cpu_lpips_scorer() -> SliceScorer:
    import torch

    return _make_lpips_scorer(torch.device("cpu"))


@BUILT_IN.register_metric("psnr_mask", higher_is_better=True, label="PSNR in mask (dB)")
def _psnr_in_mask(
    prediction: "np.ndarray", target: "np.ndarray", mask: "np.ndarray | None" = None
) -> float | None:
    """Return the PSNR of a slice's foreground, or None if the slice has no foreground."""
    return _psnr(prediction[mask], target[mask]) if mask is not None and mask.any() else None


def _built_in(
    name: str, *, scale: int = 1, make_scorer: ScorerFactory | None = None, **display: Any
) -> Metric:
    """Return the table's entry for a registered built-in metric, given how it is displayed."""
    registered = BUILT_IN.metrics[name]
    return Metric(
        name=name,
        label=registered.label if scale == 1 else f"{registered.label} ×{scale}",
        higher_is_better=registered.higher_is_better,
        make_scorer=make_scorer or (lambda device: scorer_of(registered.function)),
        scale=scale,
        **display,
    )


# The built-in metrics by name, in the order of the columns of every table.
METRICS = {
    metric.name: metric
    for metric in (
        _built_in(
            "psnr",
            digits=2,
            short_form="{:.2f} dB",
            is_in_paper=True,
            is_logged=True,
            in_orthogonal_planes=True,
        ),
        _built_in("ssim", is_in_paper=True, is_logged=True, in_orthogonal_planes=True),
        _built_in("gmsd", scale=100, digits=2, short_form="GMSD {:.2%}", is_in_paper=True),
        _built_in(
            "lpips",
            make_scorer=_make_lpips_scorer,
            scale=100,
            digits=2,
            short_form="LPIPS {:.2%}",
            is_in_paper=True,
        ),
        _built_in("psnr_mask", digits=2, short_form="{:.2f} dB in the mask", is_compared=False),
    )
}
METRIC_NAMES = METRICS.keys()  # a view, so it includes a metric that is added after import
PAPER_METRICS = tuple(name for name, metric in METRICS.items() if metric.is_in_paper)


def get_metric(metric: str) -> Metric:
    """Return the metric that a user named with `--metric`.

    Raises:
        UserError: If no metric has that name.
    """
    if metric not in METRICS:
        raise UserError(
            f"--metric {metric} is not understood. Choose from {', '.join(METRIC_NAMES)}."
        )
    return METRICS[metric]


def format_logged_scores(
    scores: Mapping[str, float | None], metrics: Mapping[str, Metric] = METRICS
) -> str:
    """Return the scores that a log line shows, such as "31.20 dB, SSIM 0.9100".

    Args:
        scores: Unscaled scores by metric name. Only metrics with `is_logged` are shown.
        metrics: The metrics by name, if some are from plugins.
    """
    logged = (name for name in scores if metrics[name].is_logged)
    return ", ".join(metrics[name].format_short(scores[name]) for name in logged)
