"""The public `compare_evaluations`, which writes a comparison's statistics, tables and figures."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from srdbm_dist.config.sections import DataConfig
from srdbm_dist.evaluation.comparison import statistics
from srdbm_dist.evaluation.comparison.extra_metrics import pair_extra_metrics
from srdbm_dist.evaluation.comparison.groups import compare_groups
from srdbm_dist.evaluation.comparison.pairing import PairedEvaluations, pair_evaluations
from srdbm_dist.evaluation.comparison.plots import draw_box_plots, draw_trade_off
from srdbm_dist.evaluation.comparison.qualitative import choose_example, draw_qualitative_figure
from srdbm_dist.evaluation.comparison.regions import compare_regions
from srdbm_dist.evaluation.comparison.request import FIGURES, MARKER, ComparisonRequest
from srdbm_dist.evaluation.comparison.results import EvaluationResult, shared_metrics
from srdbm_dist.evaluation.comparison.subsets import SubsetComparison, write_subset_files
from srdbm_dist.evaluation.comparison.table import (
    build_grouped_tables,
    build_table,
    table_caption,
    trained_on_lpips,
    write_table_csv,
    write_table_tex,
)
from srdbm_dist.jobs.workflow import lock_output_folder
from srdbm_dist.metrics.definitions import METRICS, format_logged_scores
from srdbm_dist.models.description import count_of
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
    common_subjects: bool = False,
) -> Path:
    """Compare finished evaluations statistically, and write tables, figures and an HTML report.

    The first evaluation is the reference. It is tested against each other one on per-patient means,
    with Wilcoxon's signed-rank test and Holm's correction. All must have scored the same slices of
    the same scans. Calling this again replaces the comparison's files.

    A plugin's metric is compared among the evaluations that have it. No plugin's code is run.
    If the evaluations have region scores or groups, each label and each group is tested too.

    Args:
        evaluations: Two or more folders from `evaluate_model`, or pipeline folders that hold one. A
            mapping gives each a label, as does a string of the form `LABEL=FOLDER`. Otherwise the
            label is the folder's name.
        out: The folder for the results.
        subject: The subject shown in the qualitative figure. By default this is the reference's
            median patient by PSNR.
        common_subjects: Whether to compare evaluations of different cohorts on the subjects that
            they share. A warning, the report and compare.json name those who are left out.

    Returns:
        The absolute path of `out`, which holds report.html, statistics.csv, table.csv, table.tex,
        and each figure as PNG and PDF. The files for labels and groups start with region_ and
        group_.

    Raises:
        UserError: If there are fewer than two evaluations, one is unfinished or damaged, they
            scored different slices or share no subject, a label is repeated or invalid, `subject`
            is not compared, or `out` holds another command's files or is in use.

    Example:
        >>> compare_evaluations({"SR-DBM": "evals/srdbm", "SwinIR": "evals/swinir"}, "comparison")
    """
    comparison = ComparisonRequest.from_arguments(
        evaluations, Path(out), subject, common_subjects=common_subjects
    )
    paired = read_evaluations(comparison)  # before the lock, so that a refusal leaves no folder
    with lock_output_folder(comparison.out):
        write_comparison(comparison, paired)
    return comparison.out


def read_evaluations(comparison: ComparisonRequest) -> PairedEvaluations:
    """Read a comparison's evaluations, and check that they scored the same slices."""
    evaluations = [EvaluationResult.read(*item) for item in comparison.folders.items()]
    return pair_evaluations(evaluations, comparison)


