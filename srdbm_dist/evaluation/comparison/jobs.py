"""The job of `srdbm compare`, and the checks that are made before it is started or queued."""

from collections.abc import Collection
from functools import partial
from pathlib import Path

from srdbm_dist.evaluation.comparison.pairing import pair_evaluations
from srdbm_dist.evaluation.comparison.request import MARKER, ComparisonRequest
from srdbm_dist.evaluation.comparison.results import EvaluationResult
from srdbm_dist.jobs.attach import jobs_to_await
from srdbm_dist.jobs.job import FolderProgress, Job, Task
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.workflow import Stage
from srdbm_dist.utils.files import read_json


def plan_comparison(
    comparison: ComparisonRequest, placement: Placement, needs: Collection[Path] = ()
) -> Stage:
    """Plan the job that compares evaluations, and check those that are already finished.

    The job waits for the evaluations in `needs`, which are earlier stages of the same workflow.
    On Slurm it also waits for any that other commands have queued.
    """
    folders = {label: path for label, path in comparison.folders.items() if path not in needs}
    queued = jobs_to_await(placement.profile, *folders.values())
    finished = [
        EvaluationResult.read(label, path) for label, path in folders.items() if path not in queued
    ]
    notes = pair_evaluations(finished, comparison).notes if finished else []
    call = partial(_run_comparison, comparison)
    return Stage(
        comparison.out,
        [Job("compare", "gather", comparison.out, call, progress=comparison_progress)],
        comparison.claim,
        comparison.check,
        needs=list(needs),
        after=list(queued.values()),
        # The job repeats these notes, but on Slurm only into its log.
        warnings=notes if placement.profile and len(finished) == len(comparison.folders) else [],
        required_settings={
            "the command": "compare",
            "the evaluations": [f"{label}={path}" for label, path in comparison.folders.items()],
            "--subject": comparison.subject,
            "--common-subjects": comparison.common_subjects,
        },
    )


def comparison_progress(folder: Path) -> FolderProgress:
    """Report whether the comparison in a folder has been written."""
    if (folder / MARKER).exists() and "notes" in read_json(folder / MARKER):
        return FolderProgress(1, f"complete; see {folder / 'report.html'}")
    return FolderProgress(0, "not started")


def _run_comparison(comparison: ComparisonRequest, task: Task) -> None:
    """Compare finished evaluations, and write the tables, figures and report."""
    from srdbm_dist.evaluation.comparison.compare import (  # imports matplotlib
        read_evaluations,
        write_comparison,
    )

    write_comparison(comparison, read_evaluations(comparison))
