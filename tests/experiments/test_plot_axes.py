"""The choice between linear and logarithmic axes in plots."""

import pytest
from matplotlib.figure import Figure

from srdbm_dist.reports.plot_style import readable_y_scale


@pytest.mark.parametrize(
    ("values", "scale"),
    [([0.8, 1.4], "linear"), ([0.02, 3], "log"), ([0, 50], "linear"), ([-1, 50], "linear")],
)
def test_only_a_wide_positive_range_gets_a_log_axis(values, scale):
    axes = Figure().subplots()
    axes.plot(values)
    assert readable_y_scale(axes) == scale
