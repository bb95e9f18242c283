"""The results table of a comparison, with ranks and significance marks, as CSV and LaTeX."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from srdbm_dist.evaluation.comparison.results import EvaluationResult
from srdbm_dist.evaluation.comparison.statistics import ALPHA, PairedTest
from srdbm_dist.metrics.definitions import Metric
from srdbm_dist.utils.files import write_bytes, write_csv

_LATEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"↑": r"$\uparrow$", "↓": r"$\downarrow$", "×": r"$\times$", "²": r"\textsuperscript{2}"}
)
_MAX_LINES_ON_A_PAGE = 50
_GROUP_HEADINGS = {"slab": "Given neighbouring slices", "slice": "Given one slice"}


class TableCell(NamedTuple):
    """One method's result on one metric in a comparison's table.

    Attributes:
        mean: The mean over patients, unscaled.
        std: The standard deviation over patients, or None for a single patient.
        place: The rank, where 1 is best. Means are ranked as they are printed, so that means which
            look equal share a rank. The one-slice ceiling has None, and so has a method that is
            alone in having the metric.
        is_significant: Whether the method differs significantly from the reference. The reference
            itself has None.
    """

    mean: float
    std: float | None
    place: int | None
    is_significant: bool | None


Table = dict[str, dict[str, TableCell]]  # by method label, then by each metric that it has


def build_table(
    evaluations: Sequence[EvaluationResult], tests: Sequence[PairedTest], metrics: Sequence[Metric]
) -> Table:
    """Rank the methods on each metric, and return the table's cells by method label and metric."""
    significance = {(test.method, test.metric): test.is_significant for test in tests}
    table: Table = {evaluation.label: {} for evaluation in evaluations}
    for metric in metrics:
        scored = [evaluation for evaluation in evaluations if metric.name in evaluation.scores]
        shown = [float(metric.format_value(e.mean_and_std(metric.name)[0])) for e in scored]
        ranked_means = {value for e, value in zip(scored, shown, strict=True) if not e.is_ceiling}
        ranked = sorted(ranked_means, reverse=metric.higher_is_better)
        for evaluation, value in zip(scored, shown, strict=True):
            is_significant = significance.get((evaluation.label, metric.name))
            place = None if evaluation.is_ceiling or len(scored) == 1 else ranked.index(value) + 1
            table[evaluation.label][metric.name] = TableCell(
                *evaluation.mean_and_std(metric.name), place, is_significant
            )
    return table


def build_grouped_tables(
    evaluations: Sequence[EvaluationResult], tests: Sequence[PairedTest], metrics: Sequence[Metric]
) -> dict[str, Table]:
    """Build separately ranked tables for the methods given one slice and those given several.

    Returns:
        The tables by heading. Unless every method's kind is known and each kind has at least two
        methods, there is a single table of all methods, with an empty heading.
    """
    groups: dict[str, list[EvaluationResult]] = {}
    for evaluation in evaluations:
        groups.setdefault(_GROUP_HEADINGS.get(evaluation.traits["sees"], ""), []).append(evaluation)
    if "" in groups or len(groups) == 1 or min(map(len, groups.values())) == 1:
        groups = {"": list(evaluations)}
    return {heading: build_table(members, tests, metrics) for heading, members in groups.items()}


def trained_on_lpips(evaluations: Sequence[EvaluationResult]) -> set[str]:
    """Return the labels of the methods that were trained with LPIPS, which favours their score."""
    return {
        evaluation.label for evaluation in evaluations if evaluation.traits["is_trained_on_lpips"]
    }


def table_caption(evaluations: Sequence[EvaluationResult], *, is_grouped: bool) -> str:
    """Return the caption that explains the results table's numbers, emphasis and daggers."""
    reference, count = evaluations[0].label, len(evaluations[0].subjects)
    patients = "patients" if count > 1 else "patient"
    best = "The best of each group" if is_grouped else "The best"
    text = (
        f"Mean and standard deviation over {count} {patients}. "
        f"{best} is in bold and the second best underlined. "
        f"† Not significantly different from {reference} (two-sided Wilcoxon signed-rank test "
        f"with Holm's correction, at the {ALPHA} level)."
    )
    if trained_on_lpips(evaluations):
        text += " ‡ Trained on the LPIPS that scores it."
    if any(evaluation.is_ceiling for evaluation in evaluations):
        text += (
            " The ceiling is the mean of the true slices within each LR slice: the least squared "
            "error that one answer for them all can have. It is not ranked."
        )
    return text


