"""The comparison of methods within each group of scans, such as a site."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from srdbm_dist.data.entries import normalise_heading
from srdbm_dist.errors import UserError
from srdbm_dist.evaluation.comparison.pairing import list_ids
from srdbm_dist.evaluation.comparison.results import EvaluationResult
from srdbm_dist.evaluation.comparison.subsets import Subset, SubsetComparison
from srdbm_dist.metrics.definitions import Metric


def compare_groups(
    evaluations: Sequence[EvaluationResult], metrics: Sequence[Metric]
) -> tuple[SubsetComparison | None, list[str]]:
    """Compare paired evaluations in each group of every column that one of them was grouped by.

    All evaluations scored the same scans, so the groups that one recorded apply to the others too.

    Returns:
        The comparison, or None if there are no groups. The notes that follow name the columns on
        which the evaluations disagree, and the groups that are too small.
    """
    by_column: dict[str, dict[str, dict[str, str]]] = {}
    spellings: dict[str, str] = {}  # eval.group_by=Site and eval.group_by=site name one column
    for evaluation in evaluations:
        if groups := evaluation.summary.get("groups"):
            column = spellings.setdefault(normalise_heading(groups["column"]), groups["column"])
            by_column.setdefault(column, {})[evaluation.label] = groups["of_scan"]
    scans = [scan for ids in evaluations[0].scans.values() for scan in ids]
    subsets, notes = [], []
    for column, recorded in by_column.items():
        if disputed := [s for s in scans if len({each.get(s) for each in recorded.values()}) > 1]:
            notes.append(
                f"The groups of eval.group_by={column} are left out, as {', '.join(recorded)} "
                f"disagree on the group of {list_ids(disputed)}. Evaluate into a new --out, on a "
                "store with the same manifest columns."
            )
        else:
            subsets += _pair_groups(column, next(iter(recorded.values())), evaluations, metrics)
    if not subsets:
        return None, notes
    comparison = SubsetComparison.run("group", subsets, metrics)
    return comparison, [*notes, *comparison.describe_too_few_patients()]


def _pair_groups(
    column: str,
    group_of_scan: Mapping[str, str],
    evaluations: Sequence[EvaluationResult],
    metrics: Sequence[Metric],
) -> list[Subset]:
    """Collect each group's per-patient scores, over only the patient's scans in that group."""
    members: dict[str, dict[str, list[str]]] = {}  # scan ids by group and subject
    for subject, scans in evaluations[0].scans.items():
        for scan in scans:
            members.setdefault(group_of_scan[scan], {}).setdefault(subject, []).append(scan)
    subsets = []
    for group, patients in sorted(members.items()):
        scores = {
            metric.name: {
                each.label: [_mean_of_slices(each, ids, metric) for ids in patients.values()]
                for each in evaluations
                if metric.name in each.scores
            }
            for metric in metrics
        }
        key = {"column": column, "group": group}
        subsets.append(Subset.pair(key, f"{column} = {group}", evaluations, scores))
    return subsets


def _mean_of_slices(evaluation: EvaluationResult, scans: Sequence[str], metric: Metric) -> float:
    """Return a metric's mean over the slices of some scans, or NaN if it is undefined on all.

    Raises:
        UserError: If a slice lacks one of the paper's metrics, which are always defined.
    """
    values = np.concatenate([evaluation.slice_scores[scan][metric.name] for scan in scans])
    defined = values[np.isfinite(values)]
    if metric.is_in_paper and defined.size < values.size:
        raise UserError(
            f"{evaluation.folder / 'slices.csv'} has no number for the {metric.name} of a slice of "
            f"{' or '.join(scans)}. Evaluate again."
        )
    return float(defined.mean()) if defined.size else math.nan
