"""Finding the state of the jobs that were launched in an output folder, and cancelling them.

A job's state comes from `squeue` if Slurm still lists the job as active. Otherwise it comes from
the outcomes that the job's tasks recorded, and failing that from the job's logs.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, Literal

from srdbm_dist.jobs import log_files
from srdbm_dist.jobs.failures import describe_unexplained_end, explain_failure
from srdbm_dist.jobs.job import JOBS_FOLDER
from srdbm_dist.jobs.ledger import (
    LEDGER,
    RUNNING_LOCK,
    LaunchedJob,
    Ledger,
    TaskOutcome,
    first_failure,
    read_outcomes,
)
from srdbm_dist.jobs.slurm.commands import (
    QueueEntry,
    SlurmController,
    SlurmError,
    SlurmNoAnswerError,
)
from srdbm_dist.utils.files import is_locked

State = Literal["queued", "running", "done", "failed", "stopped", "cancelled", "not run", "unknown"]

# For how many seconds cancelling retries a Slurm controller that does not answer.
CANCEL_PATIENCE = 60
_STARTED_ELSEWHERE = (
    "It was started on {host} without Slurm, and has not recorded its end. Run `srdbm status` on "
    "{host} to see whether it still runs."
)
_OVER_A_LIMIT = ", a limit that will never let it run. Cancel it, and change the profile."
_REMOVED_FROM_QUEUE = (
    "It left the queue before it started: it was cancelled, or a job that it waited for failed or "
    "ended as PREEMPTED. Run the command again to continue."
)


@dataclass(frozen=True)
class JobState:
    """The current state of one launched job, as `srdbm status` reports it.

    Attributes:
        name: The job's name, such as "train".
        state: "stopped" means that the job ended on a stop signal and was not requeued, "not run"
            that it never started, and "unknown" that Slurm, or the host of a local job, could not
            be asked.
        slurm_id: Slurm's job id, or None for a local job or one whose id is not known.
        detail: An explanation for the user, such as why the job is waiting or has failed.
        log: The log file that best explains the state.
        exit_code: The exit code that belongs to the job's error, if the job failed.
        cluster: The cluster that has the job, or None for this machine's own cluster.
        is_transient: Whether the state will soon change by itself, because the job is ending or
            the Slurm controller is not answering.
        other_host: The machine that runs a local job, or may still do so, if it is not this one.
    """

    name: str
    state: State
    slurm_id: str | None = None
    detail: str = ""
    log: Path | None = None
    exit_code: int = 1
    cluster: str | None = None
    is_transient: bool = False
    other_host: str | None = None

    @property
    def is_active(self) -> bool:
        """Whether the job is queued or running."""
        return self.state in ("queued", "running")


def job_states(out: Path, patience: float = 0) -> list[JobState]:
    """Return the state of each job that was launched in an output folder, asking Slurm if needed.

    If Slurm cannot be asked within `patience` seconds, unfinished jobs are "unknown".
    """
    return job_states_of_folders([out], patience)[out]


def job_states_of_folders(outs: Iterable[Path], patience: float = 0) -> dict[Path, list[JobState]]:
    """Return the states of the jobs in several output folders, with one `squeue` call per cluster.

    If Slurm cannot be asked within `patience` seconds, unfinished jobs are "unknown". A folder in
    which nothing was launched gets an empty list.
    """
    ledgers = {out: Ledger.read(out / JOBS_FOLDER) for out in outs}
    queues = _ClusterQueues(filter(None, ledgers.values()), patience)
    return {
        out: _folder_states(out / JOBS_FOLDER, ledger, queues) if ledger else []
        for out, ledger in ledgers.items()
    }


def recorded_states(out: Path) -> list[JobState]:
    """Return the states of an output folder's jobs from their files alone, without asking Slurm.

    The result is only right for jobs that are known to have ended. As no Slurm command is needed,
    a task on a compute node can call this function.
    """
    ledger = Ledger.read(folder := out / JOBS_FOLDER)
    return [_job_state(folder, ledger, job, []) for job in ledger.jobs] if ledger else []


def known_states(out: Path, patience: float) -> list[JobState]:
    """Return the states of an output folder's jobs, and raise an error if any state is unknown.

    This is for a command that must not act on a guess.

    Raises:
        SlurmError: If a job is unfinished and Slurm cannot be asked within `patience` seconds.
    """
    return require_known_states(out, job_states(out, patience))


def require_known_states(out: Path, states: list[JobState]) -> list[JobState]:
    """Check that no Slurm job of an output folder is in an unknown state, and return the states.

    Raises:
        SlurmError: If a job may still be active, but Slurm could not be asked about it.
    """
    for job in states:
        if job.state == "unknown" and not job.other_host:
            raise SlurmError(
                f"The {job.name} job in {out} may still be active. {job.detail}\n"
                "Try again where squeue works. If you know that the job has ended, delete "
                f"{out / JOBS_FOLDER / LEDGER}."
            )
    return states


def last_active_jobs(folders: Iterable[Path], patience: float) -> dict[Path, JobState]:
    """Return the last queued or running Slurm job of each output folder that has such a job.

    A folder's jobs run in order, so the folder's work is complete when its last job has succeeded.

    Raises:
        SlurmError: If a job is unfinished and Slurm cannot be asked within `patience` seconds.
    """
    return {
        folder: job
        for folder in folders
        for job in known_states(folder, patience)
        if job.is_active and job.slurm_id
    }


class _ClusterQueues:
    """What `squeue` lists of the jobs of many folders, fetched with one request per cluster."""

    def __init__(self, ledgers: Iterable[Ledger], patience: float) -> None:
        names = defaultdict(list)
        for ledger in ledgers:
            for job in ledger.on_slurm:
                names[ledger.on_slurm[0].cluster].append(str(job.slurm_name))
        self._cluster_name = cache(
            lambda cluster: SlurmController(cluster, patience).settings().get("ClusterName")
        )
        self._answers: dict[str | None, list[QueueEntry] | SlurmError] = {}
        for cluster, job_names in names.items():
            try:
                self._answers[cluster] = SlurmController(cluster, patience).queue(job_names)
            except SlurmError as error:
                self._answers[cluster] = error

    def entries_for(self, folder: Path, ledger: Ledger) -> list[QueueEntry]:
        """Return the entries that `squeue` lists for the Slurm jobs of one folder.

        Raises:
            SlurmError: If Slurm could not be asked, or unfinished jobs belong to another cluster.
        """
        if not (jobs := ledger.on_slurm):
            return []
        cluster, home, names = jobs[0].cluster, jobs[0].home, {job.slurm_name for job in jobs}
        if isinstance(answer := self._answers[cluster], SlurmError):
            raise answer
        queue = [entry for entry in answer if entry.name in names]
        # Clusters often share a file system, but each controller knows only its own jobs.
        may_be_elsewhere = not queue and not all(_is_done(folder, job) for job in jobs)
        if may_be_elsewhere and home and self._cluster_name(cluster) != home:
            raise SlurmError(f"The job was submitted to another cluster, {home}.")
        return queue


def _folder_states(folder: Path, ledger: Ledger, queues: _ClusterQueues) -> list[JobState]:
    """Return the state of each job that a folder's ledger lists, given Slurm's answers."""
    try:
        queue = queues.entries_for(folder, ledger)
    except SlurmError as error:
        return [_state_without_slurm(folder, ledger, job, error) for job in ledger.jobs]
    return [
        _job_state(folder, ledger, job, [entry for entry in queue if entry.name == job.slurm_name])
        for job in ledger.jobs
    ]


def _is_done(folder: Path, job: LaunchedJob) -> bool:
    """Return whether every task of a job has recorded that it finished successfully."""
    return sum(o.state == "done" for o in read_outcomes(folder, job.name).values()) == job.tasks


def _state_without_slurm(
    folder: Path, ledger: Ledger, job: LaunchedJob, error: SlurmError
) -> JobState:
    """Return a job's state when Slurm cannot be asked: "unknown", unless done or cancelled."""
    recorded = _job_state(folder, ledger, job, [])
    if recorded.state in ("done", "cancelled"):
        return recorded
    failure = first_failure(read_outcomes(folder, job.name))
    last_failure = f" The job last recorded: {failure.cause}" if failure else ""
    return replace(
        recorded,
        state="unknown",
        detail=f"srdbm cannot ask Slurm: {error}{last_failure}",
        is_transient=isinstance(error, SlurmNoAnswerError),
    )


