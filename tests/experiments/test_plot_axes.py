"""The scales and the tick labels of the plots in reports."""

from itertools import combinations

import pytest
from matplotlib.figure import Figure

from srdbm_dist.config.method_specs import METHOD_SPECS
from srdbm_dist.evaluation.report import draw_patient_scores
from srdbm_dist.experiments.sweep.figures import draw_key_effects
from srdbm_dist.metrics.definitions import METRICS, PAPER_METRICS
from srdbm_dist.reports.plot_style import readable_y_scale


@pytest.mark.parametrize(
    ("values", "scale"),
    [([0.8, 1.4], "linear"), ([0.02, 3], "log"), ([0, 50], "linear"), ([-1, 50], "linear")],
)
def test_only_a_wide_positive_range_gets_a_log_axis(values, scale):
    axes = Figure().subplots()
    axes.plot(values)
    assert readable_y_scale(axes) == scale


def test_close_scores_are_labelled_with_their_full_values():
    figure = draw_key_effects({"train.lr": {"a": 31.5001, "b": 31.5009}}, "psnr")
    figure.draw_without_rendering()
    labels = [float(label.get_text()) for label in figure.axes[0].get_yticklabels()]
    assert labels == pytest.approx([31.5] * len(labels), abs=0.01) and len(set(labels)) > 2


def test_the_longest_method_label_overlaps_no_other():
    longest = max((spec.label for spec in METHOD_SPECS), key=len)
    names = {"bicubic": "Bicubic", "tricubic": "Tricubic", "model": longest}
    patients = {method: [dict.fromkeys(PAPER_METRICS, n / 10)] for n, method in enumerate(names)}
    figure = draw_patient_scores(patients, names, [METRICS[name] for name in PAPER_METRICS])
    figure.draw_without_rendering()
    labels = [text for ax in figure.axes for text in ax.get_xticklabels() + ax.get_yticklabels()]
    boxes = [text.get_window_extent() for text in labels if text.get_text() in names.values()]
    assert len(boxes) >= 3 and not any(a.overlaps(b) for a, b in combinations(boxes, 2))
