"""The state of the jobs launched in a folder, and cancelling them."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Literal

from srdbm_dist.jobs import log_files
from srdbm_dist.jobs.job import JOBS_FOLDER
from srdbm_dist.jobs.ledger import LEDGER, Launched, Ledger, Outcome, first_failure, read_outcomes
from srdbm_dist.jobs.slurm.commands import Controller, Queued, SlurmError, Unanswered

State = Literal["queued", "running", "done", "failed", "stopped", "cancelled", "not run", "unknown"]

CANCEL_PATIENCE = 60


@dataclass(frozen=True)
class JobState:
    """`is_passing` marks a state that will change by itself, as when a job is ending."""

    name: str
    state: State
    slurm_id: str | None = None
    detail: str = ""
    log: Path | None = None
    exit_code: int = 1
    cluster: str | None = None
    is_passing: bool = False

    @property
    def is_active(self) -> bool:
        return self.state in ("queued", "running")


def job_states(out: Path, patience: float = 0) -> list[JobState]:
    """Where Slurm cannot be asked within `patience` seconds, unfinished jobs are "unknown"."""
    return states_of([out], patience)[out]


def states_of(outs: Iterable[Path], patience: float = 0) -> dict[Path, list[JobState]]:
    """As `job_states`, with one request to a cluster for all the folders."""
    ledgers = {out: Ledger.read(out / JOBS_FOLDER) for out in outs}
    queues = _Queues(filter(None, ledgers.values()), patience)
    return {
        out: _states(out / JOBS_FOLDER, ledger, queues) if ledger else []
        for out, ledger in ledgers.items()
    }


def recorded_states(out: Path) -> list[JobState]:
    """Of jobs that are known to have ended. It asks no Slurm, so a task can call it."""
    ledger = Ledger.read(folder := out / JOBS_FOLDER)
    return [_state(folder, ledger, job, []) for job in ledger.jobs] if ledger else []


def known_states(out: Path, patience: float) -> list[JobState]:
    """For a command that must not act on a guess."""
    return certain(out, job_states(out, patience))


def certain(out: Path, states: list[JobState]) -> list[JobState]:
    for job in states:
        if job.state == "unknown":
            raise SlurmError(
                f"The {job.name} job in {out} may still be at work. {job.detail}\nTry again where "
                f"squeue works. If you know that it has ended, delete {out / JOBS_FOLDER / LEDGER}."
            )
    return states


def last_queued(folders: Iterable[Path], patience: float) -> dict[Path, JobState]:
    """For each folder with Slurm jobs at work, the one that ends that work."""
    return {
        folder: job
        for folder in folders
        for job in known_states(folder, patience)
        if job.is_active and job.slurm_id
    }


class _Queues:
    def __init__(self, ledgers: Iterable[Ledger], patience: float) -> None:
        names = defaultdict(list)
        for ledger in ledgers:
            for job in ledger.on_slurm:
                names[ledger.on_slurm[0].cluster].append(str(job.slurm_name))
        self._name_of = cache(lambda at: Controller(at, patience).settings().get("ClusterName"))
        self._answers: dict[str | None, list[Queued] | SlurmError] = {}
        for cluster, own in names.items():
            try:
                self._answers[cluster] = Controller(cluster, patience).queue(own)
            except SlurmError as error:
                self._answers[cluster] = error

    def of(self, folder: Path, ledger: Ledger) -> list[Queued]:
        if not (jobs := ledger.on_slurm):
            return []
        cluster, home, names = jobs[0].cluster, jobs[0].home, {job.slurm_name for job in jobs}
        if isinstance(answer := self._answers[cluster], SlurmError):
            raise answer
        queue = [entry for entry in answer if entry.name in names]
        # Clusters often share a file system, and one's Slurm knows nothing of the other's jobs.
        is_in_doubt = not queue and not all(_is_done(folder, job) for job in jobs)
        if is_in_doubt and home and self._name_of(cluster) != home:
            raise SlurmError(f"It was submitted to another cluster, {home}.")
        return queue


def _states(folder: Path, ledger: Ledger, queues: _Queues) -> list[JobState]:
    try:
        queue = queues.of(folder, ledger)
    except SlurmError as error:
        return [_unless_certain(folder, ledger, job, error) for job in ledger.jobs]
    return [
        _state(folder, ledger, job, [entry for entry in queue if entry.name == job.slurm_name])
        for job in ledger.jobs
    ]


def _is_done(folder: Path, job: Launched) -> bool:
    return sum(o.state == "done" for o in read_outcomes(folder, job.name).values()) == job.tasks


def _unless_certain(folder: Path, ledger: Ledger, job: Launched, error: SlurmError) -> JobState:
    recorded = _state(folder, ledger, job, [])
    if recorded.state in ("done", "cancelled"):
        return recorded
    failure = first_failure(read_outcomes(folder, job.name))
    last = f" It last recorded: {failure.cause}" if failure else ""
    return replace(
        recorded,
        state="unknown",
        detail=f"I cannot ask Slurm: {error}{last}",
        is_passing=isinstance(error, Unanswered),
    )


def _state(folder: Path, ledger: Ledger, job: Launched, queue: list[Queued]) -> JobState:
    outcomes = read_outcomes(folder, job.name)
    ends = Counter(outcome.state for outcome in outcomes.values())
    job_id = job.slurm_id or next((entry.id for entry in queue), None)
    slurm_logs = log_files.slurm_logs(folder, job_id)
    log = _unfinished_log(folder, outcomes) or next(iter(slurm_logs), None)
    if outcomes and not (log or job.slurm_name) and log_files.local_log(folder, job.name).exists():
        log = log_files.local_log(folder, job.name)

    def state(name: State, detail: str = "", log: Path | None = log, code: int = 1) -> JobState:
        return JobState(job.name, name, job_id, detail, log, code, job.cluster)

    if active := [entry for entry in queue if entry.is_active]:
        again = "requeued; " if ends["stopped"] else ""
        if all(entry.state == "PENDING" for entry in active):
            found = state("queued", f"{again}waiting on {active[0].reason}")
        elif all(entry.state == "SUSPENDED" for entry in active):
            found = state("running", "suspended by Slurm")
        else:
            found = state("running", f"{ends['done']} of {job.tasks} tasks done" * job.is_array)
        return replace(found, is_passing=all(entry.is_ending for entry in active))
    if ends["done"] == job.tasks:
        return state("done")
    if ledger.live_process() and not (ends["failed"] and _has_moved_on(folder, ledger, job)):
        return state("running" if outcomes else "queued")
    if ledger.was_cancelled:
        return state("cancelled")
    clue = log_files.clue(slurm_logs)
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
    how = "It ended without recording why, as when killed." if outcomes else "It did not start."
    if words := log_files.last_words(list(dict.fromkeys([log, *slurm_logs])) if log else []):
        return state("failed", f"{how} The log says: {words[0]}", words[1])
    return state("failed", how)


def _has_moved_on(folder: Path, ledger: Ledger, job: Launched) -> bool:
    later = ledger.jobs[ledger.jobs.index(job) + 1 :]
    return any(read_outcomes(folder, each.name) for each in later)


def _unfinished_log(folder: Path, outcomes: dict[int, Outcome]) -> Path | None:
    for _, outcome in sorted(outcomes.items(), key=lambda item: (item[1].state == "done", item[0])):
        if outcome.log:
            return folder / outcome.log
    return None


def cancel_jobs(out: Path) -> list[JobState]:
    """Returns the jobs that were still active. Training saves on the way out, if it has time."""
    active = [job for job in known_states(out, CANCEL_PATIENCE) if job.is_active]
    ledger = Ledger.read(out / JOBS_FOLDER)
    if ledger and active:
        if ids := [job.slurm_id for job in reversed(active) if job.slurm_id]:
            Controller(active[0].cluster, CANCEL_PATIENCE).ask("scancel", *ids)
        ledger.was_cancelled = True
        ledger.write(out / JOBS_FOLDER)
        if process := ledger.live_process():
            process.terminate()
    return active
