"""Queueing independent stages on Slurm, some at a time: each waits for those ahead in its lane."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from srdbm_dist.jobs.job import JOBS_FOLDER
from srdbm_dist.jobs.ledger import Ledger
from srdbm_dist.jobs.slurm.submission import Slurm
from srdbm_dist.jobs.states import JobState
from srdbm_dist.jobs.workflow import Stage

# More than one, so that cancelling a waiting job does not let the next one start early.
_MOST_AWAITED = 8


class Lanes:
    def __init__(self, count: int, at_work: Mapping[Path, JobState]) -> None:
        """`at_work` holds the last job of each folder that has active ones."""
        self._lanes: list[list[JobState]] = [[] for _ in range(count)]
        for out, job in sorted(at_work.items(), key=lambda item: int(item[1].slurm_id or 0)):
            ledger = Ledger.read(out / JOBS_FOLDER)
            self._lanes[(ledger.lane if ledger else 0) % count].append(job)

    def queue(self, slurm: Slurm, stage: Stage, code_in: Path) -> None:
        """Into the shortest lane. The stage must have been claimed."""
        number, lane = min(enumerate(self._lanes), key=lambda item: len(item[1]))
        ledger = Ledger.read(stage.out / JOBS_FOLDER) or Ledger()
        ledger.model_copy(update={"lane": number}).write(stage.out / JOBS_FOLDER)
        first, *rest = (replace(job, code_in=code_in) for job in stage.jobs)
        jobs = [replace(first, outlives_failures=True), *rest]
        lane.append(slurm.submit(jobs, [*stage.after, *_ends([lane])]))

    def ends(self) -> list[JobState]:
        return _ends(self._lanes)


def _ends(lanes: Iterable[Sequence[JobState]]) -> list[JobState]:
    return [job for lane in lanes for job in lane[-_MOST_AWAITED:]]
