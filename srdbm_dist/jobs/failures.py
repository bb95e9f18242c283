"""Finding the first cause of a job's failure, among those that it set off in the other ranks."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from srdbm_dist.jobs import log_files
from srdbm_dist.jobs.ledger import LaunchedJob, TaskOutcome, first_failure


class Failure(NamedTuple):
    """Why a job failed.

    Attributes:
        cause: The explanation for the user.
        log: The log file that shows the cause, if it is known.
        exit_code: The exit code that belongs to the error.
    """

    cause: str
    log: Path | None
    exit_code: int = 1


def explain_failure(
    folder: Path, job: LaunchedJob, job_id: str | None, outcomes: dict[int, TaskOutcome]
) -> Failure | None:
    """Find out why a job that has ended failed, from its tasks' outcomes and its Slurm logs.

    Args:
        folder: The jobs folder.
        job: The job's entry in the ledger.
        job_id: Slurm's job id, or None for a local job.
        outcomes: What the job's tasks recorded, by task index.

    Returns:
        The first cause, or None if neither the outcomes nor the logs show a failure.
    """
    logs = log_files.slurm_logs(folder, job_id)
    known_cause = log_files.find_known_cause(logs)
    # A task that was killed leaves "running" behind, and one that could not start leaves nothing.
    explained = {index for index, outcome in outcomes.items() if outcome.state != "running"}
    crash = next((e for e in log_files.find_first_exits(logs) if e.task not in explained), None)
    # A recorded failure may only be the result of a crash, or of a cause such as the time limit.
    recorded = first_failure(outcomes)
    if recorded and not crash and not (known_cause and len(explained) < len(outcomes)):
        log = folder / recorded.log if recorded.log else None
        return Failure(recorded.cause, log, recorded.exit_code)
    if known_cause:
        return Failure(*known_cause)
    if crash:
        log = log_files.slurm_task_log(folder, job_id, crash.task)
        return Failure(_describe_crash(job, crash, outcomes, log), log or crash.reported_in)
    return None


def describe_unexplained_end(has_started: bool, logs: list[Path]) -> Failure:
    """Describe a job that ended unfinished for no known cause, quoting the first log that helps."""
    if has_started:
        how = "The job ended without recording why, which happens when it is killed."
    else:
        how = "The job did not start."
    if last_line := log_files.find_error_line(logs):
        return Failure(f"{how} The log says: {last_line[0]}", last_line[1])
    return Failure(how, None)


def _describe_crash(
    job: LaunchedJob,
    crash: log_files.TaskExit,
    outcomes: Mapping[int, TaskOutcome],
    log: Path | None,
) -> str:
    """Say which task ended without recording why, on which node, and what it printed last."""
    who = "The job" if job.tasks == 1 else f"{'Task' if job.is_array else 'Rank'} {crash.task}"
    where = f" on {crash.node}" if crash.node else ""
    what = "died" if crash.task in outcomes else "did not start"
    summary = f"{who} {what}{where} ({crash.how})."
    if log is None:
        return f"{summary} It left no log. Can that node write to {crash.reported_in.parent}?"
    # What a task printed before a signal killed it has nothing to do with the cause.
    last_line = log_files.find_error_line([log]) if "exit code" in crash.how else None
    return f"{summary} The log says: {last_line[0]}" if last_line else summary
