"""The state of the jobs launched in a folder, and cancelling them."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from srdbm_dist.cluster import slurm_commands
from srdbm_dist.cluster.jobs import JOBS_FOLDER
from srdbm_dist.cluster.ledger import Launched, Ledger, Outcome, first_failure, read_outcomes
from srdbm_dist.cluster.slurm_commands import Queued

State = Literal["queued", "running", "done", "failed", "stopped", "cancelled", "not run"]

_LOG_TAIL_BYTES = 65536
# Patterns in a log, most telling first, for tasks that could not record their own end.
_CLUES = {
    r"oom[-_]kill|Out Of Memory": "It ran out of memory. Raise `memory` in the profile.",
    r"^Timeout \(": "A rank made no progress for train.stall_seconds; the log shows where it hung.",
    r"DUE TO TIME LIMIT": "It hit its time limit. Raise the profile's `warning_seconds`.",
    r"DUE TO NODE FAILURE": "Its node failed.",
    r"task \d+: (Killed|Segmentation fault|Aborted|Bus error)": "A task died ({}).",
}


@dataclass(frozen=True)
class JobState:
    name: str
    state: State
    slurm_id: str | None = None
    detail: str = ""
    log: Path | None = None
    exit_code: int = 1

    @property
    def is_active(self) -> bool:
        return self.state in ("queued", "running")


def job_states(out: Path) -> list[JobState]:
    folder = out / JOBS_FOLDER
    if (ledger := Ledger.read(folder)) is None:
        return []
    queue = slurm_commands.queue(job.slurm_id for job in ledger.jobs if job.slurm_id)
    return [
        _state(folder, ledger, job, [entry for entry in queue if entry.name == job.slurm_name])
        for job in ledger.jobs
    ]


def last_queued(folders: Iterable[Path]) -> dict[Path, str]:
    """For each folder with Slurm jobs at work, the id of the one that ends that work."""
    return {
        folder: job.slurm_id
        for folder in folders
        for job in job_states(folder)
        if job.is_active and job.slurm_id
    }


def _state(folder: Path, ledger: Ledger, job: Launched, queue: list[Queued]) -> JobState:
    outcomes = read_outcomes(folder, job.name)
    ends = Counter(outcome.state for outcome in outcomes.values())
    log = _log_of(folder, job, outcomes)

    def state(name: State, detail: str = "", log: Path | None = log, code: int = 1) -> JobState:
        return JobState(job.name, name, job.slurm_id, detail, log, code)

    if active := [entry for entry in queue if entry.is_active]:
        if all(entry.state == "PENDING" for entry in active):
            again = "requeued; " if ends["stopped"] else ""
            return state("queued", f"{again}waiting on {active[0].reason}")
        return state("running", f"{ends['done']} of {job.tasks} tasks done" if job.is_array else "")
    if ends["done"] == job.tasks:
        return state("done")
    if ledger.live_process():
        return state("running" if outcomes else "queued")
    if ledger.was_cancelled:
        return state("cancelled")
    clue = _clue(folder, job)
    if (failure := first_failure(outcomes)) and not (clue and ends["running"]):
        own_log = folder / failure.log if failure.log else log
        return state("failed", failure.cause, own_log, failure.exit_code)
    if clue:
        return state("failed", *clue)
    if ends["stopped"]:
        return state("stopped", next(o.cause for o in outcomes.values() if o.state == "stopped"))
    if not outcomes and log is None:
        if any(entry.state == "FAILED" for entry in queue):
            return state("failed", f"It left no log. Can compute nodes write to {folder}?")
        return state("not run")
    lines = _tail(log).splitlines() if log else []
    said = f" The log ends: {lines[-1].strip()}" if lines else ""
    return state("failed", f"It ended without recording why, as when killed.{said}")


def _log_of(folder: Path, job: Launched, outcomes: dict[int, Outcome]) -> Path | None:
    """That of the first unfinished task."""
    for _, outcome in sorted(outcomes.items(), key=lambda item: (item[1].state == "done", item[0])):
        if outcome.log:
            return folder / outcome.log
    return next(iter(_slurm_logs(folder, job)), None)


def _slurm_logs(folder: Path, job: Launched) -> list[Path]:
    return sorted(folder.glob(f"{job.slurm_id}_*_log.out")) if job.slurm_id else []


def _clue(folder: Path, job: Launched) -> tuple[str, Path] | None:
    # A requeued job appends to its log; only its last start counts.
    logs = {
        log: _tail(log).rpartition("Starting with JobEnv")[2] for log in _slurm_logs(folder, job)
    }
    for pattern, cause in _CLUES.items():
        for log, text in logs.items():
            if found := re.search(pattern, text, re.MULTILINE):
                return cause.format(found[0]), log
    return None


def _tail(log: Path) -> str:
    if not log.exists():
        return ""
    with log.open("rb") as file:
        file.seek(max(0, log.stat().st_size - _LOG_TAIL_BYTES))
        return file.read().decode(errors="replace")


def cancel_jobs(out: Path) -> list[JobState]:
    """Returns the jobs that were still active. Training saves on the way out, if it has time."""
    active = [job for job in job_states(out) if job.is_active]
    ledger = Ledger.read(out / JOBS_FOLDER)
    if ledger and active:
        ledger.was_cancelled = True
        ledger.write(out / JOBS_FOLDER)
        if ids := [job.slurm_id for job in reversed(active) if job.slurm_id]:
            slurm_commands.ask("scancel", *ids)
        elif process := ledger.live_process():
            process.terminate()
    return active
