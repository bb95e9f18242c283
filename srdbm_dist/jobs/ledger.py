"""The files that record which jobs were launched in a folder, and how each of their tasks ended.

The ledger is the file `jobs.json`, which records which jobs were launched in a folder. Beside it,
each task writes its outcome to `JOB.INDEX.json`. With these files, `srdbm status` needs no Slurm
accounting. Throughout this module, `folder` is the `jobs` subfolder of an output folder.
"""

import os
import socket
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, Self

import psutil
from pydantic import BaseModel, Field

from srdbm_dist.errors import SrdbmError, describe
from srdbm_dist.jobs.job import Job
from srdbm_dist.utils.files import read_json, write_json
from srdbm_dist.version import code_digest, code_version

LEDGER = "jobs.json"
# The command that runs a folder's jobs without Slurm holds this lock, which other hosts can see.
RUNNING_LOCK = "running.lock"


class TaskOutcome(BaseModel):
    """The record that one task (one process of a job) writes when it starts and when it ends.

    Attributes:
        state: "stopped" means that the task ended on a stop signal, and can be run again. A task
            that was killed leaves "running" behind.
        cause: The message that says why the task stopped or failed.
        exit_code: The exit code that belongs to the task's error, or 0 without an error.
        log: The name of the task's log file in the jobs folder, if the task has a log to itself.
        time: When the record was made, in seconds since the epoch.
    """

    state: Literal["running", "done", "stopped", "failed"]
    cause: str = ""
    exit_code: int = 0
    log: str | None = None
    time: float = Field(default_factory=time.time)

    @classmethod
    def from_exception(cls, error: BaseException, log: str | None) -> Self:
        """Build the outcome of a task that failed with an exception, noting its log file."""
        code = error.exit_code if isinstance(error, SrdbmError) else 1
        return cls(state="failed", cause=describe(error), exit_code=code, log=log)

    def write(self, folder: Path, job: str, task: int) -> None:
        """Write this task outcome to `JOB.INDEX.json` in a jobs folder, ignoring write errors."""
        with suppress(OSError):  # on a full disk, the log still has the cause
            write_json(folder / f"{job}.{task}.json", self.model_dump())


def read_outcomes(folder: Path, job: str) -> dict[int, TaskOutcome]:
    """Read the outcome that each task of the named job has recorded, keyed by task index."""
    return {
        int(path.suffixes[-2][1:]): TaskOutcome.model_validate(read_json(path))
        for path in folder.glob(f"{job}.*.json")
    }


def first_failure(outcomes: dict[int, TaskOutcome]) -> TaskOutcome | None:
    """Return the earliest failure among the outcomes of a job's tasks, or None if none failed.

    When one rank fails, the other ranks fail soon after, so the earliest failure has the cause.
    """
    failures = [outcome for outcome in outcomes.values() if outcome.state == "failed"]
    return min(failures, key=lambda outcome: outcome.time, default=None)


def code_label() -> str:
    """Return the version and digest of the running srdbm code, as the text "VERSION (DIGEST)"."""
    return f"{code_version()} ({code_digest()})"


class LaunchedJob(BaseModel):
    """One job's entry in the ledger, the file that records which jobs were launched in a folder.

    Attributes:
        name: The job's name, such as "train".
        tasks: The number of processes in the job.
        is_array: Whether the job is an array of several independent tasks.
        slurm_id: Slurm's job id. It is None for a local job, and until sbatch has answered.
        slurm_name: The unique name under which the job was submitted, or None for a local job.
        cluster: The cluster to name in Slurm commands, as the profile asked for it or sbatch
            chose it. None means the submitting machine's own cluster.
        home: The `ClusterName` that the job's Slurm controller reported at submission.
        code: The version and digest of the srdbm code that the job runs.
    """

    name: str
    tasks: int
    is_array: bool
    slurm_id: str | None = None
    slurm_name: str | None = None
    cluster: str | None = None
    home: str | None = None
    code: str | None = None

    @classmethod
    def from_job(cls, job: Job, **slurm_fields: str | None) -> Self:
        """Build the ledger entry of a job that is being launched with the running srdbm code.

        Args:
            job: The job to record.
            **slurm_fields: For a Slurm job, the values of `slurm_name`, `cluster` and `home`.
        """
        is_array = job.array_size > 1
        return cls(
            name=job.name, tasks=job.tasks, is_array=is_array, code=code_label(), **slurm_fields
        )


