"""Ranking a sweep's settings and writing its report."""

import re

import pytest

from srdbm_dist.experiments.sweep.record import SweepRecord, TrialRecord
from srdbm_dist.experiments.sweep.report import write_sweep_report
from srdbm_dist.experiments.sweep.results import TrialResult, mean_score_by_value, rank_trial_groups
from tests.figures import skip_figures
from tests.support import read_csv


def result(score, seed=0, fold=None, **values):
    """Return a trial's result with this PSNR, or a failed one if `score` is None."""
    trial = TrialRecord(name="trial", values=values, seed=seed, fold=fold, run="run")
    if score is None:
        return TrialResult(trial, "failed", "=<b>It broke.")
    return TrialResult(trial, "done", validation={"val_psnr": score, "val_lpips": score / 1000})


def test_an_easy_fold_favours_no_setting():
    scores = {"a": [30, None, 20, 20], "b": [29, 29, 20, None], "c": [40, 40, None, None]}
    places = [(0, 0), (1, 0), (0, 1), (1, 1)]
    results = [
        result(s, *at, key=k) for k in scores for s, at in zip(scores[k], places, strict=True)
    ]
    ranked = rank_trial_groups(results, "psnr")
    assert [(each.label, each.mean("psnr")) for each in ranked] == [
        ("a", 25),
        ("b", 24.5),
        ("c", None),
    ]
    assert [each.label for each in rank_trial_groups(results, "lpips")] == ["b", "a", "c"]


def test_the_spread_is_over_seeds_and_not_over_folds():
    results = [result(30, 0, 0), result(32, 1, 0), result(20, 0, 1), result(24, 1, 1)]
    (setting,) = rank_trial_groups(results, "psnr")
    assert setting.seed_spread("psnr") == pytest.approx(((2 + 8) / 2) ** 0.5)


def test_a_keys_effect_compares_like_with_like():
    table = {(1, "x"): 20, (2, "x"): 21, (1, "y"): 30, (2, "y"): None}
    settings = rank_trial_groups([result(s, a=a, b=b) for (a, b), s in table.items()], "psnr")
    assert mean_score_by_value("a", settings, "psnr") == {"1": 20, "2": 21}
    assert mean_score_by_value("b", settings, "psnr") == {"x": 20, "y": 30}


@pytest.mark.parametrize("score", [30, None])
def test_user_text_is_escaped_in_html_and_csv(tmp_path, score):
    results = [result(score, key="=<i>$\\x$"), result(score, key="b"), result(None, key="c")]
    trials = [each.trial for each in results]
    sweep = SweepRecord(trials=trials, experiment="e", is_tracked=False, patience_seconds=1)
    write_sweep_report(tmp_path, sweep, results)
    page, rows = (tmp_path / "report.html").read_text(), read_csv(tmp_path / "trials.csv")
    assert "&lt;i&gt;" in page and "<i>" not in page and "<b>It" not in page
    assert rows[0]["key"].startswith("'=") and rows[2]["cause"] == "'=<b>It broke."


@pytest.mark.parametrize(("second_fold", "expected"), [(22, "25.00"), (None, "–")])
def test_the_ranking_has_interpolation_averaged_over_all_folds(tmp_path, second_fold, expected):
    def evaluated(seed, fold, tricubic):
        if tricubic is None:
            return result(None, seed, fold, key="a")
        summary = {
            "metrics": {"psnr": {"mean": tricubic + 3}},
            "baselines": {"tricubic": {"psnr": {"mean": tricubic}}},
            **{"subjects": 2, "settings": {"eval.split": "val"}, "warnings": []},
        }
        return TrialResult(result(0, seed, fold, key="a").trial, "done", summary=summary)

    # The first fold has two trials, and must still count once.
    results = [evaluated(0, 0, 28), evaluated(1, 0, 28), evaluated(0, 1, second_fold)]
    trials = [each.trial for each in results]
    sweep = SweepRecord(trials=trials, experiment="e", is_tracked=False, patience_seconds=1)
    with skip_figures():
        write_sweep_report(tmp_path, sweep, results)
    page = (tmp_path / "report.html").read_text()
    assert re.findall(r"Tricubic interpolation</td>\s*<td>(.*?)<", page) == [expected]
