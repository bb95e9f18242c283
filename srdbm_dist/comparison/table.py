"""The paper's table: its cells and their marks, as CSV and as LaTeX."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from srdbm_dist.comparison.entrants import Entrant
from srdbm_dist.comparison.statistics import ALPHA, Contrast
from srdbm_dist.evaluation.tables import COLUMNS, PAPER_METRICS
from srdbm_dist.files import write_bytes, write_csv

_LATEX_TEXT = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"↑": r"$\uparrow$", "↓": r"$\downarrow$", "×": r"$\times$", "²": r"\textsuperscript{2}"}
)


class Cell(NamedTuple):
    """`place` counts from 1 over the means as they are printed, so that equals share it."""

    mean: float
    std: float | None
    place: int
    is_significant: bool | None


Table = dict[str, dict[str, Cell]]


def build_table(entrants: Sequence[Entrant], tests: Sequence[Contrast]) -> Table:
    verdicts = {(test.method, test.metric): test.is_significant for test in tests}
    table: Table = {entrant.label: {} for entrant in entrants}
    for metric in PAPER_METRICS:
        column = COLUMNS[metric]
        shown = [float(column.text(entrant.spread(metric)[0])) for entrant in entrants]
        ranked = sorted(set(shown), reverse=column.is_higher_better)
        for entrant, value in zip(entrants, shown, strict=True):
            verdict = verdicts.get((entrant.label, metric))
            cell = Cell(*entrant.spread(metric), ranked.index(value) + 1, verdict)
            table[entrant.label][metric] = cell
    return table


def legend(reference: Entrant) -> str:
    count = len(reference.subjects)
    return (
        f"Mean and standard deviation over {count} patient{'s' * (count > 1)}. The best is in bold "
        f"and the second best underlined. † Not significantly different from {reference.label} "
        f"(two-sided Wilcoxon signed-rank test with Holm's correction, at the {ALPHA} level)."
    )


def write_table_csv(path: Path, table: Table, entrants: Sequence[Entrant]) -> None:
    rows: list[dict[str, Any]] = [
        {"method": entrant.label}
        | {
            f"{metric}_{field}": value
            for metric, cell in table[entrant.label].items()
            for field, value in cell._asdict().items()
        }
        | entrant.cost
        for entrant in entrants
    ]
    write_csv(path, list(rows[0]), rows)


def latex_text(text: str) -> str:
    return text.translate(_LATEX_TEXT).replace("† ", r"$^\dagger$~")


def _latex_cell(metric: str, cell: Cell) -> str:
    column = COLUMNS[metric]
    form = {1: r"\mathbf{%s}", 2: r"\underline{%s}"}.get(cell.place, "%s")
    spread = "" if cell.std is None else rf"_{{\pm {column.text(cell.std)}}}"
    dagger = r"^{\dagger}" if cell.is_significant is False else ""
    return f"${form % column.text(cell.mean)}{spread}{dagger}$"


def write_table_tex(path: Path, table: Table, caption: Sequence[str]) -> None:
    def row(*cells: str) -> str:
        return "    " + " & ".join(cells) + r" \\"

    # The braces keep a label that starts with [ or * from being read as part of the \\ before it.
    reference, *others = (
        row(f"{{{latex_text(label)}}}", *(_latex_cell(*item) for item in cells.items()))
        for label, cells in table.items()
    )
    lines = [
        r"% Needs \usepackage{booktabs}.",
        r"\begin{table}[t]",
        r"  \centering",
        rf"  \caption{{{latex_text(' '.join(caption))}}}",
        r"  \label{tab:comparison}",
        r"  \smallskip",
        rf"  \begin{{tabular}}{{l{'l' * len(PAPER_METRICS)}}}",
        r"    \toprule",
        row("Method", *(latex_text(COLUMNS[metric].heading) for metric in PAPER_METRICS)),
        r"    \midrule",
        reference,
        r"    \midrule",
        *others,
        r"    \bottomrule",
        r"  \end{tabular}",
        r"\end{table}",
    ]
    write_bytes(path, "".join(line + "\n" for line in lines).encode())
