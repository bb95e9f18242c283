"""Joining a sweep's results with its jobs' states, for the page and for MLflow."""

from collections.abc import Sequence
from pathlib import Path

from srdbm_dist.config.loading import as_override
from srdbm_dist.errors import SrdbmError, bullets
from srdbm_dist.experiments.sweep.record import PAGE, TABLE, Sweep, Trial
from srdbm_dist.experiments.sweep.results import Result, Setting, ranked_settings
from srdbm_dist.jobs.states import JobState, recorded_states, states_of
from srdbm_dist.metrics.definitions import COLUMNS
from srdbm_dist.tracking.background import best_effort
from srdbm_dist.tracking.receipts import RESULT_RECEIPT
from srdbm_dist.tracking.run_folder import Run
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import json_digest

_MOST_LISTED = 10


class UnfinishedTrials(SrdbmError):
    """The page and the table have the others."""


def results_of(out: Path, *, have_ended: bool = False) -> list[Result]:
    """Slurm is not asked about jobs that `have_ended`."""
    trials = Sweep.read(out).trials
    left = [out / trial.folders[0] for trial in trials if not trial.is_done(out)]
    states = {folder: recorded_states(folder) for folder in left} if have_ended else states_of(left)
    return [
        _unfinished(trial, states[out / trial.folders[0]])
        if out / trial.folders[0] in states
        else Result.of_finished(out, trial)
        for trial in trials
    ]


def _unfinished(trial: Trial, jobs: Sequence[JobState]) -> Result:
    job = next((job for job in jobs if job.state != "done"), None)
    return Result(trial, job.state, job.detail) if job else Result(trial, "not run")


def report_sweep(out: Path, *, have_ended: bool = False) -> list[Result]:
    from srdbm_dist.experiments.sweep.report import write_report  # imports matplotlib

    results = results_of(out, have_ended=have_ended)
    (out / RESULT_RECEIPT).unlink(missing_ok=True)
    write_report(out, Sweep.read(out), results)
    return results


def conclude(out: Path) -> None:
    sweep, results = Sweep.read(out), report_sweep(out, have_ended=True)
    if sweep.is_tracked:
        best_effort(lambda: track_sweep(out, results), sweep.patience_seconds, f"srdbm sync {out}")


def _best(sweep: Sweep, results: Sequence[Result]) -> tuple[Setting, str] | None:
    best = ranked_settings(results, sweep.metric)[0]
    words = " ".join(as_override(key, value) for key, value in best.values.items())
    return None if best.mean(sweep.metric) is None else (best, words or "the one setting")


def require_finished(out: Path) -> None:
    """Also names the best setting so far."""
    sweep, results = Sweep.read(out), results_of(out, have_ended=True)
    if best := _best(sweep, results):
        column = COLUMNS[sweep.metric]
        figure = column.text(best[0].mean(sweep.metric))
        log.info("Best by %s: %s, with %s.", column.heading[:-2], best[1], figure)
    if left := [result for result in results if result.state != "done"]:
        causes = (f"{r.trial.name}: {r.state}. {r.cause}".strip() for r in left[:_MOST_LISTED])
        raise UnfinishedTrials(
            f"{len(left)} of {len(results)} trials are unfinished:{bullets(causes)}\n"
            f"{out / PAGE} has the others. See `srdbm logs {out}`, and run the command again to "
            "continue."
        )


def track_sweep(out: Path, results: Sequence[Result]) -> None:
    from srdbm_dist.tracking.sweeps import close_sweep

    sweep, states = Sweep.read(out), {result.state for result in results}
    status = "FINISHED" if states == {"done"} else "FAILED" if "failed" in states else "KILLED"
    tags = {"grid": ", ".join(sweep.keys), "trials": str(len(results))}
    metrics = {"trials_done": float(sum(result.state == "done" for result in results))}
    if best := _best(sweep, results):
        tags["best"] = best[1]
        metrics |= {f"best_{m}": mean for m in COLUMNS if (mean := best[0].mean(m)) is not None}
    close_sweep(
        out,
        sweep.experiment,
        sweep.id,
        "RUNNING" if states & {"running", "queued"} else status,
        trials=[_identities(out, result) for result in results],
        tags=tags,
        metrics=metrics,
        files=[out / TABLE, out / PAGE],
    )


def _identities(out: Path, result: Result) -> list[str]:
    """Of its training and its evaluation, in MLflow."""
    run = Run(out / result.trial.run) if result.trial.run else None
    training = [run.facts()["id"]] if run and run.exists else []
    return training + ([json_digest(result.summary["settings"])] if result.summary else [])
