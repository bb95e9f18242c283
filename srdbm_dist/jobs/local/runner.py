"""Running one job on this machine, in the calling process or in several worker processes.

No worker outlives the command that started it.
"""

import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import wait
from pathlib import Path

import psutil

from srdbm_dist.errors import Interrupted, SrdbmError, UserError
from srdbm_dist.jobs.job import Job
from srdbm_dist.jobs.ledger import TaskOutcome, first_failure, read_outcomes
from srdbm_dist.jobs.log_files import local_log
from srdbm_dist.jobs.rendezvous import interface_towards, reserved_port
from srdbm_dist.jobs.task_runner import (
    catch_stop_signals,
    exit_with_error,
    rank_variables,
    run_task,
)
from srdbm_dist.utils.console import log_to_file, show_log, show_progress
from srdbm_dist.utils.system import (
    LOOPBACK,
    pin_to_cores,
    reduce_garbage_collection,
    safe_path_variables,
    usable_cores,
    visible_gpus,
)

POLL_SECONDS = 0.1
# How long rank 0 may take to end by itself after another rank has crashed.
GRACE_SECONDS = 2
# submitit needs a time limit, but local jobs should have none.
YEAR_MINUTES = 525_600

# Returns the fraction of a job that is done, and a few words for the progress bar.
Report = Callable[[], tuple[float, str]]


def run_locally(job: Job, report: Report) -> None:
    """Run all tasks of a job on this machine, and return when they have finished.

    A job of one task runs in this process, unless it sets `threads`. Otherwise each training rank
    or array task gets a new process.

    Args:
        job: The job to run.
        report: Returns the progress of a job array, for the progress bar. Training ranks show
            their own progress.

    Raises:
        Interrupted: If the job was stopped by a signal.
        UserError: If a task failed on bad input.
        SrdbmError: If a worker process failed for another reason, or was killed.
    """
    if job.tasks == 1 and job.threads is None:
        with log_to_file(local_log(job.folder, job.name)):
            run_task(job, 0)
        return
    with temporary_environment(safe_path_variables()):
        if job.kind == "train":
            with reserved_port() as port:
                _run_ranks(job, port)
        else:
            _run_array(job, report)


@contextmanager
def temporary_environment(variables: dict[str, str]) -> Iterator[None]:
    """Set environment variables during a `with` block, so that new child processes inherit them.

    Variables that are already set keep their values. Neither multiprocessing nor submitit takes an
    environment for the Python process that it starts.
    """
    added = variables.keys() - os.environ.keys()
    os.environ.update({name: variables[name] for name in added})
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]


def _run_worker(
    job: Job, index: int, variables: dict[str, str], launcher_pid: int, log: str | None
) -> None:
    """Run one task of a job as the main function of a worker process.

    Args:
        job: The job to which the task belongs.
        index: The training rank, or the index of the task in its array.
        variables: The environment variables to set in the worker.
        launcher_pid: The id of the process that started the worker.
        log: The name of the task's log file in the jobs folder. With None, the worker prints to
            the launcher's output, and copies its log messages to the job's shared log.
    """
    set_up_worker(launcher_pid, variables, job.folder / log if log else None)
    if job.kind == "train" and not visible_gpus() and variables["OMP_NUM_THREADS"].isdecimal():
        pin_to_cores(index, job.tasks, int(variables["OMP_NUM_THREADS"]))
    try:
        with log_to_file(job.folder / log if log else local_log(job.folder, job.name)):
            run_task(job, index, log)
    except BaseException as error:
        exit_with_error(error, quietly=log is None)


def set_up_worker(launcher_pid: int, variables: dict[str, str], log: Path | None) -> None:
    """Set up a new worker process: its environment, its logging, and its exit with its parent.

    Args:
        launcher_pid: The id of the parent process. The worker exits as soon as that process ends.
        variables: The environment variables to set.
        log: A file to which standard output and standard error are appended, or None to leave
            both streams as they are.
    """
    threading.Thread(target=_exit_when_launcher_ends, args=(launcher_pid,), daemon=True).start()
    reduce_garbage_collection()
    os.environ.update(variables)
    if log:
        with log.open("a") as file:
            for stream in (sys.stdout, sys.stderr):
                os.dup2(file.fileno(), stream.fileno())
    show_log(timestamps=log is not None)


def _exit_when_launcher_ends(launcher_pid: int) -> None:
    """Wait until the launching process has ended, and then end this process at once."""
    with suppress(psutil.Error):
        process = psutil.Process(launcher_pid)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(POLL_SECONDS)
    os._exit(1)


