"""Collection of a sweep's trial scores and job states, for its report, the console and MLflow."""

from collections.abc import Sequence
from pathlib import Path

from srdbm_dist.config.loading import format_override
from srdbm_dist.errors import SrdbmError, bullets
from srdbm_dist.experiments.sweep.record import PAGE, TABLE, SweepRecord, TrialRecord
from srdbm_dist.experiments.sweep.results import (
    TrialGroup,
    TrialResult,
    rank_trial_groups,
    sweep_metrics,
)
from srdbm_dist.jobs.states import JobState, job_states_of_folders, recorded_states
from srdbm_dist.tracking.background import send_or_warn
from srdbm_dist.tracking.receipts import RESULT_RECEIPT
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import json_digest

_MAX_LISTED_TRIALS = 10


class UnfinishedTrialsError(SrdbmError):
    """The error that a sweep has ended with some trials failed, stopped or never run.

    The sweep's report and table still hold the results of the finished trials.
    """


def read_trial_results(out: Path, *, have_ended: bool = False) -> list[TrialResult]:
    """Read the outcome of each trial of a sweep: its scores if finished, or else its job's state.

    Args:
        out: The sweep's folder.
        have_ended: Whether all jobs are known to have ended. If so, their states come from their
            records, and Slurm is not queried.
    """
    trials = SweepRecord.read(out).trials
    unfinished = [out / trial.folders[0] for trial in trials if not trial.is_done(out)]
    states = (
        {folder: recorded_states(folder) for folder in unfinished}
        if have_ended
        else job_states_of_folders(unfinished)
    )
    return [
        _unfinished_result(trial, states[out / trial.folders[0]])
        if out / trial.folders[0] in states
        else TrialResult.read_finished(out, trial)
        for trial in trials
    ]


def _unfinished_result(trial: TrialRecord, jobs: Sequence[JobState]) -> TrialResult:
    """Build an unfinished trial's result from the state of its first job that is not done."""
    job = next((job for job in jobs if job.state != "done"), None)
    return TrialResult(trial, job.state, job.detail) if job else TrialResult(trial, "not run")


def report_sweep(out: Path, *, have_ended: bool = False) -> list[TrialResult]:
    """Rewrite a sweep's HTML report and CSV table from its trials, and return the trials' results.

    The sweep's MLflow receipt is deleted, because MLflow does not have the new report.

    Args:
        out: The sweep's folder.
        have_ended: Whether all jobs are known to have ended, so that Slurm need not be queried.
    """
    from srdbm_dist.experiments.sweep.report import write_sweep_report  # imports matplotlib

    results = read_trial_results(out, have_ended=have_ended)
    (out / RESULT_RECEIPT).unlink(missing_ok=True)
    write_sweep_report(out, SweepRecord.read(out), results)
    return results


def conclude_sweep(out: Path) -> None:
    """Write the report of a sweep whose jobs have ended, and log it to MLflow if tracking is on.

    A failure to reach MLflow gives only a warning.
    """
    sweep, results = SweepRecord.read(out), report_sweep(out, have_ended=True)
    if sweep.is_tracked:
        send_or_warn(lambda: track_sweep(out, results), sweep.patience_seconds, f"srdbm sync {out}")


def _best_group(
    sweep: SweepRecord, results: Sequence[TrialResult]
) -> tuple[TrialGroup, str] | None:
    """Return the best group of trials with its values as `key=value` text, if any is ranked."""
    best = rank_trial_groups(results, sweep.metric, sweep_metrics(sweep, results))[0]
    description = " ".join(format_override(key, value) for key, value in best.values.items())
    return None if best.mean(sweep.metric) is None else (best, description or "the one setting")


def require_finished(out: Path) -> None:
    """Log the best configuration of an ended sweep, and check that all of its trials finished.

    Raises:
        UnfinishedTrialsError: If any trial is unfinished. The message lists each with its cause.
    """
    sweep, results = SweepRecord.read(out), read_trial_results(out, have_ended=True)
    if best := _best_group(sweep, results):
        metric = sweep_metrics(sweep, results)[sweep.metric]
        score = metric.format_value(best[0].mean(sweep.metric))
        log.info("Best by %s: %s, with %s.", metric.label, best[1], score)
    if unfinished := [result for result in results if result.state != "done"]:
        causes = (
            f"{r.trial.name}: {r.state}. {r.cause}".strip() for r in unfinished[:_MAX_LISTED_TRIALS]
        )
        raise UnfinishedTrialsError(
            f"{len(unfinished)} of {len(results)} trials are unfinished:{bullets(causes)}\n"
            f"{out / PAGE} has the finished trials. See `srdbm logs {out}`, and run the command "
            "again to continue."
        )


def track_sweep(out: Path, results: Sequence[TrialResult]) -> None:
    """Log a sweep's status, best scores, table and report to the sweep's parent run in MLflow."""
    from srdbm_dist.tracking.sweeps import close_sweep

    sweep, states = SweepRecord.read(out), {result.state for result in results}
    status = "FINISHED" if states == {"done"} else "FAILED" if "failed" in states else "KILLED"
    tags = {"grid": ", ".join(sweep.keys), "trials": str(len(results))}
    metrics = {"trials_done": float(sum(result.state == "done" for result in results))}
    if best := _best_group(sweep, results):
        tags["best"] = best[1]
        means = {name: best[0].mean(name) for name in sweep_metrics(sweep, results)}
        metrics |= {f"best_{name}": mean for name, mean in means.items() if mean is not None}
    close_sweep(
        out,
        sweep.experiment,
        sweep.id,
        "RUNNING" if states & {"running", "queued"} else status,
        trials=[_mlflow_identities(out, result) for result in results],
        tags=tags,
        metrics=metrics,
        files=[out / TABLE, out / PAGE],
    )


def _mlflow_identities(out: Path, result: TrialResult) -> list[str]:
    """Return the identifiers by which a trial's training and evaluation are found in MLflow."""
    run = RunFolder(out / result.trial.run) if result.trial.run else None
    training = [run.read_metadata()["id"]] if run and run.exists else []
    return training + ([json_digest(result.summary["settings"])] if result.summary else [])
