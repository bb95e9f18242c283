"""Finding the files in one output folder that its work no longer needs, for `srdbm clean`.

Only paths with the names and contents that srdbm gives them are found, and never symbolic links.
The caller makes sure that no job is using the folder.
"""

import os
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from stat import S_ISREG

from srdbm_dist.data.store.annotations import LABELS
from srdbm_dist.data.store.contents import SHARDS, VOLUMES, Store
from srdbm_dist.data.store.growth import pending_scans
from srdbm_dist.evaluation import request as evaluation
from srdbm_dist.inference.progress import holds_prediction, prediction_progress
from srdbm_dist.jobs.job import JOBS_FOLDER
from srdbm_dist.tracking.checkpoint_files import DAMAGE_ERRORS, list_checkpoints, read_counters
from srdbm_dist.tracking.model_files import MODEL_FILES
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.tracking.validation_history import ValidationHistory
from srdbm_dist.training.loop.schedule import TrainingCounters, TrainingSchedule
from srdbm_dist.utils.files import is_locked, read_json
from srdbm_dist.utils.partial_files import PARTIAL_PREFIX

PARTIAL_FILE = "partial file"
# srdbm writes through partial files into these subfolders of an output folder.
_WRITTEN_SUBFOLDERS = (
    *(JOBS_FOLDER, "checkpoints", "samples"),
    *(SHARDS, VOLUMES, LABELS, evaluation.PARTS),
)
_PARTIAL_NAME = re.compile(re.escape(PARTIAL_PREFIX) + r"[0-9a-f]{32}(-\w+)?")
_SECONDS_UNTIL_ABANDONED = 600  # a free lock proves nothing if its writer is on another host


@dataclass(frozen=True)
class Leftover:
    """A file or folder that `srdbm clean` can delete.

    Attributes:
        path: The absolute path.
        kind: What it is, such as "checkpoint" or "code snapshot".
        size: The bytes that deleting it frees. Files with further hard links do not count.
        loss: What can no longer be done without it, or "" if nothing is lost.
    """

    path: Path
    kind: str
    size: int
    loss: str = ""


def find_leftovers(folder: Path, *, all_checkpoints: bool) -> list[Leftover]:
    """List what can be deleted from an idle output folder, without any stages inside it.

    Args:
        folder: The folder's resolved path.
        all_checkpoints: Whether to include what `--extend` and `RUN@best` need of a finished run.
    """
    found = [
        (snapshot, "code snapshot", "")
        for snapshot in (folder / JOBS_FOLDER).glob("code-*")
        if re.fullmatch("code-[0-9a-f]+", snapshot.name) and (snapshot / "srdbm_dist").is_dir()
    ]
    if (run := RunFolder(folder)).exists:
        found += _run_leftovers(run, is_over=run.is_complete, all_checkpoints=all_checkpoints)
        for earlier in run.earlier_runs():  # nothing continues these, finished or not
            found += _run_leftovers(earlier, is_over=True, all_checkpoints=all_checkpoints)
    is_evaluated = (folder / evaluation.MARKER).exists() and (folder / evaluation.SUMMARY).exists()
    if is_evaluated:
        summary = read_json(folder / evaluation.SUMMARY)  # the parts are needed if it is damaged
        found += _model_copies([folder / evaluation.MODEL_COPY])
        parts = folder / evaluation.PARTS
        keys = [scan["key"] for scan in summary.get("examples", ())]
        if _holds_only(parts, [key + suffix for key in keys for suffix in (".json", ".npy")]):
            found.append((parts, "gathered scores", ""))
    if holds_prediction(folder) and prediction_progress(folder).fraction == 1:
        found += _model_copies([folder / JOBS_FOLDER / "model"])
    leftovers = [Leftover(p, kind, _size(p), loss) for p, kind, loss in found if _is_plain(p)]
    # Without a job to write there, even a new partial file in finished work is abandoned.
    is_finished = (
        run.is_complete
        or is_evaluated
        or (Store.is_finished(folder) and not pending_scans(Store.open(folder)))
    )
    for place in (folder, *(folder / name for name in _WRITTEN_SUBFOLDERS)):
        leftovers += find_abandoned_partials(place, must_be_old=not is_finished)
    return leftovers