def _job_state(folder: Path, ledger: Ledger, job: LaunchedJob, queue: list[QueueEntry]) -> JobState:
    """Work out one job's state from its `squeue` entries, its tasks' outcomes and its logs."""
    outcomes = read_outcomes(folder, job.name)
    counts = Counter(outcome.state for outcome in outcomes.values())
    job_id = job.slurm_id or next((entry.id for entry in queue), None)
    slurm_logs = log_files.slurm_logs(folder, job_id)
    log = _most_relevant_log(folder, outcomes) or next(iter(slurm_logs), None)
    if outcomes and not (log or job.slurm_name) and log_files.local_log(folder, job.name).exists():
        log = log_files.local_log(folder, job.name)

    def state(name: State, detail: str = "", log: Path | None = log, code: int = 1) -> JobState:
        return JobState(job.name, name, job_id, detail, log, code, job.cluster)

    if active := [entry for entry in queue if entry.is_active]:
        active_state = state(*_describe_active(job, active, counts))
        return replace(active_state, is_transient=all(entry.is_ending for entry in active))
    if counts["done"] == job.tasks:
        return state("done")
    if not (counts["failed"] and _has_later_job_started(folder, ledger, job)):
        if ledger.live_process():
            return state("running" if outcomes else "queued")
        if host := ledger.other_host:
            # A free lock proves nothing, since some file systems keep their locks to one host.
            if is_locked(folder / RUNNING_LOCK):
                seen = state("running" if outcomes else "queued", f"on {host}")
            else:
                seen = state("unknown", _STARTED_ELSEWHERE.format(host=host))
            return replace(seen, other_host=host)
    if ledger.was_cancelled:
        return state("cancelled")
    if failure := explain_failure(folder, job, job_id, outcomes):
        return state("failed", failure.cause, failure.log or log, failure.exit_code)
    if counts["stopped"]:
        return state("stopped", next(o.cause for o in outcomes.values() if o.state == "stopped"))
    if not outcomes and log is None:
        if any(entry.state == "FAILED" for entry in queue):
            return state("failed", f"The job left no log. Can compute nodes write to {folder}?")
        return state("not run", _REMOVED_FROM_QUEUE if job.slurm_id else "")
    failure = describe_unexplained_end(bool(outcomes), [log, *slurm_logs] if log else [])
    return state("failed", failure.cause, failure.log or log)


