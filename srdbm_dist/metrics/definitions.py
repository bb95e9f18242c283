"""The table of image-quality metrics: each metric's name, direction, format and computation.

Evaluations and comparisons follow this table, so adding a metric takes one entry:

    Metric(name="mae", label="MAE", higher_is_better=False, make_scorer=slice_by_slice(mae))

The command line imports this module as it starts, so NumPy, SciPy and torch are imported only
when a metric is computed.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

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


def _psnr(truth: "np.ndarray", result: "np.ndarray") -> float:
    """Compute one slice's peak signal-to-noise ratio, importing NumPy only when called."""
    from srdbm_dist.metrics.image_quality import psnr

    return psnr(truth, result)


def _ssim(truth: "np.ndarray", result: "np.ndarray") -> float | None:
    """Return the SSIM of two slices, or None if they are narrower than SSIM's window."""
    from srdbm_dist.metrics.image_quality import SSIM_WINDOW, ssim

    return ssim(truth, result) if min(truth.shape) >= SSIM_WINDOW else None


def _gmsd(truth: "np.ndarray", result: "np.ndarray") -> float:
    """Compute one slice's gradient magnitude similarity deviation, for which lower is better."""
    from srdbm_dist.metrics.image_quality import gmsd

    return gmsd(truth, result)


def _make_lpips_scorer(device: "torch.device") -> SliceScorer:
    """Load the LPIPS network onto a device, and return a function that scores slices with it."""
    from srdbm_dist.metrics.lpips import Lpips

    network = Lpips().to(device)
    return lambda truth, results, mask: network.score_slices(truth, results)


# The metrics by name, in the order of the columns of every table.
METRICS = {
    metric.name: metric
    for metric in (
        Metric(
            name="psnr",
            label="PSNR (dB)",
            higher_is_better=True,
            make_scorer=slice_by_slice(_psnr),
            digits=2,
            short_form="{:.2f} dB",
            is_in_paper=True,
            is_logged=True,
            in_orthogonal_planes=True,
        ),
        Metric(
            name="ssim",
            label="SSIM",
            higher_is_better=True,
            make_scorer=slice_by_slice(_ssim),
            is_in_paper=True,
            is_logged=True,
            in_orthogonal_planes=True,
        ),
        Metric(
            name="gmsd",
            label="GMSD ×100",
            higher_is_better=False,
            make_scorer=slice_by_slice(_gmsd),
            scale=100,
            digits=2,
            short_form="GMSD {:.2%}",
            is_in_paper=True,
        ),
        Metric(
            name="lpips",
            label="LPIPS ×100",
            higher_is_better=False,
            make_scorer=_make_lpips_scorer,
            scale=100,
            digits=2,
            short_form="LPIPS {:.2%}",
            is_in_paper=True,
        ),
        Metric(
            name="psnr_mask",
            label="PSNR in mask (dB)",
            higher_is_better=True,
            make_scorer=slice_by_slice(_psnr, in_mask=True),
            digits=2,
            short_form="{:.2f} dB in the mask",
            is_compared=False,
        ),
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


def format_logged_scores(scores: Mapping[str, float | None]) -> str:
    """Return the scores that a log line shows, such as "31.20 dB, SSIM 0.9100".

    Args:
        scores: Unscaled scores by metric name. Only metrics with `is_logged` are shown.
    """
    logged = (name for name in scores if METRICS[name].is_logged)
    return ", ".join(METRICS[name].format_short(scores[name]) for name in logged)
