"""The choice between a linear and a logarithmic axis, shared by the plots of several reports."""

from typing import Literal

from matplotlib.axes import Axes


def readable_y_scale(axes: Axes) -> Literal["log", "linear"]:
    """Return "log" if the plotted y values are positive and span over tenfold, or else "linear".

    Over a smaller range, a logarithmic axis may get only a single tick label.
    """
    return "log" if 0 < 10 * axes.dataLim.y0 < axes.dataLim.y1 else "linear"
