"""The axis scales and tick labels that the plots of several reports share."""

from typing import Literal

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter


def readable_y_scale(axes: Axes) -> Literal["log", "linear"]:
    """Return "log" if the plotted y values are positive and span over tenfold, or else "linear".

    Over a smaller range, a logarithmic axis may get only a single tick label.
    """
    return "log" if 0 < 10 * axes.dataLim.y0 < axes.dataLim.y1 else "linear"


def without_axis_offsets(figure: Figure) -> Figure:
    """Make every tick label of a figure show its full value, and return the figure.

    When scores are close together, Matplotlib would label the ticks 0.01 and 0.02, and print
    "+3.15e1" in a corner.
    """
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
                formatter.set_useOffset(False)
    return figure
