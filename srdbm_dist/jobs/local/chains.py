"""Running chains of dependent jobs on this machine: one in this process, or several in parallel."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from typing import NamedTuple

from srdbm_dist.errors import Interrupted, SrdbmError
from srdbm_dist.jobs.job import Job, Task
from srdbm_dist.jobs.ledger import RUNNING_LOCK, LaunchedJob, Ledger, TaskOutcome, read_outcomes
from srdbm_dist.jobs.local.runner import run_locally, set_up_worker, temporary_environment
from srdbm_dist.jobs.log_files import local_log
from srdbm_dist.jobs.states import recorded_states
from srdbm_dist.jobs.task_runner import exit_with_error
from srdbm_dist.jobs.workflow import FOLDER_IS_BUSY
from srdbm_dist.utils.console import log, show_progress
from srdbm_dist.utils.files import file_lock, folder_label
from srdbm_dist.utils.system import safe_path_variables, usable_cores, visible_gpus

POLL_SECONDS = 0.5


class JobChain(NamedTuple):
    """Jobs that run one after another, once the chains at the indices `needs` have succeeded."""

    jobs: Sequence[Job]
    needs: Sequence[int] = ()


def run_chain(jobs: Sequence[Job]) -> None:
    """Run jobs one after another on this machine, and record them in their output folders.

    A failure ends the chain, unless the next job has `outlives_failures`. The error is then
    raised after the last job.
    """
    failures = []
    with _recorded_as_running(jobs):
        for number, job in enumerate(jobs, 1):
            try:
                run_locally(job, partial(job.progress, job.out))
            except SrdbmError as error:
                goes_on = number < len(jobs) and jobs[number].outlives_failures
                if isinstance(error, Interrupted) or not goes_on:
                    raise
                log.warning("The %s job failed, and the others go on. %s", job.name, error)
                failures.append(type(error)(f"The {job.name} job failed. {error}"))
    if failures:
        raise failures[0]


@contextmanager
def _recorded_as_running(jobs: Sequence[Job]) -> Iterator[None]:
    """Show in the jobs' folders that this process runs the jobs, during a `with` block."""
    ledgers = {job.folder: Ledger(is_running_here=True) for job in jobs}
    for job in jobs:
        ledgers[job.folder].jobs.append(LaunchedJob.from_job(job))
    with ExitStack() as locks:
        for folder in ledgers:
            refusal = FOLDER_IS_BUSY.format(folder.parent)
            locks.enter_context(file_lock(folder / RUNNING_LOCK, refusal))
        for folder, ledger in ledgers.items():
            ledger.write(folder)
        try:
            yield
        finally:
            for folder in ledgers:  # this process may live on, as in a campaign script
                with suppress(OSError):
                    if ended := Ledger.read(folder):
                        ended.model_copy(update={"is_running_here": False}).write(folder)


def run_chains_in_parallel(
    title: str, chains: Sequence[JobChain], max_parallel: int, summary: Job | None, task: Task
) -> None:
    """Run chains of jobs side by side, each in its own process, and show their progress.

    A chain that fails stops only the chains that need it.

    Args:
        title: The title of the progress bar.
        chains: The chains, each listed after those that it needs.
        max_parallel: The most chains to run at once.
        summary: A job whose function is called at the end, even after a failure or a stop.
        task: The supervising job's own task, which receives stop requests.

    Raises:
        Interrupted: If a stop was requested.
    """
    total = remaining = sum(1 for chain in chains if chain.jobs)
    with show_progress(title.capitalize()) as show:
        for ended, running in _supervise(chains, max_parallel, task.should_stop):
            remaining -= len(ended)
            for chain in ended:
                _log_result(chain.jobs)
            detail = f"{remaining} of {total} left"
            if running:
                job = running[0].jobs[0]
                detail += f"; {folder_label(job.out)}: {job.progress(job.out).detail}"
            show(min(1 - remaining / max(total, 1), 0.999), detail)
    if summary:
        summary.call(task)
    if task.should_stop():
        raise Interrupted("Stopped. Run the command again to continue.")


