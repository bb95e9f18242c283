"""The scaling ladder: its search for learning rates, its fitted trends and its script."""

import csv
import itertools
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from srdbm_dist.errors import UserError
from srdbm_dist.experiments.ladder.runs import Ladder, LadderOptions, Measurement, Rung
from srdbm_dist.experiments.ladder.trend import Trend, fit_rate_exponents, peak_rate
from srdbm_dist.jobs.placement import Placement
from tests.forkserver import run_script_forked
from tests.messages import mentions
from tests.support import CONTEXT, SLAB, read_json


def measured(psnr, width=8, steps=10, lr=1e-3):
    return Measurement(Rung(width, steps, 4, 3, 0), lr, 1, width**2 * steps, 1, {"psnr": psnr})


@settings(max_examples=4)
@given(st.sampled_from([0.4, 1, 1.5]), st.sampled_from([0.25, 0.5]))
def test_the_trend_recovers_a_known_law_and_its_best_size(p, q):
    def psnr(width, steps):
        return -10 * np.log10(4e-4 + 1e-3 * width**-p + 5e-3 * steps**-q)

    grid = itertools.product((16, 32, 64), (300, 1000, 3000))
    trend = Trend.fit([measured(psnr(*point), *point) for point in grid])
    assert trend.exponents == pytest.approx((p, q)) and trend.residual < 1e-6
    # With compute = width² × steps, the derivative of the error is zero at this width.
    width = (1e-3 * p * 1e12**q / (2 * 5e-3 * q)) ** (1 / (p + 2 * q))
    expected = width, 1e12 / width**2, psnr(width, 1e12 / width**2)
    assert trend.best_size(1e12, 16) == pytest.approx(expected, rel=0.01)


def test_a_size_that_gains_nothing_is_not_extrapolated_and_two_sizes_give_no_trend():
    runs = [
        measured(30 + math.log10(n) - w / 1000, w, n) for w in (8, 16, 32) for n in (10, 30, 90)
    ]
    assert Trend.fit(runs).best_size(1e9, 8).width == 8
    assert Trend.fit(runs[:6]) is None


def test_the_peak_rate_lies_between_those_tried_or_is_unknown():
    runs = [measured(30 - math.log(lr / 3) ** 2, lr=lr) for lr in (1, 2, 4, 8)]
    assert peak_rate(runs) == pytest.approx(3)
    assert peak_rate(runs[:3]) is None and peak_rate(runs[2:]) is None


def test_the_rates_exponents_are_recovered_unless_their_causes_vary_together():
    rungs = [Rung(w, n, b, 3, 0) for w, n, b in [(8, 10, 4), (16, 10, 4), (8, 40, 4), (8, 10, 16)]]
    peaks = {r: r.width**-0.5 * (r.steps * r.batch) ** -0.2 * r.batch**0.4 for r in rungs}
    expected = {"width": -0.5, "samples": -0.2, "batch": 0.4}
    assert fit_rate_exponents(peaks) == pytest.approx(expected)
    assert fit_rate_exponents({rung: peaks[rung] for rung in rungs[1:3]}) == {}
    assert fit_rate_exponents({}) == {}


def ladder_of(store, preset=SLAB, **options):
    return Ladder(store, Path("ladder"), LadderOptions(preset, **options), Placement())


@pytest.mark.parametrize(
    ("best", "tried", "chosen"),
    [
        (2, [1, 2, 4], 2),
        (8, [1, 2, 4, 8, 16], 8),
        (1, [0.5, 1, 2, 4], 1),
        (99, [1, 2, 4, 8, 16], 16),
    ],
)
def test_the_search_widens_until_its_best_rate_is_inside(store, monkeypatch, best, tried, chosen):
    ladder = ladder_of(store, widths=[6], steps=[2, 4], searched_lengths=1, widenings=2, seeds=1)
    done = {}
    monkeypatch.setattr(ladder, "_measure", lambda *run: done.get(run))
    while pending := [run for run in ladder._list_runs() if run not in done]:
        done |= {run: measured(-abs(math.log(1000 * run[1] / best)), lr=run[1]) for run in pending}
    rates = {n: sorted(1000 * lr for rung, lr in done if rung.steps == n) for n in (2, 4)}
    assert rates == {2: tried, 4: [pytest.approx(0.794 * chosen, rel=2e-3)]}  # ∛½


def test_the_other_widths_of_a_network_grow_in_proportion(store):
    ladder = ladder_of(store, "bridge")
    networks = [ladder._config(ladder.centre._replace(width=w), 1).network for w in ladder.widths]
    sizes = [(n.width, n.fine_width, n.step_width) for n in networks]
    assert sizes == [(32, 16, 8), (64, 32, 16), (128, 64, 32)]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"overrides": ["train.minutes=1"]}, ["train.minutes", "--steps"]),
        ({"overrides": ["network.width=4"]}, ["network.width", "--widths"]),
        ({"overrides": ["eval.split=test"]}, ["eval.split"]),
        ({"overrides": ["fold=0", "folds=2"]}, ["fold"]),
        ({"overrides": ["train.patience=2"]}, ["train.patience"]),
        ({"subjects": [4]}, ["--subjects", "3"]),
        ({"preset": CONTEXT, "widths": [4, 7]}, ["network.width", "7"]),
    ],
)
def test_a_mistake_is_refused_before_any_work(store, options, words):
    with pytest.raises(UserError) as refusal:
        ladder_of(store, **options)
    assert mentions(str(refusal.value), *words) and not Path("ladder").exists()


@pytest.mark.slow
@pytest.mark.lpips
def test_the_script_trains_every_rung_reports_it_and_continues(store):
    command = (
        *("launch/scaling_ladder.py", store, "--out", "ladder", "-c", CONTEXT, "--widths", "4,8"),
        *("--steps", "2,6", "--rates", "1,8", "--widenings", 0, "--searched-lengths", 1),
        *("--subjects", 1, "--seeds", 2, "--parallel", 2, "method.uncertainty=none"),
    )
    run_script_forked(*command, "--dry-run")
    assert not Path("ladder").exists()
    assert "standard deviation" in run_script_forked(*command)
    rows = list(csv.DictReader(Path("ladder/ladder.csv").read_text().splitlines()))
    trials = read_json(Path("ladder/sweep.json"))["trials"]
    assert len(rows) == len(trials) == 8  # four in the search, two longer, a seed, and one subject
    for row, trial in zip(rows, trials, strict=True):
        card = read_json(Path("ladder", trial["run"], "model/config.json"))
        trained = card["network"]["width"], card["steps_trained"], len(card["training_scans"])
        assert trained == tuple(int(row[key]) for key in ("width", "steps", "subjects"))
        summary = read_json(Path("ladder", trial["evaluation"], "summary.json"))
        assert summary["settings"]["eval.split"] == "val"
    for width in ("4", "8"):
        *search, longer = [r for r in rows[:6] if r["width"] == width]
        best = max(search, key=lambda row: float(row["psnr"]))
        assert float(longer["lr"]) == pytest.approx(0.693 * float(best["lr"]), rel=2e-3)
        assert float(longer["tflop"]) == pytest.approx(3 * float(best["tflop"]))
    assert Path("ladder/ladder.png").read_bytes().startswith(b"\x89PNG")
    assert "0 of 8 trials to run" in run_script_forked(*command)
