"""Each metric's distribution over patients.

Error against perceived quality, for each method and number of sampling steps.
"""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from srdbm_dist.evaluation.comparison.results import Entrant
from srdbm_dist.metrics.definitions import COLUMNS, Metric
from srdbm_dist.models.card import Sampling

PAGE_INCHES = 7.2
_REFERENCE, _OTHER, _INK = "#d55e00", "#56b4e9", "#222222"


def box_plots(entrants: Sequence[Entrant], metrics: Sequence[Metric]) -> Figure:
    """Methods run down the side, so that names of any length stay level."""
    panel_rows = math.ceil(len(metrics) / 2)
    height = (1.2 + 0.4 * len(entrants)) * panel_rows / 2
    figure = Figure(figsize=(PAGE_INCHES, height), layout="constrained")
    rows = np.arange(len(entrants))
    offsets = np.linspace(-0.16, 0.16, len(entrants[0].subjects) + 2)[1:-1]
    line = {"color": _INK, "linewidth": 0.7}
    panels = list(figure.subplots(panel_rows, 2, sharey=True).flat)
    if len(panels) > len(metrics):
        panels.pop().remove()
    for axes, metric in zip(panels, metrics, strict=True):
        values = [metric.scale * entrant.scores[metric.name] for entrant in entrants]
        drawn = axes.boxplot(
            values,
            positions=rows,
            orientation="horizontal",
            widths=0.62,
            patch_artist=True,
            showfliers=False,
            boxprops={"edgecolor": _INK, "linewidth": 0.7},
            whiskerprops=line,
            capprops=line,
            medianprops=line | {"linewidth": 1.2},
        )
        for row, box, scores in zip(rows, drawn["boxes"], values, strict=True):
            box.set_facecolor((_OTHER if row else _REFERENCE, 0.55))
            axes.plot(scores, row + offsets, "o", color=_INK, markersize=1.6, markeredgewidth=0)
        axes.axvline(np.median(values[0]), color=_REFERENCE, linestyle="--", linewidth=0.9)
        axes.set_xlabel(metric.heading)
        axes.locator_params(axis="x", nbins=6)
        axes.grid(axis="x", color="#e6e6e6", linewidth=0.5)
        axes.set_axisbelow(True)
        axes.tick_params(axis="y", length=0)
        axes.spines[["top", "right"]].set_visible(False)
    axes.set_yticks(rows, [entrant.label for entrant in entrants])
    axes.set_ylim(len(entrants) - 0.4, -0.6)
    return figure


_COLOURS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222")
_MARKERS = "os^Dv"


def trade_off(entrants: Sequence[Entrant]) -> Figure:
    series = _by_model(entrants)
    figure = Figure(figsize=(PAGE_INCHES, max(3.6, 0.2 * len(series))), layout="constrained")
    axes, lines = figure.subplots(), []
    for number, own in enumerate(series):
        x, y = ([COLUMNS[m].scale * each.spread(m)[0] for each in own] for m in ("lpips", "psnr"))
        colour, marker = _COLOURS[number % len(_COLOURS)], _MARKERS[number % len(_MARKERS)]
        lines += axes.plot(x, y, color=colour, marker=marker, markersize=5, linewidth=0.9)
        for entrant, *place in zip(own, x, y, strict=True):
            if len(own) > 1 or _steps(entrant) > 1:
                axes.annotate(
                    str(_steps(entrant)), (place[0], place[1]), (4, 4), textcoords="offset points"
                )
    axes.set(xlabel=COLUMNS["lpips"].heading, ylabel=COLUMNS["psnr"].heading)
    axes.margins(0.08)
    axes.grid(color="#e6e6e6", linewidth=0.5)
    axes.spines[["top", "right"]].set_visible(False)
    labels = ["\n".join(entrant.label for entrant in own) for own in series]
    figure.legend(lines, labels, loc="outside right upper", frameon=False)
    return figure


def _steps(entrant: Entrant) -> int:
    return entrant.cost["steps"] or 1


def _by_model(entrants: Sequence[Entrant]) -> list[list[Entrant]]:
    """Evaluations that differ in nothing but their sampling steps go together, in that order."""
    series: dict[str, list[Entrant]] = {}
    for entrant in entrants:
        weights = entrant.setting("model") or entrant.label
        others = [entrant.setting(f"sample.{k}") for k in Sampling.model_fields if k != "steps"]
        series.setdefault(repr([weights, *others]), []).append(entrant)
    return [sorted(own, key=_steps) for own in series.values()]
