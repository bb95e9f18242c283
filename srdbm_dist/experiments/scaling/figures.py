"""The plots of a scaling study: training speed, efficiency and cost against the number of ranks."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from srdbm_dist.experiments.scaling.study import GOOD_EFFICIENCY, Row
from srdbm_dist.reports.plot_style import readable_y_scale, without_axis_offsets

PARTS = ("data_seconds", "compute_seconds", "communication_seconds")


def draw_scaling_figure(series: dict[str, list[Row]], link_gbps: float) -> Figure:
    """Plot training speed, efficiency and GPU-hours against ranks, and where a step's time goes.

    Measurements are drawn as solid lines, and projections to more ranks as dotted lines.

    Args:
        series: The rows of the study's table, by a label that names the engine and scaling mode.
        link_gbps: The link speed that the projections assume, in Gbit/s, for the legend.
    """
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    (speed, efficiency), (cost, breakdown) = figure.subplots(2, 2)
    timed = {
        label: [row for row in points if row["source"] != "failed"]
        for label, points in series.items()
    }
    rows = [row for points in timed.values() for row in points]
    if not rows:
        figure.suptitle("No placement could be measured")
        return figure
    panels = {"slices_per_second": speed, "efficiency": efficiency, "gpu_hours": cost}
    for measure, axes in panels.items():
        for number, (label, points) in enumerate(timed.items()):
            _plot_series(axes, points, measure, label, f"C{number}")
        ticks = sorted({row["ranks"] for row in rows})
        axes.set_xscale("log", base=2)
        axes.set_xticks(ticks, map(str, ticks))
        axes.set_xlabel("Ranks")
    speed.plot([], [], ":", color="grey", label=f"projection at {link_gbps:g} Gbit/s, not measured")
    speed.set(yscale=readable_y_scale(speed), ylabel="Slices/s")
    speed.legend(fontsize=8, frameon=False)
    efficiency.axhline(GOOD_EFFICIENCY, color="grey", linewidth=0.8, linestyle="--")
    efficiency.set(ylabel="Efficiency", ylim=(0, None))
    cost.set(ylabel="GPU-hours of the whole run", ylim=(0, None))
    _plot_step_breakdown(breakdown, [row for row in rows if row["source"] == "measured"])
    figure.suptitle(f"Training on {rows[0]['device']} per rank", fontsize=11)
    return without_axis_offsets(figure)


def _plot_series(axes: Axes, points: list[Row], measure: str, label: str, colour: str) -> None:
    """Plot one measure against ranks for one series, with bars for the range of the repeats."""
    measured_count = sum(point["source"] == "measured" for point in points)
    x, y = ([point[name] for point in points] for name in ("ranks", measure))
    axes.plot(x[:measured_count], y[:measured_count], "o-", color=colour, label=label, markersize=4)
    axes.plot(x[measured_count - 1 :], y[measured_count - 1 :], ":", color=colour)
    for point in points:
        if point["slices_per_second_low"] and measure != "gpu_hours":
            ends = (point[f"slices_per_second_{end}"] for end in ("low", "high"))
            bar = [point[measure] * end / point["slices_per_second"] for end in ends]
            axes.plot([point["ranks"]] * 2, bar, "_-", color=colour, linewidth=1)


def _plot_step_breakdown(axes: Axes, rows: list[Row]) -> None:
    """Plot one bar of step time for each engine and number of ranks.

    Each bar is divided into data loading, computation and communication.
    """
    bar_starts = np.zeros(len(rows))
    for part, colour in zip(PARTS, ("#e0a021", "#8fa6c0", "#b2182b"), strict=True):
        widths = [1000 * row[part] for row in rows]
        axes.barh(
            range(len(rows)), widths, left=bar_starts, color=colour, label=part.partition("_")[0]
        )
        bar_starts += widths
    labels = [f"{r['engine']}, {r['mode']}, {r['nodes']}×{r['ranks_per_node']}" for r in rows]
    axes.set_yticks(range(len(rows)), labels, fontsize=8)
    axes.invert_yaxis()
    axes.set_xlabel("Milliseconds per step")
    axes.legend(fontsize=8, frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
