"""The report of a hyperparameter sweep: a CSV table of trials, and an HTML page that ranks them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from srdbm_dist.experiments.sweep import figures
from srdbm_dist.experiments.sweep.record import PAGE, TABLE, SweepRecord
from srdbm_dist.experiments.sweep.results import (
    TrialGroup,
    TrialResult,
    format_setting,
    interpolation_scores,
    mean_score_by_value,
    rank_trial_groups,
    sweep_metrics,
)
from srdbm_dist.metrics.definitions import METRICS, PAPER_METRICS
from srdbm_dist.reports.images import data_uri
from srdbm_dist.reports.pages import write_page
from srdbm_dist.utils.files import folder_label, write_csv

_DPI = 110


def write_sweep_report(out: Path, sweep: SweepRecord, results: Sequence[TrialResult]) -> None:
    """Write a sweep's `trials.csv` and `report.html` into the sweep's folder `out`.

    The page has the ranking, the spread over seeds, each varied key's effect and learning curves.
    """
    metrics = sweep_metrics(sweep, results)
    listed = [name for name in metrics if name in PAPER_METRICS or name not in METRICS]
    columns = (*sweep.keys, "seed", "fold", *listed, "uri", "state", "cause", "trial")
    write_csv(out / TABLE, columns, (_table_row(result, listed) for result in results))
    metric, settings = sweep.metric, rank_trial_groups(results, sweep.metric, metrics)
    effects = {
        key: means for key in sweep.keys if (means := _effect_in_grid_order(key, sweep, settings))
    }
    has_scores = any(metric in result.scores for result in results)
    plots = {
        "spread": figures.draw_score_spread(settings, sweep.keys, metric, metrics)
        if has_scores
        else None,
        "effects": figures.draw_key_effects(effects, metric, metrics) if effects else None,
        "curves": figures.draw_training_curves(out, settings),
    }
    summaries = [result.summary for result in results if result.summary]
    scored = {metric, *(m for result in results for m in result.scores if m in listed)}
    write_page(
        out / PAGE,
        "sweep.html",
        name=folder_label(out),
        keys=sweep.keys,
        metric=metric,
        columns={name: column for name, column in metrics.items() if name in scored},
        results=results,
        settings=settings,
        interpolations=interpolation_scores(results),
        effects=effects,
        summaries=summaries,
        warnings=list(dict.fromkeys(text for summary in summaries for text in summary["warnings"])),
        pictures={name: data_uri(plot, _DPI) for name, plot in plots.items() if plot},
        most_settings=figures.MAX_PLOTTED_GROUPS,
        as_text=format_setting,
    )


def _effect_in_grid_order(
    key: str, sweep: SweepRecord, groups: Sequence[TrialGroup]
) -> dict[str, float]:
    """Return the mean score at each value of a varied key, in the order of the sweep's grid."""
    means = mean_score_by_value(key, groups, sweep.metric)
    values = (format_setting(trial.values[key]) for trial in sweep.trials)
    return {value: means[value] for value in values if value in means}


def _table_row(result: TrialResult, metrics: Sequence[str]) -> dict[str, Any]:
    """Return one trial's row of `trials.csv`."""
    trial = result.trial
    return {
        **{
            key: v if isinstance(v, float) else format_setting(v) for key, v in trial.values.items()
        },
        **{"seed": trial.seed, "fold": trial.fold, "trial": trial.name},
        **{name: result.scores.get(name) for name in metrics},
        **{"uri": result.uri, "state": result.state, "cause": result.cause},
    }
