"""What surrounds a job's callable in each of its processes: signals, and a record of the end."""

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
from srdbm_dist.jobs.ledger import Outcome

# USR2 is the warning of a time limit, because NCCL takes USR1. TERM is preemption or a cancel.
STOP_SIGNALS = (signal.SIGUSR2, signal.SIGTERM, signal.SIGINT)


class _StopNow(BaseException):
    """Not an Exception, so that no handler on the way takes it for a damaged file."""


@contextmanager
def stop_requests(on_request: Callable[[], None] = lambda: None) -> Iterator[list[int]]:
    """Yields the stop signals that have come so far. A second Ctrl-C does not wait."""
    received: list[int] = []

    def handle(number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)
        if len(received) == 1:
            on_request()

    is_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handle) for number in STOP_SIGNALS if is_main}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def run_task(
    job: Job, index: int, log: str | None = None, slurm_tags: Mapping[str, str] | None = None
) -> None:
    def will_continue() -> bool:
        return bool(slurm_tags) and set(signals) == {signal.SIGUSR2}

    def on_request() -> None:
        if not job.saves_when_stopped:
            raise _StopNow

    def record(outcome: Outcome) -> None:
        outcome.write(job.folder, job.name, index)

    try:
        with stop_requests(on_request) as signals:
            record(Outcome(state="running", log=log))
            job.call(Task(index, job.tasks, lambda: bool(signals), will_continue, slurm_tags or {}))
    except (_StopNow, Interrupted) as stop:
        cause = str(stop) or "Stopped on request. Run the command again to continue."
        record(Outcome(state="stopped", cause=cause, log=log))
        raise Interrupted(cause) from None
    except Exception as error:
        record(Outcome.of_failure(error, log))
        raise
    record(Outcome(state="done", log=log))


def exit_after(error: BaseException, *, quietly: bool = False) -> NoReturn:
    """Ends a worker at once: an orderly exit can wait for ever on ranks that are gone."""
    with suppress(OSError):
        if not isinstance(error, SrdbmError | KeyboardInterrupt):
            traceback.print_exception(error)
        elif not quietly:
            print(f"Error: {error}", file=sys.stderr)
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(error.exit_code if isinstance(error, SrdbmError) else 1)


def rank_variables(job: Job, rank: int, address: str, port: int) -> dict[str, str]:
    return {
        "RANK": str(rank),
        "WORLD_SIZE": str(job.tasks),
        "LOCAL_RANK": str(rank % job.ranks_per_node),
        "LOCAL_WORLD_SIZE": str(job.ranks_per_node),
        "MASTER_ADDR": address,
        "MASTER_PORT": str(port),
    }
