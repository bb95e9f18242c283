"""Limiting how many independent Slurm jobs run at once, by making new jobs wait for earlier ones.

A job array's own limit will not do, because each trial of a sweep needs its own folder, state and
requeue, and a wider grid must be able to queue behind the trials that are already there.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from srdbm_dist.jobs.job import JOBS_FOLDER, Job
from srdbm_dist.jobs.ledger import Ledger
from srdbm_dist.jobs.states import JobState

if TYPE_CHECKING:
    from srdbm_dist.jobs.slurm.submission import SlurmSubmitter

# More than one, so that cancelling a waiting job does not let the next one start early.
_MAX_AWAITED_JOBS = 8


class Throttle:
    """Submits chains of Slurm jobs so that no more than a set number of them run at once.

    There is one slot for each chain that may run. A new chain goes to the slot with the fewest
    chains, and starts when the earlier ones in that slot have ended.
    """

    def __init__(self, limit: int | None, active: Mapping[Path, JobState]) -> None:
        """Create `limit` slots, and put each folder's last active job into the slot that it had."""
        self._limit = limit
        self._slots: list[list[JobState]] = [[] for _ in range(limit or 0)]
        for out, job in sorted(active.items(), key=lambda item: int(item[1].slurm_id or 0)):
            if limit:
                ledger = Ledger.read(out / JOBS_FOLDER) or Ledger()
                self._slots[ledger.lane % limit].append(job)
            else:
                self._slots.append([job])

    def submit(
        self, slurm: "SlurmSubmitter", jobs: Sequence[Job], after: Sequence[JobState]
    ) -> JobState:
        """Submit a chain of jobs that needs `after` to succeed, and return its last job."""
        if not self._limit:
            self._slots.append([slurm.submit(jobs, after)])
            return self._slots[-1][-1]
        index, slot = min(enumerate(self._slots), key=lambda item: len(item[1]))
        for folder in {job.folder for job in jobs}:
            ledger = Ledger.read(folder) or Ledger()
            ledger.model_copy(update={"lane": index}).write(folder)
        slot.append(slurm.submit(jobs, after, behind=slot[-_MAX_AWAITED_JOBS:]))
        return slot[-1]

    def last_jobs(self) -> list[JobState]:
        """Return the Slurm jobs whose end means that every submitted chain has ended."""
        return [job for slot in self._slots for job in slot[-_MAX_AWAITED_JOBS:]]
