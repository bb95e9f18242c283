"""Writing and reading of training checkpoints, each one safetensors file with a checksum.

A checkpoint holds whole tensors, so it loads under any engine and any number of ranks.
"""

import errno
import json
from collections.abc import Collection
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict, replace
from pathlib import Path

from safetensors import safe_open
from safetensors.torch import save

from srdbm_dist.errors import SrdbmError, brief
from srdbm_dist.tracking.checkpoint_files import (
    DAMAGE_ERRORS,
    checkpoint_path,
    checksum,
    list_checkpoints,
    verify_checkpoint,
)
from srdbm_dist.training.engine.distributed import Ranks
from srdbm_dist.training.engine.optimizer import State
from srdbm_dist.training.loop.schedule import TrainingCounters
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import FORMAT_VERSION, write_bytes


def write_checkpoint(
    folder: Path,
    state: State,
    progress: TrainingCounters,
    keep: int,
    protected: Collection[int] = (),
) -> None:
    """Write a training checkpoint atomically, then delete all but the newest `keep` checkpoints.

    Older checkpoints are deleted only once the new checkpoint is complete on disk.

    Args:
        folder: The run's checkpoint folder.
        state: The tensors to save, on the CPU.
        progress: The step and the other counters, which are saved as the file's metadata.
        keep: The number of checkpoints to keep, including the new one.
        protected: The steps of older checkpoints to keep as well.

    Raises:
        SrdbmError: If the file cannot be written. The message gives the cause and its cure.
    """
    text = json.dumps(asdict(progress))
    metadata = {
        "format_version": str(FORMAT_VERSION),
        "progress": text,
        "crc32": str(checksum(state, text)),
    }
    path = checkpoint_path(folder, progress.step)
    try:
        write_bytes(path, save(state, metadata))
    except OSError as error:
        raise SrdbmError(
            f"Cannot write {path}: {error.strerror}. Any earlier checkpoints are intact. "
            f"{_write_error_cure(error, folder)}, then run the command again."
        ) from None
    for step, old in list(list_checkpoints(folder).items())[:-keep]:
        if step not in protected:
            old.unlink()


def _write_error_cure(error: OSError, folder: Path) -> str:
    """Return advice, without a full stop, that fits the cause of a failed write in `folder`."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "Free some space"
    if error.errno in (errno.EACCES, errno.EPERM):
        return f"Get permission to write to {folder}"
    if error.errno in (errno.EEXIST, errno.ENOTDIR):
        obstacle = next((path for path in folder.parents if path.is_file()), folder)
        return f"A folder is needed where a file is. Move the file {obstacle} away"
    if error.errno == errno.EROFS:
        return "Make the file system writable, or copy the run to one that is"
    if error.errno == errno.EFBIG:
        return "Raise the limit on the size of a file (`ulimit -f`)"
    return f"Check the file system that holds {folder}"


def read_checkpoint(path: Path) -> tuple[State, TrainingCounters]:
    """Read a checkpoint file, verify its checksum, and return its tensors and training progress.

    Raises:
        ValueError: If the checksum does not match.
        UserError: If a newer release of srdbm wrote the file in a format that is unknown here.
    """
    with safe_open(path, "pt") as file:
        metadata = file.metadata() or {}
        state = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    verify_checkpoint(path, state, metadata)
    return state, TrainingCounters(**json.loads(metadata["progress"]))


def load_newest_checkpoint(folder: Path, ranks: Ranks) -> tuple[State | None, TrainingCounters]:
    """Load the newest undamaged checkpoint in a folder, on every rank.

    Rank 0 chooses the file, so that all ranks load the same one. It renames damaged checkpoints to
    `*.damaged`, with a warning. Every rank must call this function.

    Returns:
        The checkpoint's tensors and progress, or None and the progress of a new run if there is no
        usable checkpoint.
    """
    loaded: list[tuple[State, TrainingCounters]] = []

    def choose() -> Path | None:
        for path in reversed(list_checkpoints(folder).values()):
            try:
                loaded.append(read_checkpoint(path))
                return path
            except DAMAGE_ERRORS as error:
                log.warning("%s is damaged (%s); going back to the one before.", path, brief(error))
                path.replace(path.with_suffix(".damaged"))
        return None

    if (chosen := ranks.run_on_main(choose)) is None:
        return None, TrainingCounters()
    return loaded[0] if loaded else read_checkpoint(chosen)


class CheckpointWriter:
    """A writer of checkpoints in a background thread of rank 0, so that training need not wait.

    One file is written at a time. Every rank must call `save` and `wait`.
    """

    def __init__(self, folder: Path, keep: int, ranks: Ranks) -> None:
        self._folder, self._keep, self._ranks = folder, keep, ranks
        self._thread = ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None

    def save(
        self, state: State, progress: TrainingCounters, protected: Collection[int] = ()
    ) -> None:
        """Start writing a checkpoint in the background, once the previous checkpoint is on disk.

        The checkpoints of the `protected` steps are kept in addition to the newest ones.

        Raises:
            SrdbmError: If the ranks hold different weights, or if the previous write failed.
        """
        self._check_ranks_agree(state, progress.step)
        self.wait()
        if self._ranks.is_main:
            arguments = (self._folder, state, replace(progress), self._keep, protected)
            self._writing = self._thread.submit(write_checkpoint, *arguments)

    @property
    def has_failed(self) -> bool:
        """Whether the latest background write of a checkpoint failed. Only rank 0 can tell."""
        return bool(self._writing and self._writing.done() and self._writing.exception())

    def wait(self) -> None:
        """Wait until the latest checkpoint is on disk, and raise on all ranks if it failed."""
        self._ranks.run_on_main(lambda: self._writing and self._writing.result())

    def close(self) -> None:
        """Wait for any checkpoint that is being written, and stop the background thread."""
        self._thread.shutdown()

    def _check_ranks_agree(self, state: State, step: int) -> None:
        """Raise an error if the checksums of the weights differ between ranks."""
        if self._ranks.count == 1:
            return
        weights = {k: v for k, v in state.items() if "/weights/" in k and v.is_floating_point()}
        if len(set(self._ranks.gather(checksum(weights)))) > 1:
            raise SrdbmError(
                f"The ranks hold different weights at step {step}, which points to faulty "
                "hardware. They were not saved: run the command again, on other nodes."
            )