def write_table_csv(
    path: Path, table: Table, evaluations: Sequence[EvaluationResult], metrics: Sequence[Metric]
) -> None:
    """Write the results table as CSV, with each method's scores, compute cost and description."""
    rows: list[dict[str, Any]] = [
        {"method": evaluation.label}
        | {
            f"{metric.name}_{field}": getattr(table[evaluation.label].get(metric.name), field, None)
            for metric in metrics
            for field in TableCell._fields
        }
        | evaluation.cost
        | evaluation.traits
        for evaluation in evaluations
    ]
    write_csv(path, list(rows[0]), rows)


def escape_latex(text: str) -> str:
    """Escape plain text for LaTeX, and convert symbols such as arrows and daggers to commands."""
    escaped = text.translate(_LATEX_ESCAPES)
    return escaped.replace("† ", r"$^\dagger$~").replace("‡ ", r"$^\ddagger$~")


def _latex_cell(metric: Metric, cell: TableCell | None) -> str:
    """Format a cell's mean and standard deviation in LaTeX, with its rank and significance mark."""
    if cell is None:
        return "--"
    form = {1: r"\mathbf{%s}", 2: r"\underline{%s}"}.get(cell.place or 0, "%s")
    spread = "" if cell.std is None else rf"_{{\pm {metric.format_value(cell.std)}}}"
    dagger = r"^{\dagger}" if cell.is_significant is False else ""
    return f"${form % metric.format_value(cell.mean)}{spread}{dagger}$"


def write_table_tex(
    path: Path,
    tables: Mapping[str, Table],
    metrics: Sequence[Metric],
    lpips_trained: Collection[str],
    caption: Sequence[str],
    reference_name: str = "comparison",
) -> None:
    """Write the results table as a LaTeX table in the booktabs style.

    A table that would not fit on one page is written as a longtable.

    Args:
        path: The file to write.
        tables: The tables by group heading. An ungrouped table has an empty heading.
        metrics: The metrics, in the order of the columns.
        lpips_trained: The labels of the methods to mark as trained with LPIPS.
        caption: The caption's sentences, as plain text.
        reference_name: The name by which a manuscript refers to the table, after "tab:".
    """

    def row(*cells: str) -> str:
        return "    " + " & ".join(cells) + r" \\"

    def name(label: str) -> str:
        # The braces keep a label that starts with [ or * from being read as part of the \\ before.
        mark = r"$^\ddagger$" if label in lpips_trained else ""
        return f"{{{escape_latex(label)}}}{mark}"

    body = []
    for heading, table in tables.items():
        first, *others = (
            row(name(label), *(_latex_cell(metric, cells.get(metric.name)) for metric in metrics))
            for label, cells in table.items()
        )
        text = escape_latex(" ".join(heading.split()))
        title = row(rf"\multicolumn{{{len(metrics) + 1}}}{{l}}{{\emph{{{text}}}}}")
        body += [r"    \midrule", *([title, first] if heading else [first, r"    \midrule"])]
        body += others
    caption_line = rf"  \caption{{{escape_latex(' '.join(caption))}}}"
    label_line, columns = rf"  \label{{tab:{reference_name}}}", "l" * (len(metrics) + 1)
    head = [r"    \toprule", row("Method", *(escape_latex(metric.heading) for metric in metrics))]
    if len(body) > _MAX_LINES_ON_A_PAGE:
        lines = [
            r"% Needs \usepackage{booktabs,longtable}.",
            rf"\begin{{longtable}}{{{columns}}}",
            *(caption_line, label_line + r" \\"),
            *(*head, r"  \endfirsthead"),
            *(*head, r"  \endhead"),
            *body,
            r"    \bottomrule",
            r"\end{longtable}",
        ]
    else:
        lines = [
            r"% Needs \usepackage{booktabs}.",
            r"\begin{table}[t]",
            r"  \centering",
            caption_line,
            label_line,
            r"  \smallskip",
            rf"  \begin{{tabular}}{{{columns}}}",
            *head,
            *body,
            r"    \bottomrule",
            r"  \end{tabular}",
            r"\end{table}",
        ]
    write_bytes(path, "".join(line + "\n" for line in lines).encode())
