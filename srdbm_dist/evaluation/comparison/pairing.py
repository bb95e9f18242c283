"""Checking that evaluations scored the same data, and restricting them to their common subjects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srdbm_dist.config.sections import SPLIT_KEYS, DataConfig
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.evaluation.comparison.request import MARKER, ComparisonRequest
from srdbm_dist.evaluation.comparison.results import EvaluationResult
from srdbm_dist.evaluation.example_slices import EXAMPLES, read_example
from srdbm_dist.models.description import count_of

_CURE = "Evaluate every model on one store, with one eval.split and eval.slice_stride."
_EXAMPLE_TOLERANCE = 2e-3  # a few steps of float16, in which the example slices are stored


class PairedEvaluations(NamedTuple):
    """Evaluations that hold the scores of the same slices of the same scans.

    Attributes:
        evaluations: The evaluations, with the reference first.
        notes: What a reader must know about subjects that were left out or not fully checked.
    """

    evaluations: list[EvaluationResult]
    notes: list[str]


def pair_evaluations(
    evaluations: Sequence[EvaluationResult], request: ComparisonRequest
) -> PairedEvaluations:
    """Check that evaluations scored the same slices of the same scans, as paired tests need.

    If the request asks for common subjects, the other subjects are left out first.

    Raises:
        UserError: If the subjects, slices, voxels or data settings differ, there is no common
            subject, or the request's `subject` is not among those compared.
    """
    if request.common_subjects:
        paired = _pair_common_subjects(evaluations)
    else:
        _check_same_cohort(evaluations)
        paired = PairedEvaluations(list(evaluations), [])
    subjects = paired.evaluations[0].subjects
    if request.subject is not None and request.subject not in subjects:
        raise UserError(f"--subject {request.subject} is not one of: {', '.join(subjects)}.")
    return paired


def list_ids(ids: Sequence[str], limit: int = 5) -> str:
    """List ids for a message, and only count those beyond the limit."""
    more = f" and {len(ids) - limit} more" if len(ids) > limit else ""
    return ", ".join(ids[:limit]) + more


def _check_same_cohort(evaluations: Sequence[EvaluationResult]) -> None:
    """Raise `UserError` unless all evaluations scored the same slices of one store's split."""
    first, *others = evaluations
    problems = []
    for other in others:
        if subjects := sorted(set(first.subjects) ^ set(other.subjects)):
            problems.append(
                f"{other.folder} has other subjects: {list_ids(subjects)} in only one of the two"
            )
        elif problem := _describe_other_slices(first, other):
            problems.append(problem)
        elif first.setting("scans") != other.setting("scans"):
            problems.append(f"{other.folder} is from a store with other voxels or data settings")
    if problems:
        cure = _CURE
        if any(other.scans != first.scans for other in others):
            cure += " To compare only the subjects that they share, add --common-subjects."
        raise UserError(f"These cannot be paired with {first.folder}:{bullets(problems)}\n{cure}")


def _pair_common_subjects(evaluations: Sequence[EvaluationResult]) -> PairedEvaluations:
    """Keep the subjects of whom every evaluation scored the same scans, and check those scans."""
    first, *others = scans = [evaluation.scans for evaluation in evaluations]
    in_all = [subject for subject in first if all(subject in each for each in others)]
    # A store that has grown may hold a new session of a subject, whose mean then covers more scans.
    uneven = [s for s in in_all if any(each[s] != first[s] for each in others)]
    common = set(in_all) - set(uneven)
    if not common:
        cohorts = (
            f"{evaluation.folder} has {list_ids([scan for ids in each.values() for scan in ids])}"
            for evaluation, each in zip(evaluations, scans, strict=True)
        )
        raise UserError(
            "--common-subjects found no subject with the same scans in every evaluation:"
            f"{bullets(cohorts)}\n{_CURE}"
        )
    restricted = [evaluation.restricted_to(common) for evaluation in evaluations]
    notes = [
        f"--common-subjects leaves out {len(e.left_out)} of the {len(e.left_out) + len(common)} "
        f"subjects of {e.label}: {list_ids(e.left_out, 20)}."
        + (f" {MARKER} lists them all." if len(e.left_out) > 20 else "")
        for e in restricted
        if e.left_out
    ]
    if uneven:
        notes.append(
            f"--common-subjects leaves out {list_ids(uneven, 20)}, of whom the evaluations scored "
            "different scans."
        )
    notes += _check_same_scans(restricted) + _describe_other_splits(restricted)
    return _without_unlike_operation_counts(PairedEvaluations(restricted, notes))


def _describe_other_splits(evaluations: Sequence[EvaluationResult]) -> list[str]:
    """Return a note if the common subjects are not in the same split in every evaluation."""
    splits = {e.label: split for e in evaluations if (split := e.setting("eval.split"))}
    if len(set(splits.values())) < 2:
        return []
    listed = ", ".join(f"{split} for {label}" for label, split in splits.items())
    return [
        f"The common subjects are in different splits: {listed}. This favours a method that was "
        "trained or tuned on them."
    ]


