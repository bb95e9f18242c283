"""The job, which is the unit of work that runs locally or on Slurm, and its tasks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

JobKind = Literal["prepare", "finalise", "train", "evaluate", "gather"]

JOBS_FOLDER = "jobs"


class FolderProgress(NamedTuple):
    """How far the work in an output folder has come, as a fraction and a few words."""

    fraction: float
    detail: str


def unknown_progress(folder: Path) -> FolderProgress:
    """Report no progress, for a job whose output folder does not show any."""
    return FolderProgress(0, "in progress")


@dataclass(frozen=True)
class Task:
    """What one process of a job is given: its index in the job, and whether it should stop.

    Attributes:
        index: The rank of a training process, or the index of a task in a job array.
        count: The number of processes in the job.
        should_stop: Returns whether a stop signal has arrived.
        will_continue: Returns whether Slurm will requeue the job after that stop.
        tags: MLflow tags that name the Slurm job and its nodes.
    """

    index: int
    count: int
    should_stop: Callable[[], bool]
    will_continue: Callable[[], bool] = lambda: False
    tags: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Job:
    """A function to run, either as an array of independent tasks or as the ranks of a training.

    A job must be safe to run again, and must be picklable.

    Attributes:
        name: The name that `srdbm status` shows.
        kind: The section of the site profile that applies. A "train" job has ranks.
        out: The output folder. Logs and records go into its `jobs` subfolder.
        call: The function that each process runs.
        array_size: The number of independent tasks.
        nodes: The number of nodes of a training job.
        ranks_per_node: The number of training processes on each node.
        saves_when_stopped: Whether `call` polls `Task.should_stop` and raises `Interrupted`
            itself. Any other job is interrupted wherever it is.
        threads: For timings. The job then always gets a fresh process, which has this many
            threads when it is local.
        outlives_failures: Whether the job starts once the jobs before it have ended, even if
            they failed.
        code_in: A folder in which many jobs share one snapshot of the code. By default each
            output folder has its own snapshot.
        progress: Reads from `out` how far the work has come.
    """

    name: str
    kind: JobKind
    out: Path
    call: Callable[[Task], None]
    array_size: int = 1
    nodes: int = 1
    ranks_per_node: int = 1
    saves_when_stopped: bool = False
    threads: int | None = None
    outlives_failures: bool = False
    code_in: Path | None = None
    progress: Callable[[Path], FolderProgress] = unknown_progress

    @property
    def tasks(self) -> int:
        """The total number of processes in the job."""
        return self.array_size * self.nodes * self.ranks_per_node

    @property
    def folder(self) -> Path:
        """The folder for the job's logs and records."""
        return self.out / JOBS_FOLDER

    @property
    def code_folder(self) -> Path:
        """The folder that holds the snapshot of the code that the job runs on Slurm."""
        return self.code_in or self.folder

    def describe(self) -> str:
        """Return the job's name and size, such as "train: 2 × 4 ranks" (nodes × ranks per node)."""
        if self.kind == "train":
            return f"{self.name}: {self.nodes} × {self.ranks_per_node} ranks"
        return f"{self.name}: {self.array_size} {'task' if self.array_size == 1 else 'tasks'}"
