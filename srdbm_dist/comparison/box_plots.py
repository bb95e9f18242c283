"""Each metric's distribution over patients."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from srdbm_dist.comparison.entrants import Entrant
from srdbm_dist.evaluation.tables import COLUMNS, PAPER_METRICS

PAGE_INCHES = 7.2
_REFERENCE, _OTHER, _INK = "#d55e00", "#56b4e9", "#222222"


def box_plots(entrants: Sequence[Entrant]) -> Figure:
    """Methods run down the side, so that names of any length stay level."""
    figure = Figure(figsize=(PAGE_INCHES, 1.2 + 0.4 * len(entrants)), layout="constrained")
    rows = np.arange(len(entrants))
    offsets = np.linspace(-0.16, 0.16, len(entrants[0].subjects) + 2)[1:-1]
    line = {"color": _INK, "linewidth": 0.7}
    panels = figure.subplots(2, 2, sharey=True).flat
    for axes, metric in zip(panels, PAPER_METRICS, strict=True):
        column = COLUMNS[metric]
        values = [column.scale * entrant.scores[metric] for entrant in entrants]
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
        axes.set_xlabel(column.heading)
        axes.locator_params(axis="x", nbins=6)
        axes.grid(axis="x", color="#e6e6e6", linewidth=0.5)
        axes.set_axisbelow(True)
        axes.tick_params(axis="y", length=0)
        axes.spines[["top", "right"]].set_visible(False)
    axes.set_yticks(rows, [entrant.label for entrant in entrants])
    axes.set_ylim(len(entrants) - 0.4, -0.6)
    return figure