def _supervise(
    chains: Sequence[JobChain], max_parallel: int, should_stop: Callable[[], bool]
) -> Iterator[tuple[list[JobChain], list[JobChain]]]:
    """Start each chain when it is ready, and keep yielding those just ended and those running."""
    slots = min(max_parallel, sum(1 for chain in chains if chain.jobs))
    waiting, succeeded = list(range(len(chains))), set[int]()
    running: dict[int, tuple[BaseProcess, int]] = {}
    is_stopping = False
    try:
        while True:
            if should_stop() and not is_stopping:
                is_stopping, waiting = True, []
                for process, _ in running.values():
                    process.terminate()
            for index in list(waiting):
                jobs, needs = chains[index]
                slot = next((slot for slot in range(slots) if slot not in running), None)
                if not succeeded.issuperset(needs) or (jobs and slot is None):
                    continue
                waiting.remove(index)
                if jobs and slot is not None:
                    running[slot] = _start(jobs, _share_of_machine(jobs, slot, slots)), index
                else:
                    succeeded.add(index)
            if not running:  # whatever still waits needs a chain that failed
                return
            wait([process.sentinel for process, _ in running.values()], POLL_SECONDS)
            ended = []
            for slot, (process, index) in list(running.items()):
                if process.exitcode is None:
                    continue
                del running[slot]
                ended.append(chains[index])
                if process.exitcode == 0:
                    succeeded.add(index)
                elif not should_stop():
                    _record_unexplained_exit(chains[index].jobs, process.exitcode)
            yield ended, [chains[index] for _, index in running.values()]
    finally:
        for process, _ in running.values():
            process.kill()
            process.join()


def _share_of_machine(jobs: Sequence[Job], slot: int, slots: int) -> dict[str, str]:
    """Return the environment variables that give one of `slots` chains its cores and GPUs."""
    ranks, gpus = max(job.tasks for job in jobs), visible_gpus()
    threads = os.environ.get("OMP_NUM_THREADS") or max(1, usable_cores() // (slots * ranks))
    own = (gpus[(slot * ranks + rank) % len(gpus)] for rank in range(min(ranks, len(gpus))))
    devices = {"CUDA_VISIBLE_DEVICES": ",".join(own)} if gpus else {}
    return {"OMP_NUM_THREADS": str(threads)} | devices


def _start(jobs: Sequence[Job], variables: dict[str, str]) -> BaseProcess:
    """Start a process that runs a chain of jobs with the given environment variables."""
    arguments = jobs, variables, os.getpid()
    process = multiprocessing.get_context("spawn").Process(target=_run_in_worker, args=arguments)
    jobs[0].folder.mkdir(parents=True, exist_ok=True)
    with temporary_environment(safe_path_variables() | variables):
        process.start()
    return process


def _run_in_worker(jobs: Sequence[Job], variables: dict[str, str], launcher_pid: int) -> None:
    """Run a chain of jobs as the main function of a worker process."""
    try:
        set_up_worker(launcher_pid, variables, local_log(jobs[0].folder, jobs[0].name))
        run_chain(jobs)
    except BaseException as error:
        exit_with_error(error)


def _record_unexplained_exit(jobs: Sequence[Job], exit_code: int) -> None:
    """Record a failure for a chain whose process was killed, or died before its jobs started."""
    if Ledger.read(jobs[0].folder) and exit_code > 0:
        return  # the job has recorded its own cause
    how = f"ended with exit code {exit_code} before it started"
    if exit_code < 0:
        how = f"was killed by {signal.Signals(-exit_code).name}"
    for folder in {job.folder for job in jobs if not Ledger.read(job.folder)}:
        Ledger(jobs=[LaunchedJob.from_job(job) for job in jobs if job.folder == folder]).write(
            folder
        )
    for job in jobs:
        states = [outcome.state for outcome in read_outcomes(job.folder, job.name).values()]
        if states.count("done") < job.tasks:
            cause = f"The job {how}. Run the command again to continue."
            TaskOutcome(state="failed", cause=cause, exit_code=1, time=0).write(
                job.folder, job.name, 0
            )
            return


def _log_result(jobs: Sequence[Job]) -> None:
    """Log the outcome in each output folder of a chain that has ended."""
    for out, last_job in {job.out: job for job in jobs}.items():
        for job in recorded_states(out):
            if job.state == "failed":
                log.warning("%s failed, and the other jobs go on. %s", out, job.detail)
                return
        log.info("%s: %s", out, last_job.progress(out).detail)