def write_comparison(comparison: ComparisonRequest, paired: PairedEvaluations) -> None:
    """Test the differences between paired evaluations, and write all of a comparison's files."""
    out, evaluations = comparison.out, paired.evaluations
    example = choose_example(evaluations, comparison.subject)
    evaluations, extra_metrics, extra_notes = pair_extra_metrics(evaluations)
    metrics = [*shared_metrics(evaluations), *extra_metrics]
    by_name = {metric.name: metric for metric in metrics}
    tests = statistics.run_paired_tests(evaluations, metrics)
    table = build_table(evaluations, tests, metrics)
    notes = [*paired.notes, *_collect_caveats(evaluations), *extra_notes]
    regions, region_notes = compare_regions(evaluations)
    groups, group_notes = compare_groups(evaluations, metrics)
    tables = build_grouped_tables(evaluations, tests, metrics)
    lpips_trained = trained_on_lpips(evaluations)
    legend_text = table_caption(evaluations, is_grouped=len(tables) > 1)

    comparison.claim()
    with matplotlib.rc_context(_STYLE):
        figures = {
            "box_plots": draw_box_plots(evaluations, metrics),
            "trade_off": draw_trade_off(evaluations),
        }
        if example:
            figures["qualitative"] = draw_qualitative_figure(evaluations, example)
        for name in FIGURES:
            _save_figure(out / name, figures.get(name))
        pictures = {name: data_uri(figure, dpi=200) for name, figure in figures.items()}
    write_csv(out / "statistics.csv", statistics.PairedTest._fields, (t._asdict() for t in tests))
    write_table_csv(out / "table.csv", table, evaluations, metrics)
    write_table_tex(out / "table.tex", tables, metrics, lpips_trained, [legend_text, *notes])
    write_subset_files(out, "region", regions)
    write_subset_files(out, "group", groups)
    notes += [*group_notes, *region_notes]  # these do not belong in the caption of table.tex
    write_page(
        out / "report.html",
        "comparison.html",
        data=DataConfig(**evaluations[0].summary.get("data", {})),
        evaluations=evaluations,
        tables=tables,
        lpips_trained=lpips_trained,
        legend=legend_text,
        metrics=by_name,
        tests={(test.method, test.metric): test for test in tests},
        resamples=statistics.RESAMPLES,
        regions=regions,
        groups=groups,
        notes=notes,
        pictures=pictures,
        example=example,
        is_median=comparison.subject is None,
    )
    cohort = {
        "subjects": evaluations[0].subjects,
        "left_out": {e.label: e.left_out for e in evaluations if e.left_out},
    }
    write_json(out / MARKER, {"methods": list(table), **cohort, "notes": notes})
    warn(notes)
    for label, cells in table.items():
        means = {metric: cell.mean for metric, cell in cells.items()}
        log.info("%s: %s", format_logged_scores(means, by_name), label)
    for subsets in filter(None, (groups, regions)):
        _log_outcomes(subsets, evaluations[0].label)


def _log_outcomes(subsets: SubsetComparison, reference: str) -> None:
    """Log in how many regions or groups the reference's PSNR differs from each other method's."""
    for label, counts in subsets.count_outcomes().items():
        if "psnr" in counts:
            better, worse, _ = counts["psnr"]
            total = count_of(sum(counts["psnr"]), subsets.kind)
            log.info(
                "The PSNR of %s is significantly above that of %s in %d of %s, and below it in %d.",
                *(reference, label, better, total, worse),
            )


def _collect_caveats(evaluations: Sequence[EvaluationResult]) -> list[str]:
    """Return the caveats that a reader of the comparison's table must know.

    They cover too few patients, metrics that are left out, and each evaluation's own warnings.
    """
    notes = []
    patients = len(evaluations[0].subjects)
    needed = statistics.patients_needed(len(evaluations) - 1)
    if patients < needed:
        notes.append(
            f"Too few patients: with {patients}, no difference can be significant. "
            f"This comparison needs at least {needed}."
        )
    for name in METRICS:
        lacking = [evaluation.label for evaluation in evaluations if name not in evaluation.scores]
        if 0 < len(lacking) < len(evaluations):
            notes.append(
                f"The metric {name} is left out, as some or all of its scores are missing from "
                f"{', '.join(lacking)}."
            )
    for evaluation in evaluations:
        caveats = list(evaluation.summary.get("warnings", []))
        if features := evaluation.summary.get("feature_network"):
            caveats.append(f"Its feature loss used {features}.")
        caveats += _describe_result_files(evaluation)
        scope = ", before subjects were left out" if evaluation.left_out else ""
        notes += [f"{evaluation.label}{scope}: {text}" for text in caveats]
    return notes


def _describe_result_files(evaluation: EvaluationResult) -> list[str]:
    """Describe what was done to another tool's results before they were scored, if anything."""
    if not (files := evaluation.files):
        return []
    caveats = []
    if resampled := sum(row["resampled"] for row in files["scans"]):
        caveats.append(
            f"{resampled} of its {count_of(len(files['scans']), 'result')} had to be resampled to "
            "the target grid, which can blur a result."
        )
    if files["fit_intensity"]:
        caveats.append("The gain and offset of each result were fitted to its input.")
    return caveats


def _save_figure(stem: Path, figure: Figure | None) -> None:
    """Save a figure as PNG and PDF, or delete both files if there is no figure."""
    for kind in ("png", "pdf"):
        if figure is None:  # a file left by an earlier comparison would mislead
            remove(stem.with_suffix(f".{kind}"))
            continue
        buffer = io.BytesIO()
        figure.savefig(buffer, format=kind, dpi=_PRINT_DPI)
        write_bytes(stem.with_suffix(f".{kind}"), buffer.getvalue())
