"""What MLflow has got of a folder, as files in it, so that `status` need not ask MLflow."""

import os
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from srdbm_dist.tracking.uris import destination
from srdbm_dist.utils.files import exclusive, read_json, write_json

RESULT_RECEIPT = "logged.json"  # of an evaluation or a study
PROGRESS = "tracking-progress.json"  # of a run, until MLflow has all of it


def sending(folder: Path) -> AbstractContextManager[None]:
    """A command may catch a folder up while its job still does, and both would register it."""
    if not os.access(folder, os.W_OK):
        return nullcontext()
    return exclusive(folder / ".tracking.lock", f"Another process is sending {folder}.", 300)


def write_receipt(path: Path, **facts: Any) -> None:
    content = facts | destination()
    if read_receipt(path) != content:
        try:
            write_json(path, content)
        except PermissionError:  # one may send what one cannot change
            return


def read_receipt(path: Path) -> dict[str, Any]:
    try:
        return read_json(path)
    except FileNotFoundError:
        return {}


def is_received(path: Path) -> bool:
    """By the MLflow that this process would send to."""
    return destination().items() <= read_receipt(path).items()