class Ledger(BaseModel):
    """The contents of `jobs.json`, the file that records which jobs were launched in a folder.

    A ledger describes only the latest launch. If a command is repeated while the Slurm jobs are
    still queued, the command's settings are compared with `demands` and `preferences`.

    Attributes:
        jobs: The launched jobs, in the order in which they run.
        demands: The required settings. A repeated command with other values is refused.
        preferences: The preferred settings. A repeated command with other values gets a warning,
            and the queued jobs keep the recorded values.
        written_in: The absolute path of the folder in which the ledger was first written. It
            differs from the present path if the folder has been copied or moved.
        host: The machine on which the launching command ran.
        pid: The process id of the launching command.
        process_started: When that process started, in seconds since the epoch. This tells it
            apart from a later process with the same id.
        is_running_here: Whether the launching command is running the jobs itself, without Slurm.
        was_cancelled: Whether the jobs were cancelled through srdbm.
        lane: The index of the slot that `jobs.throttle` gave these Slurm jobs, to limit how many
            trials of a sweep run at once.
    """

    jobs: list[LaunchedJob] = []
    demands: dict[str, Any] = {}
    preferences: dict[str, Any] = {}
    written_in: str | None = None
    host: str = Field(default_factory=socket.gethostname)
    pid: int = Field(default_factory=os.getpid)
    process_started: float = Field(default_factory=lambda: psutil.Process().create_time())
    is_running_here: bool = False
    was_cancelled: bool = False
    lane: int = 0

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        """Read the record of launched jobs from a jobs folder, or return None if there is none."""
        return (
            cls.model_validate(read_json(folder / LEDGER)) if (folder / LEDGER).exists() else None
        )

    @property
    def on_slurm(self) -> list[LaunchedJob]:
        """The recorded jobs that were submitted to Slurm, as opposed to being run locally."""
        return [job for job in self.jobs if job.slurm_name]

    @property
    def other_host(self) -> str | None:
        """The other machine that began to run the jobs itself, if it has not recorded their end."""
        return self.host if self.is_running_here and self.host != socket.gethostname() else None

    def write(self, folder: Path) -> None:
        """Write this record of launched jobs to `jobs.json` in a jobs folder."""
        self.written_in = self.written_in or str(folder.resolve())
        write_json(folder / LEDGER, self.model_dump())

    def live_process(self) -> psutil.Process | None:
        """Return the process that is running the recorded jobs on this machine, if there is one."""
        if self.is_running_here and self.host == socket.gethostname():
            with suppress(psutil.Error):
                process = psutil.Process(self.pid)
                is_same = abs(process.create_time() - self.process_started) < 1
                if is_same and process.status() != psutil.STATUS_ZOMBIE:
                    return process
        return None


def record_launch(folder: Path, entry: LaunchedJob) -> None:
    """Record a Slurm job in a folder's `jobs.json`, replacing any earlier job of the same name.

    An entry without a Slurm id is about to be submitted, so the task outcomes of the earlier job
    are deleted. The folder's jobs no longer count as cancelled.
    """
    if entry.slurm_id is None:
        clear_outcomes(folder, entry.name)
    ledger = Ledger.read(folder) or Ledger()
    ledger.jobs = list(({job.name: job for job in ledger.jobs} | {entry.name: entry}).values())
    ledger.was_cancelled = False
    ledger.write(folder)


def clear_outcomes(folder: Path, job: str = "*") -> None:
    """Delete the task outcome files of the named job in a jobs folder, or of all jobs."""
    for path in folder.glob(f"{job}.*.json"):
        path.unlink()
