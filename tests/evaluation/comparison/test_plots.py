"""The figure of PSNR against LPIPS."""

from pathlib import Path

import numpy as np

from srdbm_dist.evaluation.comparison.plots import draw_trade_off
from srdbm_dist.evaluation.comparison.results import EvaluationResult


def entrant(label, model, steps, psnr, lpips, flips=()):
    summary = {
        "settings": {"model": model, "sample.flips": list(flips)},
        "cost": steps and {"steps": steps},
    }
    scores = {"psnr": psnr + np.array([-1, 1]), "lpips": np.array([lpips, lpips])}
    return EvaluationResult(label, Path(label), summary, ["a", "b"], scores, frozenset())


def test_a_line_joins_one_models_steps_in_order():
    figure = draw_trade_off(
        [
            entrant("ten", "abc", 10, 30, 0.04),
            entrant("_cubic", "tricubic", None, 28, 0.18),
            entrant("one", "abc", 1, 31, 0.05),
            entrant("flipped", "abc", 1, 32, 0.06, flips=[0]),
        ]
    )
    points = [line.get_xydata().round(6).tolist() for line in figure.axes[0].lines]
    assert points == [[[5, 31], [4, 30]], [[18, 28]], [[6, 32]]]
    assert [(text.get_text(), text.xy[1]) for text in figure.axes[0].texts] == [
        ("1", 31),
        ("10", 30),
    ]
    assert [text.get_text() for text in figure.legends[0].texts] == [
        "one\nten",
        "_cubic",
        "flipped",
    ]
