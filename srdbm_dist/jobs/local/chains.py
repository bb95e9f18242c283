"""Running chains of jobs on this machine: one in this process, or several side by side."""

import multiprocessing
import os
import signal
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path

from srdbm_dist.errors import Interrupted, SrdbmError
from srdbm_dist.jobs.job import Job
from srdbm_dist.jobs.ledger import Launched, Ledger, Outcome, read_outcomes
from srdbm_dist.jobs.local.runner import become_worker, passing_on, run_locally
from srdbm_dist.jobs.log_files import local_log
from srdbm_dist.jobs.task_runner import exit_after
from srdbm_dist.utils.console import log
from srdbm_dist.utils.system import safe_path, usable_cores, visible_gpus

POLL_SECONDS = 0.5

Chain = Sequence[Job]
Progress = Callable[[Path], tuple[float, str]]  # of the work in a folder


def run_chain(jobs: Chain, progress_of: Progress) -> None:
    """A failure ends it, unless the next job outlives failures. Then it is raised at the end."""
    ledgers = {job.folder: Ledger(is_running_here=True) for job in jobs}
    for job in jobs:
        ledgers[job.folder].jobs.append(Launched.of(job))
    for folder, ledger in ledgers.items():
        ledger.write(folder)
    failures = []
    try:
        for number, job in enumerate(jobs, 1):
            try:
                run_locally(job, partial(progress_of, job.out))
            except SrdbmError as error:
                goes_on = number < len(jobs) and jobs[number].outlives_failures
                if isinstance(error, Interrupted) or not goes_on:
                    raise
                log.warning("The %s job failed, and the others go on. %s", job.name, error)
                failures.append(type(error)(f"The {job.name} job failed. {error}"))
    finally:
        for folder in ledgers:  # this process may live on, as in a campaign script
            with suppress(OSError):
                if ended := Ledger.read(folder):
                    ended.model_copy(update={"is_running_here": False}).write(folder)
    if failures:
        raise failures[0]


def run_side_by_side(
    chains: Sequence[Chain], at_once: int, progress_of: Progress, should_stop: Callable[[], bool]
) -> Iterator[Chain | None]:
    """Each has a process, so that none can stop another. Yields each as it ends, None meanwhile."""
    waiting, at_once = deque(chains), min(at_once, len(chains))
    running: dict[int, tuple[BaseProcess, Chain]] = {}
    is_stopping = False
    try:
        while running or (waiting and not should_stop()):
            if should_stop() and not is_stopping:
                is_stopping = True
                for process, _ in running.values():
                    process.terminate()
            for slot in range(at_once):
                if slot not in running and waiting and not is_stopping:
                    chain = waiting.popleft()
                    running[slot] = _start(chain, _share(chain, slot, at_once), progress_of), chain
            wait([process.sentinel for process, _ in running.values()], POLL_SECONDS)
            for slot, (process, chain) in list(running.items()):
                if process.exitcode is not None:
                    del running[slot]
                    if process.exitcode < 0 and not should_stop():
                        _record_kill(chain, signal.Signals(-process.exitcode))
                    yield chain
            yield None
    finally:
        for process, _ in running.values():
            process.kill()
            process.join()


def _share(chain: Chain, slot: int, slots: int) -> dict[str, str]:
    """Of the machine's cores and GPUs."""
    ranks, gpus = max(job.tasks for job in chain), visible_gpus()
    threads = os.environ.get("OMP_NUM_THREADS") or max(1, usable_cores() // (slots * ranks))
    own = (gpus[(slot * ranks + rank) % len(gpus)] for rank in range(min(ranks, len(gpus))))
    devices = {"CUDA_VISIBLE_DEVICES": ",".join(own)} if gpus else {}
    return {"OMP_NUM_THREADS": str(threads)} | devices


def _start(chain: Chain, variables: dict[str, str], progress_of: Progress) -> BaseProcess:
    arguments = chain, variables, progress_of, os.getpid()
    process = multiprocessing.get_context("spawn").Process(target=_work, args=arguments)
    chain[0].folder.mkdir(parents=True, exist_ok=True)
    with passing_on(safe_path() | variables):
        process.start()
    return process


def _work(chain: Chain, variables: dict[str, str], progress_of: Progress, launcher: int) -> None:
    try:
        become_worker(launcher, variables, local_log(chain[0].folder, chain[0].name))
        run_chain(chain, progress_of)
    except BaseException as error:
        exit_after(error)


def _record_kill(chain: Chain, by: signal.Signals) -> None:
    if not Ledger.read(chain[0].folder):
        Ledger(jobs=list(map(Launched.of, chain))).write(chain[0].folder)
    for job in chain:
        states = [outcome.state for outcome in read_outcomes(job.folder, job.name).values()]
        if states.count("done") < job.tasks:
            cause = f"It was killed by {by.name}. Run the command again to continue."
            Outcome(state="failed", cause=cause, exit_code=1, time=0).write(job.folder, job.name, 0)
            return
