"""The plots of a comparison: box plots of each metric over patients, and PSNR against LPIPS."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from srdbm_dist.evaluation.comparison.results import EvaluationResult
from srdbm_dist.metrics.definitions import METRICS, Metric
from srdbm_dist.models.card import SamplingSettings
from srdbm_dist.reports.plot_style import without_axis_offsets

PAGE_INCHES = 7.2  # the width of a full-page figure
_REFERENCE_COLOUR, _OTHER_COLOUR, _LINE_COLOUR = "#d55e00", "#56b4e9", "#222222"
_SERIES_COLOURS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222")
_SERIES_MARKERS = "os^Dv"


def draw_box_plots(evaluations: Sequence[EvaluationResult], metrics: Sequence[Metric]) -> Figure:
    """Draw box plots of the patients' scores, with one panel per metric and one box per method.

    Methods run down the side, so that labels of any length stay horizontal. The first evaluation is
    the reference: it has its own colour, and a dashed line marks its median.
    """
    panel_rows = math.ceil(len(metrics) / 2)
    height = (1.2 + 0.4 * len(evaluations)) * panel_rows / 2
    figure = Figure(figsize=(PAGE_INCHES, height), layout="constrained")
    rows = np.arange(len(evaluations))
    line = {"color": _LINE_COLOUR, "linewidth": 0.7}
    panels = list(figure.subplots(panel_rows, 2, sharey=True).flat)
    if len(panels) > len(metrics):
        panels.pop().remove()
    for axes, metric in zip(panels, metrics, strict=True):
        scored = [row for row, each in enumerate(evaluations) if metric.name in each.scores]
        values = [metric.scale * evaluations[row].scores[metric.name] for row in scored]
        offsets = np.linspace(-0.16, 0.16, len(values[0]) + 2)[1:-1]
        artists = axes.boxplot(
            values,
            positions=scored,
            orientation="horizontal",
            widths=0.62,
            patch_artist=True,
            showfliers=False,
            boxprops={"edgecolor": _LINE_COLOUR, "linewidth": 0.7},
            whiskerprops=line,
            capprops=line,
            medianprops=line | {"linewidth": 1.2},
        )
        for row, box, scores in zip(scored, artists["boxes"], values, strict=True):
            box.set_facecolor((_OTHER_COLOUR if row else _REFERENCE_COLOUR, 0.55))
            axes.plot(
                scores, row + offsets, "o", color=_LINE_COLOUR, markersize=1.6, markeredgewidth=0
            )
        if scored[0] == 0:
            axes.axvline(
                np.median(values[0]), color=_REFERENCE_COLOUR, linestyle="--", linewidth=0.9
            )
        axes.set_xlabel(metric.heading)
        axes.locator_params(axis="x", nbins=6)
        axes.grid(axis="x", color="#e6e6e6", linewidth=0.5)
        axes.set_axisbelow(True)
        axes.tick_params(axis="y", length=0)
        axes.spines[["top", "right"]].set_visible(False)
    axes.set_yticks(rows, [evaluation.label for evaluation in evaluations])
    axes.set_ylim(len(evaluations) - 0.4, -0.6)
    return without_axis_offsets(figure)


def draw_trade_off(evaluations: Sequence[EvaluationResult]) -> Figure:
    """Plot each method's mean PSNR against its mean LPIPS: the perception-distortion trade-off.

    A line joins the evaluations of one model at different numbers of sampling steps.
    """
    series = _group_by_model(evaluations)
    figure = Figure(figsize=(PAGE_INCHES, max(3.6, 0.2 * len(series))), layout="constrained")
    axes, lines = figure.subplots(), []
    for number, members in enumerate(series):
        x, y = (
            [METRICS[name].scale * member.mean_and_std(name)[0] for member in members]
            for name in ("lpips", "psnr")
        )
        colour = _SERIES_COLOURS[number % len(_SERIES_COLOURS)]
        marker = _SERIES_MARKERS[number % len(_SERIES_MARKERS)]
        lines += axes.plot(x, y, color=colour, marker=marker, markersize=5, linewidth=0.9)
        for evaluation, *point in zip(members, x, y, strict=True):
            if len(members) > 1 or _sampling_steps(evaluation) > 1:
                axes.annotate(
                    str(_sampling_steps(evaluation)),
                    (point[0], point[1]),
                    (4, 4),
                    textcoords="offset points",
                )
    axes.set(xlabel=METRICS["lpips"].heading, ylabel=METRICS["psnr"].heading)
    axes.margins(0.08)
    axes.grid(color="#e6e6e6", linewidth=0.5)
    axes.spines[["top", "right"]].set_visible(False)
    labels = ["\n".join(evaluation.label for evaluation in members) for members in series]
    figure.legend(lines, labels, loc="outside right upper", frameon=False)
    return without_axis_offsets(figure)


def _sampling_steps(evaluation: EvaluationResult) -> int:
    """Return an evaluation's number of sampling steps, which is 1 if its method has none."""
    return evaluation.cost["steps"] or 1


def _group_by_model(evaluations: Sequence[EvaluationResult]) -> list[list[EvaluationResult]]:
    """Group evaluations that differ only in their sampling steps, and sort each group by steps."""
    series: dict[str, list[EvaluationResult]] = {}
    for evaluation in evaluations:
        weights = evaluation.setting("model") or evaluation.label
        sampling = [
            evaluation.setting(f"sample.{key}")
            for key in SamplingSettings.model_fields
            if key != "steps"
        ]
        # Another tool's files have no steps, even if they were scored twice with other options.
        key = [evaluation.label] if evaluation.files else [weights, *sampling]
        series.setdefault(repr(key), []).append(evaluation)
    return [sorted(members, key=_sampling_steps) for members in series.values()]