def find_abandoned_partials(folder: Path, *, must_be_old: bool = True) -> list[Leftover]:
    """List the partial files of atomic writes in a folder whose writers have died.

    Args:
        folder: The folder's resolved path.
        must_be_old: Whether to leave those that have changed in the last ten minutes.
    """
    latest = time.time() - _SECONDS_UNTIL_ABANDONED
    return [
        Leftover(path, PARTIAL_FILE, _size(path))
        for path in sorted(folder.glob(f"{PARTIAL_PREFIX}*"))
        if _PARTIAL_NAME.fullmatch(path.name)
        and _is_plain(path)
        and not is_locked(path.with_suffix(".lock"))
        and not (must_be_old and any(status.st_mtime > latest for status in _statuses(path)))
    ]


def _run_leftovers(
    run: RunFolder, *, is_over: bool, all_checkpoints: bool
) -> Iterator[tuple[Path, str, str]]:
    """Yield the path, kind and loss of each leftover of a run. `is_over` means it cannot resume."""
    for path in sorted(run.checkpoints.glob("step-*.damaged")):
        yield path, "damaged checkpoint", ""
    if not is_over:
        return
    if run.is_complete and not all((run.model / name).is_file() for name in MODEL_FILES):
        return  # the checkpoints may be the only copy of the weights
    if run.compile_cache.is_dir():
        yield run.compile_cache, "compile cache", ""
    checkpoints = list_checkpoints(run.checkpoints)
    uses = _checkpoint_uses(run, checkpoints) if checkpoints else {}
    for step, path in checkpoints.items():
        if all_checkpoints or step not in uses:
            yield path, "checkpoint", ", ".join([*uses.get(step, ()), f"RUN@{step}"])
    if all_checkpoints:
        yield from _model_copies([run.parent, run.first_stage], "--extend")


def _checkpoint_uses(run: RunFolder, checkpoints: dict[int, Path]) -> dict[int, list[str]]:
    """Return what each checkpoint of a finished run is needed for, leaving out the spare ones."""
    train, metadata = run.config().train, run.read_metadata()
    history, last = ValidationHistory.read(run, train), max(checkpoints)
    counters = {}
    for step, path in checkpoints.items():
        with suppress(*DAMAGE_ERRORS):
            counters[step] = TrainingCounters(**read_counters(path))
    returns = {last, (metadata.get("early_end") or {}).get("from_step")}
    returns |= {max(counters, default=None), *(each.decay_step for each in counters.values())}
    # Earlier releases did not record the step at which the decay began.
    length = {"steps": metadata.get("total_steps", train.steps), "epochs": None}
    schedule = TrainingSchedule(train.model_copy(update=length), 1)
    if schedule.has_constant_phase and not any(each.decay_step for each in counters.values()):
        steady = (step for step, each in counters.items() if not schedule.is_decaying(each))
        returns.add(max(steady, default=None))
    steps = set(filter(None, returns))
    # An extension forgets the validations after its step, and one that only the run's end caused.
    ends = steps | {step - step % train.validate_every for step in steps}
    steps |= set(filter(None, (history.until(end).best_step for end in ends)))
    uses = {step: ["--extend"] for step in steps}
    if history.best_step:
        uses.setdefault(history.best_step, []).append("RUN@best")
    return uses


def _model_copies(folders: Iterable[Path], loss: str = "") -> Iterator[tuple[Path, str, str]]:
    """Yield the path, kind and loss of each folder that holds a model's files and nothing else."""
    for folder in folders:
        if _holds_only(folder, MODEL_FILES):
            yield folder, "model copy", loss


def _holds_only(folder: Path, names: Iterable[str]) -> bool:
    """Return whether a folder exists, and has no entry whose name is not among the given ones."""
    return folder.is_dir() and {path.name for path in folder.iterdir()} <= set(names)


def _is_plain(path: Path) -> bool:
    """Return whether a path is neither a symbolic link nor reached through one."""
    return Path(os.path.realpath(path)) == path


def _statuses(path: Path) -> Iterator[os.stat_result]:
    """Yield the status of a path and of all files below it, without following links."""
    inside = (Path(root, name) for root, _, names in os.walk(path) for name in names)
    for each in (path, *inside):
        with suppress(FileNotFoundError):
            yield each.lstat()


def _size(path: Path) -> int:
    """Return the bytes that deleting a file or folder frees."""
    return sum(s.st_size for s in _statuses(path) if S_ISREG(s.st_mode) and s.st_nlink == 1)
