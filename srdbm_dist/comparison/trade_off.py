"""Error against perceived quality, for each method and number of sampling steps."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from srdbm_dist.comparison.box_plots import PAGE_INCHES
from srdbm_dist.comparison.entrants import Entrant
from srdbm_dist.evaluation.tables import COLUMNS
from srdbm_dist.store.model import Sampling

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
