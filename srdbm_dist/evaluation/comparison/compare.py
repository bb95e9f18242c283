"""A whole comparison."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from srdbm_dist.config.sections import DataConfig
from srdbm_dist.evaluation.comparison import statistics
from srdbm_dist.evaluation.comparison.plots import box_plots, trade_off
from srdbm_dist.evaluation.comparison.qualitative import choose_example, qualitative_figure
from srdbm_dist.evaluation.comparison.request import FIGURES, MARKER, Comparison
from srdbm_dist.evaluation.comparison.results import Entrant, check_paired, shared_metrics
from srdbm_dist.evaluation.comparison.table import (
    build_table,
    grouped_tables,
    legend,
    trained_on_lpips,
    write_table_csv,
    write_table_tex,
)
from srdbm_dist.metrics.definitions import COLUMNS, format_logged_scores
from srdbm_dist.reports.images import data_uri
from srdbm_dist.reports.pages import write_page
from srdbm_dist.utils.console import log, warn
from srdbm_dist.utils.files import remove, write_bytes, write_csv, write_json

# Journals want fonts embedded as TrueType, and a $ in a label is not mathematics.
_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "pdf.fonttype": 42,
    "text.parse_math": False,
    "text.usetex": False,
}
_PRINT_DPI = 300


def compare_evaluations(
    evaluations: Sequence[str | Path] | Mapping[str, str | Path],
    out: str | Path,
    *,
    subject: str | None = None,
) -> Path:
    """Tests the first EVAL folder against each other one. A mapping gives them labels.

    `subject` is the one shown in the qualitative figure.
    """
    comparison = Comparison.of(evaluations, Path(out), subject)
    write_comparison(comparison)
    return comparison.out


def write_comparison(comparison: Comparison) -> None:
    out = comparison.out
    entrants = [Entrant.read(*item) for item in comparison.folders.items()]
    check_paired(entrants, comparison.subject)
    chosen = choose_example(entrants, comparison.subject)
    metrics = shared_metrics(entrants)
    tests = statistics.contrasts(entrants, metrics)
    table, notes = build_table(entrants, tests, metrics), _notes(entrants)
    tables, marked = grouped_tables(entrants, tests, metrics), trained_on_lpips(entrants)
    key = legend(entrants, is_grouped=len(tables) > 1)

    comparison.claim()
    with matplotlib.rc_context(_STYLE):
        figures = {"box_plots": box_plots(entrants, metrics), "trade_off": trade_off(entrants)}
        if chosen:
            figures["qualitative"] = qualitative_figure(entrants, chosen)
        for name in FIGURES:
            _save(out / name, figures.get(name))
        pictures = {name: data_uri(figure, dpi=200) for name, figure in figures.items()}
    write_csv(out / "statistics.csv", statistics.Contrast._fields, (t._asdict() for t in tests))
    write_table_csv(out / "table.csv", table, entrants)
    write_table_tex(out / "table.tex", tables, metrics, marked, [key, *notes])
    write_page(
        out / "report.html",
        "comparison.html",
        data=DataConfig(**entrants[0].summary.get("data", {})),
        entrants=entrants,
        tables=tables,
        marked=marked,
        legend=key,
        metrics={metric.name: metric for metric in metrics},
        tests={(test.method, test.metric): test for test in tests},
        resamples=statistics.RESAMPLES,
        notes=notes,
        pictures=pictures,
        chosen=chosen,
        is_median=comparison.subject is None,
    )
    write_json(out / MARKER, {"methods": list(table), "notes": notes})
    warn(notes)
    for label, cells in table.items():
        means = {metric: cell.mean for metric, cell in cells.items()}
        log.info("%s: %s", format_logged_scores(means), label)


def _notes(entrants: Sequence[Entrant]) -> list[str]:
    """What a reader of the table must know."""
    notes = []
    patients, needed = len(entrants[0].subjects), statistics.patients_needed(len(entrants) - 1)
    if patients < needed:
        notes.append(
            f"Too few patients: with {patients}, no difference can be significant. "
            f"This comparison needs at least {needed}."
        )
    for name in COLUMNS:
        lacking = [entrant.label for entrant in entrants if name not in entrant.scores]
        if 0 < len(lacking) < len(entrants):
            notes.append(
                f"The metric {name} is left out, as some or all of its scores are missing from "
                f"{', '.join(lacking)}."
            )
    for entrant in entrants:
        said = list(entrant.summary.get("warnings", []))
        if features := entrant.summary.get("feature_network"):
            said.append(f"Its feature loss used {features}.")
        notes += [f"{entrant.label}: {text}" for text in said]
    return notes


def _save(stem: Path, figure: Figure | None) -> None:
    for kind in ("png", "pdf"):
        if figure is None:  # one from an earlier comparison would mislead
            remove(stem.with_suffix(f".{kind}"))
            continue
        buffer = io.BytesIO()
        figure.savefig(buffer, format=kind, dpi=_PRINT_DPI)
        write_bytes(stem.with_suffix(f".{kind}"), buffer.getvalue())
