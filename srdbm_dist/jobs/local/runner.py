"""Running a job on this machine. No process outlives the command that started it."""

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
from srdbm_dist.jobs.ledger import Outcome, first_failure, read_outcomes
from srdbm_dist.jobs.log_files import local_log
from srdbm_dist.jobs.rendezvous import interface_towards, reserved_port
from srdbm_dist.jobs.task_runner import exit_after, rank_variables, run_task, stop_requests
from srdbm_dist.utils.console import also_logged, progress, show_log
from srdbm_dist.utils.system import (
    LOOPBACK,
    keep_to_own_cores,
    safe_path,
    skip_collection_at_exit,
    usable_cores,
    visible_gpus,
)

POLL_SECONDS = 0.1
GRACE_SECONDS = 2
YEAR_MINUTES = 525_600

Report = Callable[[], tuple[float, str]]


def run_locally(job: Job, report: Report) -> None:
    """`report` says how far an array has come; ranks show their own progress."""
    if job.tasks == 1 and job.threads is None:
        with also_logged(local_log(job.folder, job.name)):
            run_task(job, 0)
        return
    with passing_on(safe_path()):
        if job.kind == "train":
            with reserved_port() as port:
                _run_ranks(job, port)
        else:
            _run_array(job, report)


@contextmanager
def passing_on(variables: dict[str, str]) -> Iterator[None]:
    """Neither multiprocessing nor submitit takes an environment for the Python that it starts."""
    added = variables.keys() - os.environ.keys()
    os.environ.update({name: variables[name] for name in added})
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]


def _work(job: Job, index: int, variables: dict[str, str], launcher: int, log: str | None) -> None:
    become_worker(launcher, variables, job.folder / log if log else None)
    if job.kind == "train" and not visible_gpus() and variables["OMP_NUM_THREADS"].isdecimal():
        keep_to_own_cores(index, job.tasks, int(variables["OMP_NUM_THREADS"]))
    try:
        with also_logged(job.folder / log if log else local_log(job.folder, job.name)):
            run_task(job, index, log)
    except BaseException as error:
        exit_after(error, quietly=log is None)


def become_worker(launcher: int, variables: dict[str, str], log: Path | None) -> None:
    threading.Thread(target=_die_with, args=(launcher,), daemon=True).start()
    skip_collection_at_exit()
    os.environ.update(variables)
    if log:
        with log.open("a") as file:
            for stream in (sys.stdout, sys.stderr):
                os.dup2(file.fileno(), stream.fileno())
    show_log(timestamps=log is not None)


def _die_with(launcher: int) -> None:
    with suppress(psutil.Error):
        process = psutil.Process(launcher)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(POLL_SECONDS)
    os._exit(1)


def _threads(job: Job) -> dict[str, str]:
    shared_out = os.environ.get("OMP_NUM_THREADS") or max(1, usable_cores() // job.tasks)
    return {"OMP_NUM_THREADS": str(job.threads or shared_out)}


def _run_ranks(job: Job, port: int) -> None:
    interface = interface_towards(LOOPBACK)
    shared = _threads(job) | {"GLOO_SOCKET_IFNAME": interface, "NCCL_SOCKET_IFNAME": interface}
    ranks = [
        multiprocessing.get_context("spawn").Process(
            target=_work,
            args=(job, rank, shared | rank_variables(job, rank, LOOPBACK, port), os.getpid(), None),
        )
        for rank in range(job.tasks)
    ]

    def pass_on() -> None:
        for rank in ranks:
            if rank.is_alive():
                rank.terminate()

    ended: dict[int, int] = {}
    with stop_requests(pass_on) as signals:
        try:
            with passing_on(_threads(job)):  # unpickling the job may already import NumPy
                for rank in ranks:
                    rank.start()
            while len(ended) < len(ranks) and not _has_crashed(job, ended):
                wait([rank.sentinel for rank in ranks if rank.exitcode is None], POLL_SECONDS)
                ended |= {n: r.exitcode for n, r in enumerate(ranks) if r.exitcode is not None}
            ranks[0].join(GRACE_SECONDS)
        finally:
            for rank in ranks:
                if rank.is_alive():
                    rank.kill()
                    rank.join()
    outcomes = read_outcomes(job.folder, job.name)
    for index, code in ended.items():
        if code and not signals and (index not in outcomes or outcomes[index].state == "running"):
            how = f"was killed by {signal.Signals(-code).name}" if code < 0 else "hung or crashed"
            cause = (
                f"Rank {index} {how}. Run the command again to continue from the last checkpoint."
            )
            Outcome(state="failed", cause=cause, exit_code=1, time=0).write(
                job.folder, job.name, index
            )
            break
    _raise_unless_done(job, bool(signals))


def _has_crashed(job: Job, exit_codes: dict[int, int]) -> bool:
    """A rank that stopped on request leaves the others time to finish."""
    failed = [index for index, code in exit_codes.items() if code]
    outcomes = read_outcomes(job.folder, job.name) if failed else {}
    return any(index not in outcomes or outcomes[index].state != "stopped" for index in failed)


def _run_array(job: Job, report: Report) -> None:
    from submitit import LocalExecutor

    gpus = visible_gpus()
    with tempfile.TemporaryDirectory() as folder, stop_requests() as signals:
        executor = LocalExecutor(Path(folder))
        executor.update_parameters(timeout_min=YEAR_MINUTES)
        tasks = []
        try:
            for index in range(job.tasks):
                own_gpu = {"CUDA_VISIBLE_DEVICES": gpus[index % len(gpus)]} if gpus else {}
                variables, log = _threads(job) | own_gpu, f"{job.name}.{index}.log"
                tasks.append(executor.submit(_work, job, index, variables, os.getpid(), log))
            with progress(job.name.capitalize()) as show:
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
        f"A task of the {job.name} job ended without a word, as when memory or the disk runs out. "
        f"Run the command again to continue, with fewer --jobs. Logs: {job.folder}"
    )
