"""`srdbm logs`: the log that matters now, of all that the jobs in a folder write."""

import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from srdbm_dist.errors import UserError
from srdbm_dist.jobs.job import JOBS_FOLDER
from srdbm_dist.jobs.ledger import read_outcomes
from srdbm_dist.jobs.states import JobState, states_of
from srdbm_dist.operations.folders import require_stage_folders, supervises_stages
from srdbm_dist.utils.console import log

READ_SECONDS, ASK_SECONDS = 0.5, 5  # a file costs less to ask than Slurm
_CHUNK_BYTES = 2**20
_MOST_TELLING = ("failed", "running", "unknown", "stopped", "cancelled", "queued")


@dataclass(frozen=True)
class Logs:
    """`job` and `rank` narrow the choice. A requeued job appends to the log that it had."""

    out: Path
    job: str | None = None
    rank: int | None = None

    def text(self, lines: int | None) -> Iterator[bytes]:
        jobs = self._jobs()
        if (path := self._choose(jobs) or self._of_an_earlier_job()) is None:
            now = ", ".join(dict.fromkeys(f"{job.name} is {job.state}" for _, job in jobs))
            raise UserError(
                f"{self.out} has no such log{f' yet ({now})' if now else ''}. See `srdbm status "
                f"{self.out}`. Add --follow to wait for a queued job."
            )
        yield from _Reader(lines).news(path)

    def followed(self, lines: int | None) -> Iterator[bytes]:
        """Stays with a job while it runs, then catches up on those that have ended meanwhile."""
        jobs, reader, path = self._jobs(), _Reader(lines), None
        if _are_over(jobs):
            yield from self.text(lines)
            return
        earlier = {(folder, job.name) for folder, job in jobs if not job.is_active}
        while True:
            running = [(folder, job) for folder, job in jobs if job.state == "running"]
            if not path or path not in [
                self._log(*e) for e in running if not supervises_stages(e[0])
            ]:
                yield from reader.news(path)
                for folder, job in jobs:
                    if not job.is_active and (folder, job.name) not in earlier:
                        yield from reader.news(self._log(folder, job))
                path = self._choose(running)
            if _are_over(jobs):
                return
            for _ in range(round(ASK_SECONDS / READ_SECONDS)):
                yield from reader.news(path)
                time.sleep(READ_SECONDS)
            jobs = self._jobs()

    def _jobs(self) -> list[tuple[Path, JobState]]:
        states = states_of(require_stage_folders(self.out))
        every = [(folder, job) for folder, jobs in states.items() for job in jobs]
        if self.job and self.job not in (names := dict.fromkeys(job.name for _, job in every)):
            known = ", ".join(names) or "none"
            raise UserError(f"--job {self.job} is not in {self.out}. Its jobs are: {known}.")
        return [(folder, job) for folder, job in every if self.job in (None, job.name)]

    def _choose(self, jobs: list[tuple[Path, JobState]]) -> Path | None:
        """The first failure, as it has the cause; else what runs; else what ended last."""
        logged = [(job.state, path) for folder, job in jobs if (path := self._log(folder, job))]
        telling = (path for wanted in _MOST_TELLING for state, path in logged if state == wanted)
        return next(telling, logged[-1][1] if logged else None)

    def _log(self, folder: Path, job: JobState) -> Path | None:
        path = job.log
        if self.rank is not None:
            outcome = read_outcomes(folder / JOBS_FOLDER, job.name).get(self.rank)
            if outcome is None:
                return None
            path = folder / JOBS_FOLDER / outcome.log if outcome.log else job.log
        return path if path and path.exists() else None

    def _of_an_earlier_job(self) -> Path | None:
        folders = [] if self.job or self.rank else require_stage_folders(self.out)
        patterns = [f"{JOBS_FOLDER}/{name}" for name in ("*_0_log.out", "*.log")]
        paths = (path for folder in folders for each in patterns for path in folder.glob(each))
        return max(paths, key=lambda path: path.stat().st_mtime, default=None)


def _are_over(jobs: list[tuple[Path, JobState]]) -> bool:
    return not any(job.is_active or job.is_passing for _, job in jobs)


class _Reader:
    """Gives each byte once. Of the first log, it gives only the `last_lines`."""

    def __init__(self, last_lines: int | None) -> None:
        self._last_lines = last_lines
        self._offsets: dict[Path, int] = {}
        self._shown: Path | None = None

    def news(self, path: Path | None) -> Iterator[bytes]:
        if path is None:
            return
        if not self._offsets and self._last_lines is not None:
            self._offsets[path] = _tail_start(path, self._last_lines)
        with path.open("rb") as file:  # anew each time, or NFS may not show what was added
            file.seek(self._offsets.setdefault(path, 0))
            while chunk := file.read(_CHUNK_BYTES):
                if path != self._shown:
                    log.info("==> %s <==", path)
                self._shown, self._offsets[path] = path, file.tell()
                yield chunk


def _tail_start(path: Path, lines: int) -> int:
    with path.open("rb") as file:
        size, reach = file.seek(0, os.SEEK_END), _CHUNK_BYTES
        while True:
            start = file.seek(max(0, size - reach))
            found = file.read(size - start).splitlines(keepends=True)
            if len(found) > lines or not start:
                return size - sum(map(len, found[max(0, len(found) - lines) :]))
            reach *= 2
