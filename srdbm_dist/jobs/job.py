"""A unit of work, and what each of its processes is told."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

JobKind = Literal["prepare", "finalise", "train", "evaluate", "gather"]

JOBS_FOLDER = "jobs"


@dataclass(frozen=True)
class Task:
    """`will_continue` says whether a stop is for a requeue, and `tags` where the task runs."""

    index: int
    count: int
    should_stop: Callable[[], bool]
    will_continue: Callable[[], bool] = lambda: False
    tags: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Job:
    """Either an array of independent tasks, or (`kind` "train") ranks that run together.

    `kind` names the section of a site profile that applies. A job must be safe to run again.
    """

    name: str
    kind: JobKind
    out: Path
    call: Callable[[Task], None]
    array_size: int = 1
    nodes: int = 1
    ranks_per_node: int = 1
    # Such a job polls `should_stop` and raises Interrupted; any other is stopped where it is.
    saves_when_stopped: bool = False
    # For timings: always a fresh process, with this many threads when local.
    threads: int | None = None
    # It starts once the jobs before it have ended, even if they failed.
    outlives_failures: bool = False
    # Where many jobs share one copy of the code, in place of one in each `folder`.
    code_in: Path | None = None

    @property
    def tasks(self) -> int:
        return self.array_size * self.nodes * self.ranks_per_node

    @property
    def folder(self) -> Path:
        return self.out / JOBS_FOLDER

    @property
    def code_folder(self) -> Path:
        return self.code_in or self.folder

    def describe(self) -> str:
        if self.kind == "train":
            return f"{self.name}: {self.nodes} × {self.ranks_per_node} ranks"
        return f"{self.name}: {self.array_size} task{'s' * (self.array_size > 1)}"