def _check_same_scans(evaluations: Sequence[EvaluationResult]) -> list[str]:
    """Check that scans with the same id had the same voxels, degradation and scored slices.

    Returns:
        A note for each evaluation that recorded too little for a full check of its voxels.

    Raises:
        UserError: If the evaluations differ in one of these.
    """
    anchor = next((e for e in evaluations if "scan_digests" in e.summary), evaluations[0])
    problems, notes = [], []
    for other in evaluations:
        if other is anchor:
            continue
        problem = _describe_other_settings(anchor, other) or _describe_other_slices(anchor, other)
        is_one_store = anchor.setting("scans") and anchor.setting("scans") == other.setting("scans")
        if not problem and not is_one_store:
            scans, caveat = _find_other_voxels(anchor, other)
            if scans:
                problem = f"{other.folder} has other voxels under the same id: {list_ids(scans)}"
            if caveat:
                notes.append(
                    f"{other.label} is from an earlier release, which recorded no hash of each "
                    f"scan. {caveat} Evaluate it into a new --out for a full check."
                )
        if problem:
            problems.append(problem)
    if problems:
        raise UserError(
            f"Even on their common subjects, these cannot be paired with {anchor.folder}:"
            f"{bullets(problems)}\n{_CURE}"
        )
    return notes


def _describe_other_slices(first: EvaluationResult, other: EvaluationResult) -> str | None:
    """Describe the slices that only one of two evaluations scored, or return None if none."""
    if unshared := first.slices ^ other.slices:
        _, scan, number = min(unshared)
        return f"{other.folder} has other slices: {len(unshared)}, such as {number} of {scan}"
    return None


def _describe_other_settings(first: EvaluationResult, other: EvaluationResult) -> str | None:
    """Describe the data settings in which two evaluations' stores differ, apart from the split."""
    ours, theirs = (
        DataConfig(**each.summary.get("data", {})).model_dump(mode="json", exclude=SPLIT_KEYS)
        for each in (first, other)
    )
    changes = [f"data.{k}={theirs[k]}, not {ours[k]}" for k in ours if ours[k] != theirs[k]]
    return f"{other.folder} is from a store with {'; '.join(changes)}" if changes else None


def _find_other_voxels(
    first: EvaluationResult, other: EvaluationResult
) -> tuple[list[str], str | None]:
    """Find the scans whose voxels differ between two evaluations of the same slices.

    Returns:
        The ids of those scans, and a sentence on what was checked if a hash was missing.
    """
    scans = [scan for ids in first.scans.values() for scan in ids]
    ours, theirs = (each.summary.get("scan_digests", {}) for each in (first, other))
    if all(scan in ours and scan in theirs for scan in scans):
        return [scan for scan in scans if ours[scan] != theirs[scan]], None
    keys = {example["scan"]: example["key"] for example in first.summary.get("examples", [])}
    has_examples = all((each.folder / EXAMPLES).exists() for each in (first, other))
    if not has_examples or not keys.keys() >= set(scans):
        return [], (
            f"Without {EXAMPLES}, its {count_of(len(scans), 'scan')} could be matched with those "
            f"of {first.label} only by id and data settings."
        )
    differing = [scan for scan in scans if not _has_same_example(first, other, keys[scan])]
    return differing, f"Its voxels were checked against {first.label} on one slice of each scan."


def _has_same_example(first: EvaluationResult, other: EvaluationResult, key: str) -> bool:
    """Return whether a scan's example slice has one truth, input and mask in two evaluations."""
    ours, theirs = (
        np.stack([example.truth, example.input, example.mask])
        for example in (read_example(each.folder, key) for each in (first, other))
    )
    return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=0, atol=_EXAMPLE_TOLERANCE)


def _without_unlike_operation_counts(paired: PairedEvaluations) -> PairedEvaluations:
    """Drop the operation counts of restricted evaluations, if they are for scans of other sizes.

    An evaluation counts operations for its median scan, which need not be a common subject's.
    """
    costs = [e.summary["cost"] for e in paired.evaluations if e.summary.get("cost")]
    sizes = {repr([cost.get("slice_shape"), cost.get("slices")]) for cost in costs}
    affected = [e.label for e in paired.evaluations if e.left_out and e.summary.get("cost")]
    if len(sizes) < 2 or not affected:
        return paired
    unknown = dict.fromkeys(("gflop_per_slice", "gflop_per_volume"))
    evaluations = [
        replace(e, summary=e.summary | {"cost": e.summary["cost"] | unknown})
        if e.label in affected
        else e
        for e in paired.evaluations
    ]
    note = (
        f"The GFLOP of {', '.join(affected)} are left out, as the evaluations counted them for "
        "scans of different sizes."
    )
    return PairedEvaluations(evaluations, [*paired.notes, note])
