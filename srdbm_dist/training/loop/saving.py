"""Saving a run while it goes on. Training pauses only to copy its state to the host."""

from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from srdbm_dist.errors import SrdbmError
from srdbm_dist.training.engine.learner import State
from srdbm_dist.training.engine.ranks import Ranks
from srdbm_dist.training.loop.checkpoints import checksum, write_checkpoint
from srdbm_dist.training.loop.schedule import Progress


class Saver:
    """Every rank must call `save` and `wait`. Rank 0 writes, one checkpoint at a time."""

    def __init__(self, folder: Path, keep: int, ranks: Ranks) -> None:
        self._folder, self._keep, self._ranks = folder, keep, ranks
        self._thread = ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None

    def save(self, state: State, progress: Progress) -> None:
        self._compare_ranks(state, progress.step)
        self.wait()
        if self._ranks.is_main:
            arguments = (self._folder, state, replace(progress), self._keep)
            self._writing = self._thread.submit(write_checkpoint, *arguments)

    @property
    def has_failed(self) -> bool:
        return bool(self._writing and self._writing.done() and self._writing.exception())

    def wait(self) -> None:
        """Returns once the last checkpoint is whole on disk, or raises why it is not."""
        self._ranks.on_main(lambda: self._writing and self._writing.result())

    def close(self) -> None:
        self._thread.shutdown()

    def _compare_ranks(self, state: State, step: int) -> None:
        if self._ranks.count == 1:
            return
        weights = {k: v for k, v in state.items() if "/weights/" in k and v.is_floating_point()}
        if len(set(self._ranks.gather(checksum(weights)))) > 1:
            raise SrdbmError(
                f"The ranks hold different weights at step {step}, which points to faulty "
                "hardware. They were not saved: run the command again, on other nodes."
            )
