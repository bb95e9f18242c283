"""The paper's table: its cells and their marks, as CSV and as LaTeX."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from srdbm_dist.evaluation.comparison.results import Entrant
from srdbm_dist.evaluation.comparison.statistics import ALPHA, Contrast
from srdbm_dist.metrics.definitions import Metric
from srdbm_dist.utils.files import write_bytes, write_csv

_LATEX_TEXT = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"↑": r"$\uparrow$", "↓": r"$\downarrow$", "×": r"$\times$", "²": r"\textsuperscript{2}"}
)
_GROUPS = {"slab": "Given neighbouring slices", "slice": "Given one slice"}


class Cell(NamedTuple):
    """`place` counts from 1 over the means as they are printed, so that equals share it.

    The ceiling has none.
    """

    mean: float
    std: float | None
    place: int | None
    is_significant: bool | None


Table = dict[str, dict[str, Cell]]


def build_table(
    entrants: Sequence[Entrant], tests: Sequence[Contrast], metrics: Sequence[Metric]
) -> Table:
    verdicts = {(test.method, test.metric): test.is_significant for test in tests}
    table: Table = {entrant.label: {} for entrant in entrants}
    for metric in metrics:
        shown = [float(metric.text(entrant.spread(metric.name)[0])) for entrant in entrants]
        rivals = {value for e, value in zip(entrants, shown, strict=True) if not e.is_ceiling}
        ranked = sorted(rivals, reverse=metric.is_higher_better)
        for entrant, value in zip(entrants, shown, strict=True):
            verdict = verdicts.get((entrant.label, metric.name))
            place = None if entrant.is_ceiling else ranked.index(value) + 1
            table[entrant.label][metric.name] = Cell(*entrant.spread(metric.name), place, verdict)
    return table


def grouped_tables(
    entrants: Sequence[Entrant], tests: Sequence[Contrast], metrics: Sequence[Metric]
) -> dict[str, Table]:
    """A table under each heading, ranked on its own, where both kinds of method have rivals."""
    groups: dict[str, list[Entrant]] = {}
    for entrant in entrants:
        groups.setdefault(_GROUPS.get(entrant.traits["sees"], ""), []).append(entrant)
    if "" in groups or len(groups) == 1 or min(map(len, groups.values())) == 1:
        groups = {"": list(entrants)}
    return {heading: build_table(own, tests, metrics) for heading, own in groups.items()}


def trained_on_lpips(entrants: Sequence[Entrant]) -> set[str]:
    return {entrant.label for entrant in entrants if entrant.traits["is_trained_on_lpips"]}


def legend(entrants: Sequence[Entrant], *, is_grouped: bool) -> str:
    reference, count = entrants[0].label, len(entrants[0].subjects)
    text = (
        f"Mean and standard deviation over {count} patient{'s' * (count > 1)}. The best "
        f"{'of each group ' * is_grouped}is in bold and the second best underlined. "
        f"† Not significantly different from {reference} (two-sided Wilcoxon signed-rank test "
        f"with Holm's correction, at the {ALPHA} level)."
    )
    if trained_on_lpips(entrants):
        text += " ‡ Trained on the LPIPS that scores it."
    if any(entrant.is_ceiling for entrant in entrants):
        text += (
            " The ceiling is the mean of the true slices within each LR slice: the least squared "
            "error that one answer for them all can have. It is not ranked."
        )
    return text


def write_table_csv(path: Path, table: Table, entrants: Sequence[Entrant]) -> None:
    rows: list[dict[str, Any]] = [
        {"method": entrant.label}
        | {
            f"{metric}_{field}": value
            for metric, cell in table[entrant.label].items()
            for field, value in cell._asdict().items()
        }
        | entrant.cost
        | entrant.traits
        for entrant in entrants
    ]
    write_csv(path, list(rows[0]), rows)


def latex_text(text: str) -> str:
    escaped = text.translate(_LATEX_TEXT)
    return escaped.replace("† ", r"$^\dagger$~").replace("‡ ", r"$^\ddagger$~")


def _latex_cell(metric: Metric, cell: Cell) -> str:
    form = {1: r"\mathbf{%s}", 2: r"\underline{%s}"}.get(cell.place or 0, "%s")
    spread = "" if cell.std is None else rf"_{{\pm {metric.text(cell.std)}}}"
    dagger = r"^{\dagger}" if cell.is_significant is False else ""
    return f"${form % metric.text(cell.mean)}{spread}{dagger}$"


def write_table_tex(
    path: Path,
    tables: Mapping[str, Table],
    metrics: Sequence[Metric],
    marked: Collection[str],
    caption: Sequence[str],
) -> None:
    def row(*cells: str) -> str:
        return "    " + " & ".join(cells) + r" \\"

    def name(label: str) -> str:
        # The braces keep a label that starts with [ or * from being read as part of the \\ before.
        return f"{{{latex_text(label)}}}" + r"$^\ddagger$" * (label in marked)

    body = []
    for heading, table in tables.items():
        first, *others = (
            row(name(label), *(_latex_cell(metric, cells[metric.name]) for metric in metrics))
            for label, cells in table.items()
        )
        title = row(rf"\multicolumn{{{len(metrics) + 1}}}{{l}}{{\emph{{{heading}}}}}")
        body += [r"    \midrule", *([title, first] if heading else [first, r"    \midrule"])]
        body += others
    lines = [
        r"% Needs \usepackage{booktabs}.",
        r"\begin{table}[t]",
        r"  \centering",
        rf"  \caption{{{latex_text(' '.join(caption))}}}",
        r"  \label{tab:comparison}",
        r"  \smallskip",
        rf"  \begin{{tabular}}{{l{'l' * len(metrics)}}}",
        r"    \toprule",
        row("Method", *(latex_text(metric.heading) for metric in metrics)),
        *body,
        r"    \bottomrule",
        r"  \end{tabular}",
        r"\end{table}",
    ]
    write_bytes(path, "".join(line + "\n" for line in lines).encode())
