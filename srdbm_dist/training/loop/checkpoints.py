"""Checkpoints: one safetensors file a step, independent of engine and ranks."""

import json
from dataclasses import asdict
from pathlib import Path

from isal.isal_zlib import crc32
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from srdbm_dist.console import log
from srdbm_dist.errors import SrdbmError, brief
from srdbm_dist.files import FORMAT_VERSION, without_format_version, write_bytes
from srdbm_dist.training.engine.learner import State
from srdbm_dist.training.engine.ranks import Ranks
from srdbm_dist.training.loop.schedule import Progress


def checksum(state: State, text: str = "") -> int:
    value = crc32(text.encode())
    for name in sorted(state):
        value = crc32(name.encode(), value)
        value = crc32(state[name].reshape(-1).numpy().data, value)
    return value


def _oldest_first(folder: Path) -> list[Path]:
    return sorted(folder.glob("step-*.safetensors"))


def write_checkpoint(folder: Path, state: State, progress: Progress, keep: int) -> None:
    """Older checkpoints go only once the new one is whole on disk."""
    text = json.dumps(asdict(progress))
    metadata = {
        "format_version": str(FORMAT_VERSION),
        "progress": text,
        "crc32": str(checksum(state, text)),
    }
    path = folder / f"step-{progress.step:09d}.safetensors"
    try:
        write_bytes(path, save(state, metadata))
    except OSError as error:
        raise SrdbmError(
            f"Cannot write {path}: {error.strerror}. Earlier checkpoints are intact: free some "
            "space and run the command again."
        ) from None
    for old in _oldest_first(folder)[:-keep]:
        old.unlink()


def read_checkpoint(path: Path) -> tuple[State, Progress]:
    with safe_open(path, "pt") as file:
        metadata = file.metadata() or {}
        state = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    if str(checksum(state, metadata["progress"])) != metadata["crc32"]:
        raise ValueError("its checksum is wrong")
    without_format_version(metadata, path)
    return state, Progress(**json.loads(metadata["progress"]))


def newest_whole_checkpoint(folder: Path, ranks: Ranks) -> tuple[State | None, Progress]:
    """Rank 0 chooses, so that all ranks load one file. It sets damaged ones aside."""
    found: list[tuple[State, Progress]] = []

    def choose() -> Path | None:
        for path in reversed(_oldest_first(folder)):
            try:
                found.append(read_checkpoint(path))
                return path
            except (SafetensorError, ValueError, KeyError, TypeError) as error:
                log.warning("%s is damaged (%s); going back to the one before.", path, brief(error))
                path.replace(path.with_suffix(".damaged"))
        return None

    if (chosen := ranks.on_main(choose)) is None:
        return None, Progress()
    return found[0] if found else read_checkpoint(chosen)