def _describe_active(
    job: LaunchedJob, entries: list[QueueEntry], counts: Counter[Any]
) -> tuple[State, str]:
    """Return the state and the detail of a job that is in the queue, given its tasks' states."""
    if all(entry.state == "PENDING" for entry in entries):
        requeued = "requeued; " if counts["stopped"] else ""
        cure = _OVER_A_LIMIT if entries[0].waits_for_ever else ""
        return "queued", f"{requeued}waiting on {entries[0].reason}{cure}"
    if all(entry.state == "SUSPENDED" for entry in entries):
        return "running", "suspended by Slurm"
    return "running", f"{counts['done']} of {job.tasks} tasks done" if job.is_array else ""


def _has_later_job_started(folder: Path, ledger: Ledger, job: LaunchedJob) -> bool:
    """Return whether any job that follows the given one in the ledger has started."""
    later = ledger.jobs[ledger.jobs.index(job) + 1 :]
    return any(read_outcomes(folder, later_job.name) for later_job in later)


def _most_relevant_log(folder: Path, outcomes: dict[int, TaskOutcome]) -> Path | None:
    """Return the log of a job's first unfinished task, or else of its first finished task."""
    for _, outcome in sorted(outcomes.items(), key=lambda item: (item[1].state == "done", item[0])):
        if outcome.log:
            return folder / outcome.log
    return None


def cancel_jobs(out: Path) -> list[JobState]:
    """Cancel the queued and running jobs of an output folder, on Slurm or on this machine.

    A training job saves a checkpoint before it ends, if it has time.

    Returns:
        The jobs that were active, in the states that they had before they were cancelled.

    Raises:
        SlurmError: If Slurm cannot be asked, or `scancel` fails.
    """
    states = known_states(out, CANCEL_PATIENCE)
    active = [job for job in states if job.is_active and not job.other_host]
    ledger = Ledger.read(out / JOBS_FOLDER)
    if ledger and active:
        if ids := [job.slurm_id for job in reversed(active) if job.slurm_id]:
            SlurmController(active[0].cluster, CANCEL_PATIENCE).run("scancel", *ids)
        ledger.was_cancelled = True
        ledger.write(out / JOBS_FOLDER)
        if process := ledger.live_process():
            process.terminate()
    return active
