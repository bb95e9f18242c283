"""Paired tests and tables for subsets of the scored data: labelled regions, or groups of scans."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from scipy import stats

from srdbm_dist.evaluation.averages import Row
from srdbm_dist.evaluation.comparison.pairing import list_ids
from srdbm_dist.evaluation.comparison.request import SUBSET_FILES
from srdbm_dist.evaluation.comparison.results import EvaluationResult
from srdbm_dist.evaluation.comparison.statistics import (
    ALPHA,
    PairedTest,
    holm_adjust,
    patients_needed,
    run_paired_tests,
)
from srdbm_dist.evaluation.comparison.table import (
    Table,
    TableCell,
    build_table,
    trained_on_lpips,
    write_table_tex,
)
from srdbm_dist.metrics.definitions import Metric
from srdbm_dist.models.description import count_of
from srdbm_dist.utils.files import remove, write_csv

Kind = Literal["region", "group"]

# With a hundred labels, Holm's correction would let no difference in ten patients be significant.
_DECIDING_P = {"region": "p_fdr", "group": "p_holm"}
_CORRECTIONS = {
    "region": "the Benjamini-Hochberg correction over all labels and methods",
    "group": "Holm's correction over all groups and methods",
}


class Subset(NamedTuple):
    """One label or one group, with every method's per-patient scores in it.

    Attributes:
        key: The cells that name the subset in a CSV file, by column.
        title: The subset's heading in the tables, which no other subset has.
        evaluations: The evaluations, whose `scores` are those in the subset. In each metric, all
            that have the metric hold the same patients.
    """

    key: Row
    title: str
    evaluations: list[EvaluationResult]

    @classmethod
    def pair(
        cls,
        key: Row,
        title: str,
        evaluations: Sequence[EvaluationResult],
        scores: Mapping[str, Mapping[str, Sequence[float]]],
    ) -> Self:
        """Build a subset, with the patients for whom a metric is defined under every method.

        Args:
            key: The cells that name the subset in a CSV file.
            title: The subset's heading.
            evaluations: All of the comparison's evaluations.
            scores: The per-patient scores by metric, and then by the label of each method that has
                the metric. The patients are in the same order throughout. NaN means undefined.
        """
        paired: dict[str, dict[str, np.ndarray]] = {each.label: {} for each in evaluations}
        for metric, by_method in scores.items():
            values = np.array(list(by_method.values()))
            if (is_defined := np.isfinite(values).all(axis=0)).any():
                for label, row in zip(by_method, values, strict=True):
                    paired[label][metric] = row[is_defined]
        return cls(key, title, [replace(e, scores=paired[e.label]) for e in evaluations])

    def count_patients(self, metric: str) -> int:
        """Return the number of patients on whom a metric is compared."""
        return max(len(evaluation.scores.get(metric, ())) for evaluation in self.evaluations)


@dataclass(frozen=True)
class SubsetComparison:
    """The tables and paired tests of all labels, or of all groups.

    Attributes:
        kind: Whether the subsets are regions or groups.
        subsets: The subsets.
        metrics: The metrics that are ranked and tested.
        unranked: Further measures, of which only the mean and standard deviation are given.
        tables: Each subset's table, by title.
        tests: The rows of the statistics file, by subset title, method label and metric.
    """

    kind: Kind
    subsets: Sequence[Subset]
    metrics: Sequence[Metric]
    unranked: Sequence[Metric]
    tables: dict[str, Table]
    tests: dict[tuple[str, str, str], Row]

    @classmethod
    def run(
        cls,
        kind: Kind,
        subsets: Sequence[Subset],
        metrics: Sequence[Metric],
        unranked: Sequence[Metric] = (),
    ) -> Self:
        """Test the reference against each other method in each subset, and build the tables.

        The p-values of one metric are corrected together, over all subsets and methods.
        """
        tests = {
            (subset.title, test.method, test.metric): subset.key | test._asdict()
            for subset in subsets
            for test in run_paired_tests(subset.evaluations, metrics)
        }
        for metric in metrics:
            if family := [test for test in tests.values() if test["metric"] == metric.name]:
                p = [test["p"] for test in family]
                corrected = holm_adjust(p), stats.false_discovery_control(p).tolist()
                for test, p_holm, p_fdr in zip(family, *corrected, strict=True):
                    test.update(p_holm=p_holm, p_fdr=p_fdr)
        tables = {}
        for subset in subsets:
            table = build_table(subset.evaluations, (), [*metrics, *unranked])
            for label, cells in table.items():
                for name, cell in cells.items():
                    if row := tests.get((subset.title, label, name)):
                        cells[name] = cell._replace(is_significant=row[_DECIDING_P[kind]] < ALPHA)
                    elif any(name == measure.name for measure in unranked):
                        cells[name] = cell._replace(place=None)
            tables[subset.title] = {label: cells for label, cells in table.items() if cells}
        return cls(kind, subsets, metrics, unranked, tables, tests)

    @property
    def deciding_p(self) -> str:
        """The column of the corrected p-value that decides whether a difference is significant."""
        return _DECIDING_P[self.kind]

    @property
    def caption(self) -> str:
        """The caption that explains the tables' numbers, emphasis and daggers."""
        evaluations = self.subsets[0].evaluations
        return (
            f"Mean and standard deviation over the patients in each {self.kind}. The best is in "
            "bold and the second best underlined. † Not significantly different from "
            f"{evaluations[0].label} (two-sided Wilcoxon signed-rank test with "
            f"{_CORRECTIONS[self.kind]}, within each metric, at the {ALPHA} level)."
        ) + (" ‡ Trained on the LPIPS that scores it." if self.marked else "")

    @property
    def marked(self) -> set[str]:
        """The labels of the methods that were trained on a metric of these tables."""
        if all(metric.name != "lpips" for metric in self.metrics):
            return set()
        return trained_on_lpips(self.subsets[0].evaluations)

    def count_outcomes(self) -> dict[str, dict[str, tuple[int, int, int]]]:
        """Count the subsets in which the reference is significantly better, worse, or neither.

        Returns:
            The three counts, by the label of the other method and then by metric.
        """
        signs = {metric.name: 1 if metric.higher_is_better else -1 for metric in self.metrics}
        outcomes: dict[str, dict[str, list[int]]] = {}
        for (_, label, name), test in self.tests.items():
            # The test is of ranks, so its direction can differ from that of the mean difference.
            direction = signs[name] * np.sign(test["rank_biserial"])
            outcome = direction if test[self.deciding_p] < ALPHA else 0
            outcomes.setdefault(label, {}).setdefault(name, []).append(outcome)
        return {
            label: {name: (o.count(1), o.count(-1), o.count(0)) for name, o in by_metric.items()}
            for label, by_metric in outcomes.items()
        }

    def describe_too_few_patients(self) -> list[str]:
        """Return a note if some subsets are too small for any difference to be significant."""
        sizes = {subset.title: subset.count_patients("psnr") for subset in self.subsets}
        tests = sum(metric == "psnr" for _, _, metric in self.tests)
        if not tests:
            return []
        # Holm's method finds nothing unless the smallest p-value survives the full correction. Any
        # other p-value may end up uncorrected, as may all under the Benjamini-Hochberg method.
        for_first = patients_needed(tests if self.deciding_p == "p_holm" else 1)
        if max(sizes.values()) < for_first:
            return [
                f"Too few patients in every {self.kind}: with at most {max(sizes.values())}, no "
                f"difference can be significant. That needs a {self.kind} with {for_first} or more."
            ]
        needed = patients_needed(1)
        if small := [title for title, size in sizes.items() if size < needed]:
            return [
                f"Too few patients in {len(small)} of the {count_of(len(sizes), self.kind)}: "
                f"{list_ids(small)}. A significant difference needs at least {needed}."
            ]
        return []

    def write(self, out: Path) -> None:
        """Write the statistics as CSV, and the tables as CSV and LaTeX, into a folder."""
        statistics_csv, table_csv, table_tex = (out / name for name in SUBSET_FILES[self.kind])
        columns = [*self.subsets[0].key, *PairedTest._fields]
        columns.insert(columns.index("p_holm") + 1, "p_fdr")
        write_csv(statistics_csv, columns, self.tests.values())
        rows = [
            subset.key | {"method": label} | self._csv_cells(subset, cells)
            for subset in self.subsets
            for label, cells in self.tables[subset.title].items()
        ]
        write_csv(table_csv, list(rows[0]), rows)
        tables = {
            f"{s.title} ({self._describe_size(s)})": self.tables[s.title] for s in self.subsets
        }
        write_table_tex(
            table_tex, tables, self.metrics, self.marked, [self.caption], f"{self.kind}s"
        )

    def _csv_cells(self, subset: Subset, cells: Mapping[str, TableCell]) -> dict[str, Any]:
        """Return one method's cells for a row of the table's CSV file, by column."""
        row: dict[str, Any] = {}
        for metric in (*self.metrics, *self.unranked):
            name = metric.name
            row[f"{name}_n"] = subset.count_patients(name) if name in cells else 0
            fields = TableCell._fields if metric in self.metrics else ("mean", "std")
            row |= {f"{name}_{field}": getattr(cells.get(name), field, None) for field in fields}
        return row

    def _describe_size(self, subset: Subset) -> str:
        """Describe a subset's number of patients, as a range if it depends on the metric."""
        counts = {subset.count_patients(metric.name) for metric in self.metrics} - {0}
        return f"n = {min(counts)}" + (f" to {max(counts)}" if len(counts) > 1 else "")


def write_subset_files(out: Path, kind: Kind, comparison: SubsetComparison | None) -> None:
    """Write the files for regions or for groups, or delete those of an earlier comparison."""
    if comparison:
        comparison.write(out)
        return
    for name in SUBSET_FILES[kind]:
        remove(out / name)
