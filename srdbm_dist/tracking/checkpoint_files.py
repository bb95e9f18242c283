"""The names, checksums and headers of a run's checkpoint files, which can be read without torch."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from isal.isal_zlib import crc32
from safetensors import SafetensorError
from safetensors.numpy import load

from srdbm_dist.utils.files import without_format_version

# What reading a damaged checkpoint can raise.
DAMAGE_ERRORS = (SafetensorError, ValueError, KeyError, TypeError)
_MAX_HEADER_BYTES = 100_000_000  # the limit of the safetensors format


def checkpoint_path(folder: Path, step: int) -> Path:
    """Return the path of a step's checkpoint in a run's checkpoint folder."""
    return folder / f"step-{step:09d}.safetensors"


def list_checkpoints(folder: Path) -> dict[int, Path]:
    """Return the path of each checkpoint in a folder by its step, oldest first."""
    numbered = {path.stem.removeprefix("step-"): path for path in folder.glob("step-*.safetensors")}
    return dict(sorted((int(step), path) for step, path in numbered.items() if step.isdecimal()))


def checksum(state: Mapping[str, Any], text: str = "") -> int:
    """Return the CRC-32 of `text` and of the names and values of some arrays or CPU tensors."""
    value = crc32(text.encode())
    for name in sorted(state):
        value = crc32(name.encode(), value)
        value = crc32(np.asarray(state[name].reshape(-1)).data, value)
    return value


def verify_checkpoint(path: Path, state: Mapping[str, Any], metadata: Mapping[str, str]) -> None:
    """Check the tensors that were read from a checkpoint against the file's metadata.

    Raises:
        ValueError: If the checksum does not match.
        UserError: If a newer release of srdbm wrote the file in a format that is unknown here.
    """
    if str(checksum(state, metadata["progress"])) != metadata["crc32"]:
        raise ValueError("its checksum is wrong")
    without_format_version(dict(metadata), path)


def read_counters(path: Path) -> dict[str, Any]:
    """Read the step and the other counters of a checkpoint, without verifying its checksum."""
    with path.open("rb") as file:
        return json.loads(_read_metadata(file)["progress"])


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Read and verify a checkpoint that a training job may delete at any moment.

    The file is opened once and is not mapped into memory. On NFS, a mapped file that another host
    deletes would crash this process, whereas a plain read raises `OSError`.
    """
    with path.open("rb") as file:
        metadata = _read_metadata(file)
        file.seek(0)
        arrays = load(file.read())
    verify_checkpoint(path, arrays, metadata)
    return arrays


def _read_metadata(file: BinaryIO) -> dict[str, str]:
    """Read the metadata from the JSON header at the start of an open safetensors file."""
    size = int.from_bytes(file.read(8), "little")
    return json.loads(file.read(min(size, _MAX_HEADER_BYTES)))["__metadata__"]
