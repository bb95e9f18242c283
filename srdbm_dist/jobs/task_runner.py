"""Running a job's function in one process, handling stop signals and recording how it ended."""

import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from types import FrameType
from typing import NoReturn

from srdbm_dist.errors import Interrupted, SrdbmError
from srdbm_dist.jobs.job import Job, Task
from srdbm_dist.jobs.ledger import TaskOutcome

# SIGUSR2 warns of the time limit, because NCCL uses SIGUSR1. SIGTERM means that the job was
# preempted or cancelled.
STOP_SIGNALS = (signal.SIGUSR2, signal.SIGTERM, signal.SIGINT)


class _StopNow(BaseException):
    """The exception that a stop signal raises in a job that does not poll for stop requests.

    It is not an `Exception`, so that no handler on the way mistakes it for a damaged file.
    """


@contextmanager
def catch_stop_signals(on_request: Callable[[], None] = lambda: None) -> Iterator[list[int]]:
    """Catch the stop signals (SIGUSR2, SIGTERM and SIGINT) for the duration of a `with` block.

    A second Ctrl-C raises `KeyboardInterrupt` at once. Outside the main thread, where Python
    cannot set signal handlers, nothing is caught.

    Args:
        on_request: A function that the signal handler calls when the first signal arrives.

    Yields:
        The list of the signal numbers received so far, which grows as signals arrive.
    """
    received: list[int] = []

    def handle(number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)
        if len(received) == 1:
            on_request()

    is_main = threading.current_thread() is threading.main_thread()
    previous_handlers = {
        number: signal.signal(number, handle) for number in STOP_SIGNALS if is_main
    }
    try:
        yield received
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)


def run_task(
    job: Job, index: int, log: str | None = None, slurm_tags: Mapping[str, str] | None = None
) -> None:
    """Run one task of a job in this process, and record in a file how the task ended.

    A stop signal interrupts the job's function at once, unless the job has `saves_when_stopped`.
    Any other exception is recorded as a failure, and raised again.

    Args:
        job: The job whose function is called.
        index: The rank of a training process, or the index of a task in a job array.
        log: The name of the task's log file in the jobs folder, to be noted in the record.
        slurm_tags: MLflow tags that name the Slurm job and its nodes, or None outside Slurm.

    Raises:
        Interrupted: If the task was stopped by a signal.
    """

    def will_continue() -> bool:
        return bool(slurm_tags) and set(signals) == {signal.SIGUSR2}

    def on_request() -> None:
        if not job.saves_when_stopped:
            raise _StopNow

    def record(outcome: TaskOutcome) -> None:
        outcome.write(job.folder, job.name, index)

    try:
        with catch_stop_signals(on_request) as signals:
            record(TaskOutcome(state="running", log=log))
            job.call(Task(index, job.tasks, lambda: bool(signals), will_continue, slurm_tags or {}))
    except (_StopNow, Interrupted) as stop:
        cause = str(stop) or "Stopped on request. Run the command again to continue."
        record(TaskOutcome(state="stopped", cause=cause, log=log))
        raise Interrupted(cause) from None
    except Exception as error:
        record(TaskOutcome.from_exception(error, log))
        raise
    record(TaskOutcome(state="done", log=log))


def exit_with_error(error: BaseException, *, quietly: bool = False) -> NoReturn:
    """Print an error and end this worker process at once, with the error's exit code.

    Python's normal shutdown is skipped, because it can wait for ever on ranks that are gone.

    Args:
        error: The exception that ended the work. An unexpected one is printed with its traceback.
        quietly: Whether to print nothing for an `SrdbmError` or a `KeyboardInterrupt`.
    """
    with suppress(OSError):
        if not isinstance(error, SrdbmError | KeyboardInterrupt):
            traceback.print_exception(error)
        elif not quietly:
            print(f"Error: {error}", file=sys.stderr)
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(error.exit_code if isinstance(error, SrdbmError) else 1)


def rank_variables(job: Job, rank: int, address: str, port: int) -> dict[str, str]:
    """Return the environment variables with which one rank joins `torch.distributed`.

    Args:
        job: The training job, which gives the number of ranks in all and per node.
        rank: The global rank. Ranks fill the nodes in order.
        address: The address of rank 0's node.
        port: The port on which rank 0 listens.
    """
    return {
        "RANK": str(rank),
        "WORLD_SIZE": str(job.tasks),
        "LOCAL_RANK": str(rank % job.ranks_per_node),
        "LOCAL_WORLD_SIZE": str(job.ranks_per_node),
        "MASTER_ADDR": address,
        "MASTER_PORT": str(port),
    }
