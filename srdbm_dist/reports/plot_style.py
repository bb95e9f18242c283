"""Choices that several pages' plots share."""

from typing import Literal

from matplotlib.axes import Axes


def readable_y_scale(axes: Axes) -> Literal["log", "linear"]:
    """For what is already plotted. Under a factor of ten, a log axis may get a single label."""
    return "log" if 0 < 10 * axes.dataLim.y0 < axes.dataLim.y1 else "linear"