def _thread_variables(job: Job) -> dict[str, str]:
    """Return OMP_NUM_THREADS for each task of a job, by default an equal share of the cores."""
    default_threads = os.environ.get("OMP_NUM_THREADS") or max(1, usable_cores() // job.tasks)
    return {"OMP_NUM_THREADS": str(job.threads or default_threads)}


def _run_ranks(job: Job, port: int) -> None:
    """Run a training job with one process per rank, and kill the other ranks if one crashes."""
    interface = interface_towards(LOOPBACK)
    shared = _thread_variables(job) | {
        "GLOO_SOCKET_IFNAME": interface,
        "NCCL_SOCKET_IFNAME": interface,
    }
    ranks = [
        multiprocessing.get_context("spawn").Process(
            target=_run_worker,
            args=(job, rank, shared | rank_variables(job, rank, LOOPBACK, port), os.getpid(), None),
        )
        for rank in range(job.tasks)
    ]

    def stop_ranks() -> None:
        for rank in ranks:
            if rank.is_alive():
                rank.terminate()

    exit_codes: dict[int, int] = {}
    with catch_stop_signals(stop_ranks) as signals:
        try:
            with temporary_environment(
                _thread_variables(job)
            ):  # unpickling the job may already import NumPy
                for rank in ranks:
                    rank.start()
            while len(exit_codes) < len(ranks) and not _has_crashed(job, exit_codes):
                wait([rank.sentinel for rank in ranks if rank.exitcode is None], POLL_SECONDS)
                exit_codes |= {n: r.exitcode for n, r in enumerate(ranks) if r.exitcode is not None}
            ranks[0].join(GRACE_SECONDS)
        finally:
            for rank in ranks:
                if rank.is_alive():
                    rank.kill()
                    rank.join()
    outcomes = read_outcomes(job.folder, job.name)
    for index, code in exit_codes.items():
        if code and not signals and (index not in outcomes or outcomes[index].state == "running"):
            how = f"was killed by {signal.Signals(-code).name}" if code < 0 else "hung or crashed"
            cause = (
                f"Rank {index} {how}. Run the command again to continue from the last checkpoint."
            )
            # Time 0 makes this the earliest failure, ahead of those that it caused in other ranks.
            TaskOutcome(state="failed", cause=cause, exit_code=1, time=0).write(
                job.folder, job.name, index
            )
            break
    _raise_unless_done(job, bool(signals))


def _has_crashed(job: Job, exit_codes: dict[int, int]) -> bool:
    """Return whether any rank has exited with an error, other than by stopping on request.

    A rank that stopped on request is no crash, so that the other ranks get time to finish.
    """
    failed = [index for index, code in exit_codes.items() if code]
    outcomes = read_outcomes(job.folder, job.name) if failed else {}
    return any(index not in outcomes or outcomes[index].state != "stopped" for index in failed)


def _run_array(job: Job, report: Report) -> None:
    """Run a job array with one process per task, assigning GPUs in turn and showing progress."""
    from submitit import LocalExecutor

    gpus = visible_gpus()
    with tempfile.TemporaryDirectory() as folder, catch_stop_signals() as signals:
        executor = LocalExecutor(Path(folder))
        executor.update_parameters(timeout_min=YEAR_MINUTES)
        tasks = []
        try:
            for index in range(job.tasks):
                gpu_variables = {"CUDA_VISIBLE_DEVICES": gpus[index % len(gpus)]} if gpus else {}
                variables, log = _thread_variables(job) | gpu_variables, f"{job.name}.{index}.log"
                tasks.append(executor.submit(_run_worker, job, index, variables, os.getpid(), log))
            with show_progress(job.name.capitalize()) as show:
                while not signals and not all(task.done() for task in tasks):
                    time.sleep(5 * POLL_SECONDS)
                    fraction, detail = report()
                    show(min(fraction, 0.999), detail)
                show(*report())
        finally:
            for task in tasks:
                if not task.done():
                    task.cancel()
            while not all(task.done() for task in tasks):
                time.sleep(POLL_SECONDS)
    _raise_unless_done(job, bool(signals))


def _raise_unless_done(job: Job, was_stopped: bool) -> None:
    """Raise the error that explains why a local job is unfinished, unless all tasks are done."""
    outcomes = read_outcomes(job.folder, job.name)
    if sum(outcome.state == "done" for outcome in outcomes.values()) == job.tasks:
        return
    stops = [outcome.cause for outcome in outcomes.values() if outcome.state == "stopped"]
    failure = first_failure(outcomes)
    if failure and not was_stopped:
        if failure.exit_code == UserError.exit_code:
            raise UserError(failure.cause)
        raise SrdbmError(
            failure.cause + (f"\nLog: {job.folder / failure.log}" if failure.log else "")
        )
    if stops or was_stopped:
        raise Interrupted(stops[0] if stops else "Stopped. Run the command again to continue.")
    raise SrdbmError(
        f"A task of the {job.name} job ended without recording why, which happens when memory or "
        "the disk runs out. Run the command again to continue, with fewer --jobs. "
        f"Logs: {job.folder}"
    )
