"""Checks of whether MLflow is up to date with an output folder, made without contacting MLflow.

The checks compare the folder's results with its receipts, which are small files that record what
has been sent to MLflow.
"""

import os
from collections.abc import Sequence
from pathlib import Path

from srdbm_dist.evaluation.request import SUMMARY
from srdbm_dist.experiments.scaling import study
from srdbm_dist.experiments.sweep import record
from srdbm_dist.jobs.states import JobState
from srdbm_dist.tracking.receipts import PROGRESS, RESULT_RECEIPT, is_received, read_receipt
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.utils.files import is_locked, read_json

_MLFLOW_STATUS_BY_JOB_STATE = {"running": "RUNNING", "queued": "SCHEDULED", "failed": "FAILED"}
# Each file that marks a finished result, paired with the JSON file that holds its `is_tracked`.
_RESULT_FILES = ((SUMMARY, SUMMARY), (study.TABLE, study.MARKER), (record.TABLE, record.MARKER))


def expected_mlflow_status(run: RunFolder, jobs: Sequence[JobState]) -> str:
    """Return the status that MLflow should show for a training run, such as RUNNING or FINISHED.

    The status follows from the run's files and the state of its last job. If that state is unknown,
    the run keeps the status that it last reported to MLflow.
    """
    if run.is_complete:
        return "FINISHED"
    if is_locked(run.lock):
        return "RUNNING"
    if jobs and jobs[-1].state != "unknown":
        return _MLFLOW_STATUS_BY_JOB_STATE.get(jobs[-1].state, "KILLED")
    reported = read_receipt(run.path / PROGRESS).get("status", "KILLED")
    return "KILLED" if reported == "RUNNING" and not jobs else reported


def tracking_gap(folder: Path, jobs: Sequence[JobState]) -> str | None:
    """Describe which of an output folder's results have not reached MLflow, if any.

    Args:
        folder: The folder of a training run, an evaluation, a scaling study or a sweep.
        jobs: The states of the folder's jobs.

    Returns:
        A sentence to print after "MLflow is behind.", or None. It is also None if tracking is off.
    """
    is_running, run = any(job.state == "running" for job in jobs), RunFolder(folder)
    if run.exists and not run.receipt.exists():
        return _describe_run_gap(run, jobs, is_running) if run.config().tracking.enabled else None
    if run.exists:
        return _describe_other_destination(run.receipt)
    for result, marker in _RESULT_FILES:
        if (folder / result).exists() and not is_running:
            if (folder / RESULT_RECEIPT).exists():
                return _describe_other_destination(folder / RESULT_RECEIPT)
            return "It lacks this result." if read_json(folder / marker).get("is_tracked") else None
    return None


def _describe_run_gap(run: RunFolder, jobs: Sequence[JobState], is_running: bool) -> str | None:
    """Describe which steps, status or model of a partly sent training run MLflow lacks, if any."""
    sent, status = read_receipt(run.path / PROGRESS), expected_mlflow_status(run, jobs)
    step = (run.latest_metrics() or {}).get("step", 0)
    failure = f" The last try failed: {sent['failure']}" if "failure" in sent else ""
    if is_running or status == "RUNNING":  # a lag is normal: the job sends every few seconds
        return f"It has {sent.get('step', 0)} steps.{failure}" if failure else None
    if run.is_complete:
        return f"It lacks the model.{failure}"
    if sent.get("step", 0) < step:
        return f"It has {sent.get('step', 0)} steps of {step}.{failure}"
    if sent.get("status", status) != status and status != "SCHEDULED":
        return f"It calls this run {sent['status']}, not {status}.{failure}"
    return None


def _describe_other_destination(receipt: Path) -> str | None:
    """Return a sentence naming the MLflow that a result went to, if another is now selected.

    The default MLflow database depends on the working directory, so a difference counts only if an
    environment variable selects the MLflow.
    """
    is_chosen = os.environ.get("MLFLOW_TRACKING_URI") or os.environ.get("MLFLOW_REGISTRY_URI")
    went_to = read_receipt(receipt).get("tracking_uri")
    if is_chosen and went_to and not is_received(receipt):
        return f"This went to {went_to}."
    return None
