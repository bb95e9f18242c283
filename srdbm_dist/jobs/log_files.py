"""Finding a job's log files, and searching them for why a task died without recording a cause."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_TAIL_BYTES = 65536
# A requeued job appends to its log, and only the text after its last start counts. The second
# alternative is the line that marks a start in folders of format version 1.
_START_LINE = re.compile(r"(?:srdbm: starting job|Starting with JobEnv).*")
# Lines that Slurm or the batch script wrote, as opposed to the output of a task.
_SCHEDULER_LINE = re.compile(r"(\[.*\] )?(srun|slurmstepd\S*|srdbm|error: \*\*\*):? ")
# Patterns in a log, the most informative first, and the message that each one's groups fill in.
_FAILURE_MESSAGES = {
    r"((?:^.*\n)?)srdbm: a setup line failed (.*)": "The profile's `setup` failed {1}\n{0}",
    r"srdbm: cannot requeue: (.*)": "The job was stopped, and could not requeue: {0}",
    r"oom[-_]kill|Out Of Memory": "The job ran out of memory. Raise `memory` in the profile.",
    r"^Timeout \(": "A rank made no progress for train.stall_seconds; the log shows where it hung.",
    r"DUE TO TIME LIMIT": "The job hit its time limit. Raise the profile's `warning_seconds`.",
    r"DUE TO PREEMPTION": (
        "The job was preempted, and not requeued. Run the command again to continue."
    ),
    r"DUE TO NODE FAILURE": "The job's node failed.",
}
# What srun prints when tasks end with an error, or when it cannot start them.
_TASK_EXIT = re.compile(
    r"srun: error: (?:(?P<node>\S+): )?tasks? (?P<rank>\d+)[\d,-]*:? (?P<how>.+)"
)
# From here on, tasks end because Slurm ends them.
_SLURM_ENDS_TASKS = re.compile(r"Terminating StepId|\*\*\* (?:JOB|STEP) .* CANCELLED")


class TaskExit(NamedTuple):
    """A task's ending with an error, as srun reported it.

    Attributes:
        task: The task's rank, or its index in a job array.
        node: The name of the task's node, if srun gave it.
        how: srun's words, such as "Killed" or "Exited with exit code 1".
        reported_in: The log to which srun wrote.
    """

    task: int
    node: str | None
    how: str
    reported_in: Path


def slurm_logs(folder: Path, job_id: str | None) -> list[Path]:
    """List the log files of all tasks of a Slurm job in a jobs folder, or none without a job id."""
    return sorted(folder.glob(f"{job_id}_*_log.out")) if job_id else []


def slurm_task_log(folder: Path, job_id: str | None, index: int) -> Path | None:
    """Return the log file of one rank or array task of a Slurm job, or None if it has none."""
    paths = (folder / f"{job_id}_{index}{rank}_log.out" for rank in ("", "_0"))
    return next(filter(Path.exists, paths), None)


def local_log(folder: Path, job: str) -> Path:
    """Return the path of the log file of a job that runs on this machine, without Slurm."""
    return folder / f"{job}.log"


def find_known_cause(logs: list[Path]) -> tuple[str, Path] | None:
    """Search a job's logs for a known cause of failure, such as the time limit or lack of memory.

    Returns:
        A message that explains the failure and the log that shows it, or None if nothing matches.
    """
    texts = {log: _read_since_last_start(log) for log in logs}
    for pattern, cause in _FAILURE_MESSAGES.items():
        for log, text in texts.items():
            if match := re.search(pattern, text, re.MULTILINE):
                return cause.format(*match.groups()).strip(), log
    return None


def find_first_exits(logs: list[Path]) -> Iterator[TaskExit]:
    """Yield the first task that ended with an error under each srun command of a job.

    When one rank fails, Slurm kills the others, so only the first says anything about the cause.
    A job array has one srun command for each of its tasks, and any other job has one in all.
    """
    for log in logs:
        _, *array_index, rank, _ = log.name.split("_")
        # srun writes to the log of the batch script, which rank 0 shares.
        text = _read_since_last_start(log) if rank == "0" else ""
        if match := _TASK_EXIT.search(_SLURM_ENDS_TASKS.split(text)[0]):
            index = int(array_index[0] if array_index else match["rank"])
            yield TaskExit(index, match["node"], match["how"], log)


def find_error_line(logs: list[Path]) -> tuple[str, Path] | None:
    """Find the line of a job's logs that is most likely to explain an unrecognised failure.

    That is the last line that a task printed, because Slurm's own lines only say that the task
    ended. If no task printed anything, it is the first line that contains "error".

    Returns:
        The line and the log that holds it, or None if there is no such line.
    """
    texts = {
        log: [line.strip() for line in _read_since_last_start(log).splitlines()] for log in logs
    }
    for log, lines in texts.items():
        if task_lines := [line for line in lines if line and not _SCHEDULER_LINE.match(line)]:
            return task_lines[-1], log
    errors = ((line, log) for log, lines in texts.items() for line in lines if "error" in line)
    return next(errors, None)


def _read_since_last_start(log: Path) -> str:
    """Read what a log has gained since the job last started, from at most its last 64 KiB."""
    if not log.exists():
        return ""
    with log.open("rb") as file:
        file.seek(max(0, log.stat().st_size - _TAIL_BYTES))
        return _START_LINE.split(file.read().decode(errors="replace"))[-1]
