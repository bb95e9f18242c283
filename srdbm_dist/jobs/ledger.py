"""What was launched in a folder and how each task ended, as files: no accounting is needed."""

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


class Outcome(BaseModel):
    state: Literal["running", "done", "stopped", "failed"]
    cause: str = ""
    exit_code: int = 0
    log: str | None = None
    time: float = Field(default_factory=time.time)

    @classmethod
    def of_failure(cls, error: BaseException, log: str | None) -> Self:
        code = error.exit_code if isinstance(error, SrdbmError) else 1
        return cls(state="failed", cause=describe(error), exit_code=code, log=log)

    def write(self, folder: Path, job: str, task: int) -> None:
        with suppress(OSError):  # on a full disk, the log still has the cause
            write_json(folder / f"{job}.{task}.json", self.model_dump())


def read_outcomes(folder: Path, job: str) -> dict[int, Outcome]:
    return {
        int(path.suffixes[-2][1:]): Outcome.model_validate(read_json(path))
        for path in folder.glob(f"{job}.*.json")
    }


def first_failure(outcomes: dict[int, Outcome]) -> Outcome | None:
    """When one rank fails the others follow, so the earliest failure has the cause."""
    failures = [outcome for outcome in outcomes.values() if outcome.state == "failed"]
    return min(failures, key=lambda outcome: outcome.time, default=None)


def code_label() -> str:
    return f"{code_version()} ({code_digest()})"


class Launched(BaseModel):
    """`cluster` is the one that the profile asked for, and `home` what its Slurm calls itself."""

    name: str
    tasks: int
    is_array: bool
    slurm_id: str | None = None
    slurm_name: str | None = None
    cluster: str | None = None
    home: str | None = None
    code: str | None = None

    @classmethod
    def of(cls, job: Job, **on_slurm: str | None) -> Self:
        is_array = job.array_size > 1
        return cls(name=job.name, tasks=job.tasks, is_array=is_array, code=code_label(), **on_slurm)


class Ledger(BaseModel):
    """The latest launch in one folder. A repeat is compared with its demands and preferences."""

    jobs: list[Launched] = []
    demands: dict[str, Any] = {}
    preferences: dict[str, Any] = {}
    written_in: str | None = None
    host: str = Field(default_factory=socket.gethostname)
    pid: int = Field(default_factory=os.getpid)
    process_started: float = Field(default_factory=lambda: psutil.Process().create_time())
    is_running_here: bool = False
    was_cancelled: bool = False
    lane: int = 0  # of a sweep's trial on Slurm

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        return (
            cls.model_validate(read_json(folder / LEDGER)) if (folder / LEDGER).exists() else None
        )

    @property
    def on_slurm(self) -> list[Launched]:
        return [job for job in self.jobs if job.slurm_name]

    def write(self, folder: Path) -> None:
        self.written_in = self.written_in or str(folder.resolve())
        write_json(folder / LEDGER, self.model_dump())

    def live_process(self) -> psutil.Process | None:
        """The command that is running these jobs on this machine, if it still is."""
        if self.is_running_here and self.host == socket.gethostname():
            with suppress(psutil.Error):
                process = psutil.Process(self.pid)
                is_same = abs(process.create_time() - self.process_started) < 1
                if is_same and process.status() != psutil.STATUS_ZOMBIE:
                    return process
        return None


def record_launch(folder: Path, entry: Launched) -> None:
    """Adds a Slurm job to the folder's ledger, or replaces the one of its name."""
    if entry.slurm_id is None:
        clear_outcomes(folder, entry.name)
    ledger = Ledger.read(folder) or Ledger()
    ledger.jobs = list(({job.name: job for job in ledger.jobs} | {entry.name: entry}).values())
    ledger.was_cancelled = False
    ledger.write(folder)


def clear_outcomes(folder: Path, job: str = "*") -> None:
    for path in folder.glob(f"{job}.*.json"):
        path.unlink()
