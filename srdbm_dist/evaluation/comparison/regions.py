"""The comparison of methods within each labelled region, such as a lesion."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from srdbm_dist.evaluation.comparison.pairing import list_ids
from srdbm_dist.evaluation.comparison.results import EvaluationResult
from srdbm_dist.evaluation.comparison.subsets import Subset, SubsetComparison
from srdbm_dist.metrics.definitions import METRICS, Metric
from srdbm_dist.metrics.recorded_metrics import recorded_metric


def _percentage(name: str, label: str, digits: int) -> Metric:
    """Return a measure of a region that is shown in percent, and ranked with the lowest first."""
    metric = recorded_metric(name, {"label": f"{label} (%)", "higher_is_better": False})
    return replace(metric, scale=100, digits=digits)


# Bias is best at 0 and recovered contrast at 1, so each is tested by its distance from there.
_TESTED = (
    METRICS["psnr"],
    METRICS["ssim"],
    _percentage("mae", "MAE", 2),
    _percentage("absolute_bias", "Absolute bias", 2),
    _percentage("contrast_error", "Contrast error", 1),
)
_UNRANKED = (
    _percentage("bias", "Bias", 2),
    _percentage("contrast_recovered", "Contrast recovered", 1),
)


def compare_regions(
    evaluations: Sequence[EvaluationResult],
) -> tuple[SubsetComparison | None, list[str]]:
    """Compare paired evaluations in each label, on the patients who have that label.

    Returns:
        The comparison, or None unless two evaluations scored the same label map. The notes that
        follow name the evaluations and patients that are left out, and labels that are too rare.
    """
    having = [evaluation for evaluation in evaluations if "regions" in evaluation.summary]
    if not having:
        return None, []
    notes = []
    if lacking := [e.label for e in evaluations if "regions" not in e.summary]:
        effect = "The regions are compared among the others."
        if len(having) == 1:
            effect = "No regions are compared."
        elif evaluations[0].label in lacking:
            effect = "Without the reference, the regions are not tested."
        notes.append(
            f"There are no region scores for {', '.join(lacking)}. {effect} To get them, evaluate "
            "into a new --out, on a store with labels and with eval.whole_volume=true."
        )
    if len(having) == 1:
        return None, notes
    subjects, label_notes = _subjects_with_same_labels(having)
    notes += label_notes
    labels = sorted({label for evaluation in having for label in evaluation.region_scores})
    subsets = [_pair_label(label, subjects, evaluations, having) for label in labels]
    subsets = [s for s in subsets if any(s.count_patients(metric.name) for metric in _TESTED)]
    if not subsets:
        return None, [*notes, "No regions are compared, as no patient has one in every evaluation."]
    comparison = SubsetComparison.run("region", subsets, _TESTED, _UNRANKED)
    return comparison, [*notes, *comparison.describe_too_few_patients()]


def _subjects_with_same_labels(
    evaluations: Sequence[EvaluationResult],
) -> tuple[list[str], list[str]]:
    """Return the subjects whose label maps all evaluations share, and notes on the others."""
    first, *others = evaluations
    ours, scans = first.summary["regions"]["labels_digest"], first.scans
    left_out, notes = set(), []
    for other in others:
        theirs = other.summary["regions"]["labels_digest"]
        if differing := [
            subject
            for subject, ids in scans.items()
            if any(ours.get(scan) != theirs.get(scan) for scan in ids)
        ]:
            left_out.update(differing)
            notes.append(
                f"The region scores leave out {list_ids(differing, 20)}, for whom {first.label} "
                f"and {other.label} were scored with different label maps. Evaluate into a new "
                "--out, on a store with the same labels."
            )
    return [subject for subject in first.subjects if subject not in left_out], notes


def _pair_label(
    label: int,
    subjects: Sequence[str],
    evaluations: Sequence[EvaluationResult],
    having: Sequence[EvaluationResult],
) -> Subset:
    """Collect the subjects' scores in one label, from the evaluations in `having`."""
    names = (each.summary["regions"].get("names", {}).get(str(label)) for each in having)
    name = next(filter(None, names), "")
    rows = {
        each.label: [_measures(each.region_scores.get(label, {}).get(s)) for s in subjects]
        for each in having
    }
    scores = {
        metric.name: {
            method: [row.get(metric.name, math.nan) for row in patients]
            for method, patients in rows.items()
        }
        for metric in (*_TESTED, *_UNRANKED)
    }
    title = f"{name} (label {label})" if name else f"label {label}"
    return Subset.pair({"label": label, "name": name}, title, evaluations, scores)


def _measures(row: Mapping[str, float] | None) -> dict[str, float]:
    """Return a row of regions.csv with the two distances that are tested, or {} for no row."""
    if row is None:
        return {}
    distances = {
        "absolute_bias": abs(row["bias"]),
        "contrast_error": abs(row["contrast_recovered"] - 1),
    }
    return {**row, **distances}
