"""An evaluation's scores for each group of scans, such as a site, that a manifest column names."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from srdbm_dist.data.column_splits import describe_similar_spellings
from srdbm_dist.data.entries import ScanEntry, normalise_heading
from srdbm_dist.data.store.contents import ScanRecord
from srdbm_dist.errors import UserError
from srdbm_dist.evaluation.averages import Row, group_rows, patient_means, summarise_patients
from srdbm_dist.models.description import count_of
from srdbm_dist.utils.files import write_csv

NO_GROUP = "(empty)"  # the group of the scans whose cell in the column is empty


def assign_groups(
    column: str,
    scans: Iterable[tuple[ScanEntry | ScanRecord, Mapping[str, str]]],
    source: Path | str,
) -> dict[str, str]:
    """Return the group of each scan to score, by scan id.

    Args:
        column: The value of `eval.group_by`, in upper or lower case. It names `session` or one of
            the manifest's further columns.
        scans: Each scan to score, with its cells in the further columns.
        source: Where the scans are from, for the error message.

    Raises:
        UserError: If none of the scans has a value in the column.
    """
    columns = {
        scan.id: {"session": scan.id.removeprefix(scan.subject)[1:], **cells}
        for scan, cells in scans
    }
    known = sorted({name for cells in columns.values() for name, cell in cells.items() if cell})
    if (heading := normalise_heading(column)) not in known:
        choices = f"Choose from {', '.join(known)}, or add" if known else "Add"
        raise UserError(
            f"eval.group_by={column}: the scans to score from {source} have no values in such a "
            f"column. {choices} a column of your own to the manifest and run `srdbm prepare` again."
        )
    return {scan: cells.get(heading) or NO_GROUP for scan, cells in columns.items()}


def group_warnings(column: str, of_scan: Mapping[str, str]) -> Iterator[str]:
    """Yield warnings about scans without a value, and about a group that is spelt in two ways."""
    if ungrouped := [scan for scan, group in of_scan.items() if group == NO_GROUP]:
        yield (
            f"eval.group_by={column} puts {count_of(len(ungrouped), 'scan')} without a value, such "
            f"as {ungrouped[0]}, into the group {NO_GROUP}."
        )
    if alike := describe_similar_spellings(of_scan.values()):
        yield f"eval.group_by={column} makes a group of each spelling. {alike}"


def summarise_groups(
    column: str, of_scan: dict[str, str], rows: list[Row], metrics: Sequence[str]
) -> Row:
    """Return the `groups` entry of summary.json, with each method's scores in each group.

    A group's score is the mean over its patients, of their slices in that group. A patient with a
    T1w and a FLAIR scan therefore counts once in each of those two groups.

    Args:
        column: The manifest column that names the groups.
        of_scan: Each scan's group, by scan id.
        rows: The scores of every slice under every method.
        metrics: The names of the metrics.
    """
    grouped = group_rows((row | {"group": of_scan[row["scan"]]} for row in rows), "group")
    groups = {group: grouped[group] for group in sorted(grouped, key=_natural_order)}
    return {
        "column": column,
        "of_scan": of_scan,
        "subjects": {group: len(group_rows(rows, "subject")) for group, rows in groups.items()},
        "metrics": {
            group: {
                method: summarise_patients(patient_means(slices, metrics), metrics)
                for method, slices in group_rows(rows, "method").items()
            }
            for group, rows in groups.items()
        },
    }


def _natural_order(text: str) -> tuple[list[str | float], str]:
    """Return a key that sorts the numbers in texts by value, so that site 2 precedes site 10."""
    parts = re.split(r"([0-9]+(?:\.[0-9]+)?)", text.casefold())
    return [float(part) if index % 2 else part for index, part in enumerate(parts)], text


def write_group_table(out: Path, groups: Row, method: str, metrics: Sequence[str]) -> None:
    """Write groups.csv, with one method's means from the result of `summarise_groups`."""
    rows = (
        {"group": group, "subjects": groups["subjects"][group]}
        | {name: spread["mean"] for name, spread in scores[method].items()}
        for group, scores in groups["metrics"].items()
    )
    write_csv(out / "groups.csv", ("group", "subjects", *metrics), rows)
