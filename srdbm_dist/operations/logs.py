"""The `srdbm logs` command, which prints or follows an output folder's most relevant job log."""

import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from srdbm_dist.errors import UserError
from srdbm_dist.jobs.job import JOBS_FOLDER
from srdbm_dist.jobs.ledger import read_outcomes
from srdbm_dist.jobs.log_files import slurm_task_log
from srdbm_dist.jobs.states import JobState, job_states_of_folders
from srdbm_dist.operations.folders import require_stage_folders, supervises_stages
from srdbm_dist.utils.console import log

# Reading a file is cheaper than querying Slurm, so logs are polled more often than job states.
READ_SECONDS, ASK_SECONDS = 0.5, 5
_CHUNK_BYTES = 2**20
_STATE_PRIORITY = ("failed", "running", "unknown", "stopped", "cancelled", "queued")


@dataclass(frozen=True)
class JobLogs:
    """The log files of the jobs in an output folder, optionally narrowed to one job or one rank.

    A requeued job appends to its existing log file.

    Attributes:
        out: The folder that was given to `--out`.
        job: The name of the job to show, as `srdbm status` prints it, or None for any job.
        rank: The rank or array task to show, or None for the job's main log.
    """

    out: Path
    job: str | None = None
    rank: int | None = None

    def read(self, lines: int | None) -> Iterator[bytes]:
        """Yield the present content of the most relevant job log, in chunks of bytes.

        That is the log of the first failed job, or else of a running job, or else of the job that
        ended last.

        Args:
            lines: How many lines to yield from the end of the log, or None for the whole log.

        Raises:
            UserError: If the folder has no such job, or no matching log yet.
        """
        jobs = self._list_jobs()
        if (path := self._choose_log(jobs) or self._latest_earlier_log()) is None:
            states = ", ".join(dict.fromkeys(f"{job.name} is {job.state}" for _, job in jobs))
            not_yet = f" yet ({states})" if states else ""
            raise UserError(
                f"{self.out} has no such log{not_yet}. See `srdbm status "
                f"{self.out}`. Add --follow to wait for a queued job."
            )
        yield from _LogReader(lines).read_new(path)

    def follow(self, lines: int | None) -> Iterator[bytes]:
        """Yield log output as jobs write it, like `tail -f`, until all of the folder's jobs end.

        One job is followed for as long as it runs. Then come the logs of the jobs that have ended
        meanwhile, and then the log of the next running job.

        Args:
            lines: How many existing lines to yield of the first log, or None for all of them.
        """
        jobs, reader, path = self._list_jobs(), _LogReader(lines), None
        if _have_all_ended(jobs):
            yield from self.read(lines)
            return
        already_ended = {(folder, job.name) for folder, job in jobs if not job.is_active}
        while True:
            running = [(folder, job) for folder, job in jobs if job.state == "running"]
            # A job that only supervises stages is left as soon as a stage has a log to show.
            if not path or path not in [
                self._log_path(folder, job)
                for folder, job in running
                if not supervises_stages(folder)
            ]:
                yield from reader.read_new(path)
                for folder, job in jobs:
                    if not job.is_active and (folder, job.name) not in already_ended:
                        yield from reader.read_new(self._log_path(folder, job))
                path = self._choose_log(running)
            if _have_all_ended(jobs):
                return
            for _ in range(round(ASK_SECONDS / READ_SECONDS)):
                yield from reader.read_new(path)
                time.sleep(READ_SECONDS)
            jobs = self._list_jobs()

    def _list_jobs(self) -> list[tuple[Path, JobState]]:
        """List the folder and current state of every job, or of the jobs that `--job` names."""
        states = job_states_of_folders(require_stage_folders(self.out))
        all_jobs = [(folder, job) for folder, jobs in states.items() for job in jobs]
        names = dict.fromkeys(job.name for _, job in all_jobs)
        if self.job and self.job not in names:
            known = ", ".join(names) or "none"
            raise UserError(f"--job {self.job} is not in {self.out}. Its jobs are: {known}.")
        return [(folder, job) for folder, job in all_jobs if self.job in (None, job.name)]

    def _choose_log(self, jobs: list[tuple[Path, JobState]]) -> Path | None:
        """Choose the most relevant of the jobs' logs, or return None if no job has a log.

        The first failed job is preferred, because its log holds the cause. Next comes a running
        job, and finally the job that ended last.
        """
        logged = [
            (job.state, path) for folder, job in jobs if (path := self._log_path(folder, job))
        ]
        by_priority = (
            path for wanted in _STATE_PRIORITY for state, path in logged if state == wanted
        )
        return next(by_priority, logged[-1][1] if logged else None)

    def _log_path(self, folder: Path, job: JobState) -> Path | None:
        """Return the path of a job's log, or of the chosen rank's log, if the file exists."""
        path = job.log
        if self.rank is not None:
            outcome = read_outcomes(folder / JOBS_FOLDER, job.name).get(self.rank)
            if outcome is None:  # a task that could not start may still have a log
                return slurm_task_log(folder / JOBS_FOLDER, job.slurm_id, self.rank)
            path = folder / JOBS_FOLDER / outcome.log if outcome.log else job.log
        return path if path and path.exists() else None

    def _latest_earlier_log(self) -> Path | None:
        """Return the newest log that any earlier command left in the folder, as a fallback.

        The result is None if there is no log, or if the user asked for one job or a rank above 0.
        """
        folders = [] if self.job or self.rank else require_stage_folders(self.out)
        patterns = [f"{JOBS_FOLDER}/{name}" for name in ("*_0_log.out", "*.log")]
        paths = (
            path for folder in folders for pattern in patterns for path in folder.glob(pattern)
        )
        return max(paths, key=lambda path: path.stat().st_mtime, default=None)


def _have_all_ended(jobs: list[tuple[Path, JobState]]) -> bool:
    """Return whether no job is queued, running or in a state that is about to change."""
    return not any(job.is_active or job.is_transient for _, job in jobs)


class _LogReader:
    """An incremental reader of growing log files, which yields each byte only once.

    Of the first log that is read, only the last `last_lines` lines are yielded.
    """

    def __init__(self, last_lines: int | None) -> None:
        self._last_lines = last_lines
        self._offsets: dict[Path, int] = {}
        self._shown: Path | None = None

    def read_new(self, path: Path | None) -> Iterator[bytes]:
        """Yield the unread bytes of a log file, and announce its path on switching files."""
        if path is None:
            return
        if not self._offsets and self._last_lines is not None:
            self._offsets[path] = _tail_start(path, self._last_lines)
        with path.open("rb") as file:  # reopened each time, or NFS may hide appended bytes
            file.seek(self._offsets.setdefault(path, 0))
            while chunk := file.read(_CHUNK_BYTES):
                if path != self._shown:
                    log.info("==> %s <==", path)
                self._shown, self._offsets[path] = path, file.tell()
                yield chunk


def _tail_start(path: Path, lines: int) -> int:
    """Return the byte offset at which the last `lines` lines of a file begin."""
    with path.open("rb") as file:
        size, tail_bytes = file.seek(0, os.SEEK_END), _CHUNK_BYTES
        while True:
            start = file.seek(max(0, size - tail_bytes))
            tail_lines = file.read(size - start).splitlines(keepends=True)
            if len(tail_lines) > lines or not start:
                return size - sum(map(len, tail_lines[max(0, len(tail_lines) - lines) :]))
            tail_bytes *= 2
