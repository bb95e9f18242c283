"""What MLflow should say of a folder, and whether it does. MLflow itself is not asked."""

import os
from collections.abc import Sequence
from pathlib import Path

from srdbm_dist.evaluation.request import SUMMARY
from srdbm_dist.experiments.scaling import study
from srdbm_dist.experiments.sweep import record
from srdbm_dist.jobs.states import JobState
from srdbm_dist.tracking.receipts import PROGRESS, RESULT_RECEIPT, is_received, read_receipt
from srdbm_dist.tracking.run_folder import Run
from srdbm_dist.utils.files import is_held, read_json

_OF_JOB = {"running": "RUNNING", "queued": "SCHEDULED", "failed": "FAILED"}
# Each with the record that says whether it is tracked.
_RESULTS = ((SUMMARY, SUMMARY), (study.TABLE, study.MARKER), (record.TABLE, record.MARKER))


def true_status(run: Run, jobs: Sequence[JobState]) -> str:
    """In MLflow's words. Without a word from its job, a run is as it last reported."""
    if run.is_complete:
        return "FINISHED"
    if is_held(run.lock):
        return "RUNNING"
    if jobs and jobs[-1].state != "unknown":
        return _OF_JOB.get(jobs[-1].state, "KILLED")
    reported = read_receipt(run.path / PROGRESS).get("status", "KILLED")
    return "KILLED" if reported == "RUNNING" and not jobs else reported


def tracking_gap(folder: Path, jobs: Sequence[JobState]) -> str | None:
    """How MLflow is behind this folder, if it is."""
    is_running, run = any(job.state == "running" for job in jobs), Run(folder)
    if run.exists and not run.receipt.exists():
        return _gap_of_run(run, jobs, is_running) if run.config().tracking.enabled else None
    if run.exists:
        return _elsewhere(run.receipt)
    for result, marker in _RESULTS:
        if (folder / result).exists() and not is_running:
            if (folder / RESULT_RECEIPT).exists():
                return _elsewhere(folder / RESULT_RECEIPT)
            return "It lacks this result." if read_json(folder / marker).get("is_tracked") else None
    return None


def _gap_of_run(run: Run, jobs: Sequence[JobState], is_running: bool) -> str | None:
    sent, status = read_receipt(run.path / PROGRESS), true_status(run, jobs)
    step = (run.latest_metrics() or {}).get("step", 0)
    failure = f" The last try failed: {sent['failure']}" if "failure" in sent else ""
    if is_running or status == "RUNNING":  # the job sends every few seconds
        return f"It has {sent.get('step', 0)} steps.{failure}" if failure else None
    if run.is_complete:
        return f"It lacks the model.{failure}"
    if sent.get("step", 0) < step:
        return f"It has {sent.get('step', 0)} steps of {step}.{failure}"
    if sent.get("status", status) != status and status != "SCHEDULED":
        return f"It calls this run {sent['status']}, not {status}.{failure}"
    return None


def _elsewhere(receipt: Path) -> str | None:
    """The default MLflow follows the working folder, so only a chosen one counts."""
    is_chosen = os.environ.get("MLFLOW_TRACKING_URI") or os.environ.get("MLFLOW_REGISTRY_URI")
    went_to = read_receipt(receipt).get("tracking_uri")
    return (
        f"This went to {went_to}." if is_chosen and went_to and not is_received(receipt) else None
    )
