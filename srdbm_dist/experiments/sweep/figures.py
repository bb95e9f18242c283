"""The plots in a sweep's report: scores by configuration, each key's effect, and learning curves.

A configuration (one combination of the grid's values) has the same colour in every plot.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from srdbm_dist.experiments.sweep.results import TrialGroup
from srdbm_dist.metrics.definitions import METRICS, Metric
from srdbm_dist.reports.plot_style import readable_y_scale, without_axis_offsets
from srdbm_dist.tracking.run_folder import RunFolder

MAX_PLOTTED_GROUPS = 30
CURVE_POINTS = 100  # a loss curve is averaged down to at most this many points
_COLOURS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222")
_GREY = "#b9c0c9"
_MARKERS = "os^DvP*Xph"
_WIDTH_INCHES = 11


def _colour(place: int) -> str:
    """Return the colour for a position in the ranking, which is grey for all but the best few."""
    return _COLOURS[place] if place < len(_COLOURS) else _GREY


def _style_axes(axes: Axes) -> None:
    """Give a plot a light grid, and hide its top and right borders."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#ececec", linewidth=0.6)
    axes.set_axisbelow(True)


def _format_label(text: str) -> str:
    """Shorten a long label, and escape dollar signs, which would start a Matplotlib formula."""
    return (text if len(text) <= 48 else "…" + text[-47:]).replace("$", r"\$")


def draw_score_spread(
    settings: Sequence[TrialGroup],
    keys: Sequence[str],
    metric: str,
    metrics: Mapping[str, Metric] = METRICS,
) -> Figure:
    """Plot every trial's score in one row per configuration, to show the spread over seeds.

    A marker's shape shows the trial's fold, and a bar marks the configuration's mean.

    Args:
        settings: The trials grouped by grid values, best first. At most `MAX_PLOTTED_GROUPS` groups
            are plotted.
        keys: The names of the varied keys, for the title.
        metric: The name of the metric to plot.
        metrics: The metrics by name, if some are from plugins.
    """
    settings, column = settings[:MAX_PLOTTED_GROUPS], metrics[metric]
    figure = Figure(figsize=(_WIDTH_INCHES, 1.1 + 0.32 * len(settings)), layout="constrained")
    axes, markers = figure.subplots(), {}
    for place, setting in enumerate(settings):
        for result in (result for result in setting.results if metric in result.scores):
            marker = markers[result.trial.fold] = _MARKERS[(result.trial.fold or 0) % len(_MARKERS)]
            score = column.scale * result.scores[metric]
            axes.plot(score, place, marker, color=_colour(place), alpha=0.7)
        if (mean := setting.mean(metric)) is not None:
            axes.plot(column.scale * mean, place, "|", color="black", markersize=16)
    axes.set_yticks(range(len(settings)), [_format_label(setting.label) for setting in settings])
    axes.set(xlabel=_format_label(column.heading), ylim=(len(settings) - 0.5, -0.5))
    axes.set_title(", ".join(keys), loc="left", fontsize=9)
    if folds := sorted(fold for fold in markers if fold is not None)[: len(_MARKERS)]:
        handles = [Line2D([], [], marker=markers[f], linestyle="", color="grey") for f in folds]
        labels = [f"fold {fold}" for fold in folds]
        figure.legend(handles, labels, loc="outside upper right", ncols=len(folds), frameon=False)
    _style_axes(axes)
    return without_axis_offsets(figure)


def draw_key_effects(
    effects: Mapping[str, Mapping[str, float]], metric: str, metrics: Mapping[str, Metric] = METRICS
) -> Figure:
    """Plot the mean score against the value of each key that a sweep varies, in one panel per key.

    Args:
        effects: For each varied key, the mean score by the key's value as text.
        metric: The name of the metric that the scores measure.
        metrics: The metrics by name, if some are from plugins.
    """
    column = metrics[metric]
    figure = Figure(figsize=(min(_WIDTH_INCHES, 1.5 + 3.5 * len(effects)), 3), layout="constrained")
    panels = figure.subplots(1, len(effects), sharey=True, squeeze=False)[0]
    for axes, (key, means) in zip(panels, effects.items(), strict=True):
        axes.plot([column.scale * mean for mean in means.values()], "o-", color="#2166ac")
        is_crowded = sum(map(len, means)) > 30
        slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if is_crowded else {}
        axes.set_xticks(range(len(means)), list(map(_format_label, means)), minor=False, **slant)
        axes.set(xlabel=key, xlim=(-0.5, len(means) - 0.5))
        _style_axes(axes)
    panels[0].set_ylabel(_format_label(column.heading))
    return without_axis_offsets(figure)


def draw_training_curves(out: Path, settings: Sequence[TrialGroup]) -> Figure | None:
    """Plot the training loss and validation PSNR of a sweep's trials against the training step.

    Unfinished trials are included, because a curve often shows why a trial failed.

    Args:
        out: The sweep's folder.
        settings: The trials grouped by grid values, best first.

    Returns:
        The figure, or None if no trial has logged a loss.
    """
    figure = Figure(figsize=(_WIDTH_INCHES, 3.8), layout="constrained")
    (loss, validation), lines = figure.subplots(1, 2, sharex=True), {}
    for place, setting in enumerate(settings[:MAX_PLOTTED_GROUPS]):
        colour, layer = _colour(place), MAX_PLOTTED_GROUPS + 2 - place
        for run in (
            RunFolder(out / result.trial.run) for result in setting.results if result.trial.run
        ):
            rows = run.read_metrics()[0]
            losses = [(row["step"], row["loss"]) for row in rows if row.get("loss") is not None]
            if losses:
                parts = np.array_split(np.array(losses), min(len(losses), CURVE_POINTS))
                steps, means = np.array([part.mean(axis=0) for part in parts]).T
                (line,) = loss.plot(steps, means, color=colour, linewidth=0.9, zorder=layer)
                lines[_format_label(setting.label) if colour != _GREY else "the others"] = line
            if scores := [(row["step"], row["val_psnr"]) for row in rows if "val_psnr" in row]:
                steps, means = np.array(scores).T
                validation.plot(steps, means, ".-", color=colour, linewidth=0.9, zorder=layer)
    if not lines:
        return None
    loss.set(xlabel="Step", ylabel="Training loss", yscale=readable_y_scale(loss))
    validation.set(xlabel="Step", ylabel="PSNR of a few validation slices (dB)")
    figure.legend(lines.values(), lines.keys(), loc="outside right upper", frameon=False)
    for axes in (loss, validation):
        _style_axes(axes)
    return without_axis_offsets(figure)
