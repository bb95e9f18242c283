"""What was launched in a folder and how each task ended, as files: no accounting is needed."""

import os
import socket
import time
from contextlib import suppress
from pathlib import Path
from typing import Literal, Self

import psutil
from pydantic import BaseModel, Field

from srdbm_dist.files import read_json, write_json

LEDGER = "jobs.json"


class Outcome(BaseModel):
    state: Literal["running", "done", "stopped", "failed"]
    cause: str = ""
    exit_code: int = 0
    log: str | None = None
    time: float = Field(default_factory=time.time)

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


class Launched(BaseModel):
    name: str
    tasks: int
    is_array: bool
    slurm_id: str | None = None
    slurm_name: str | None = None


class Ledger(BaseModel):
    """The latest launch in one folder."""

    jobs: list[Launched] = []
    host: str = Field(default_factory=socket.gethostname)
    pid: int = Field(default_factory=os.getpid)
    process_started: float = Field(default_factory=lambda: psutil.Process().create_time())
    is_running_here: bool = False
    was_cancelled: bool = False

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        return (
            cls.model_validate(read_json(folder / LEDGER)) if (folder / LEDGER).exists() else None
        )

    def write(self, folder: Path) -> None:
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


def clear_outcomes(folder: Path) -> None:
    for path in folder.glob("*.*.json"):
        path.unlink()
