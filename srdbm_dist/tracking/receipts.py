"""Receipts: small JSON files in an output folder that record what has been sent to which MLflow.

With the receipts, `srdbm status` can tell whether tracking is up to date without asking MLflow.
"""

import os
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from srdbm_dist.tracking.uris import public_uris
from srdbm_dist.utils.files import file_lock, read_json, write_json

RESULT_RECEIPT = "logged.json"  # written once MLflow has an evaluation, a sweep or a study
PROGRESS = "tracking-progress.json"  # kept in a training run until MLflow has the whole run


def sending_lock(folder: Path) -> AbstractContextManager[None]:
    """Return a lock that lets only one process at a time send a folder's results to MLflow.

    A command may sync a folder while the folder's job is still doing so, and both would register
    the model. A read-only folder is not locked.
    """
    if not os.access(folder, os.W_OK):
        return nullcontext()
    return file_lock(
        folder / ".tracking.lock", f"Another process is sending {folder} to MLflow.", 300
    )


def write_receipt(path: Path, **details: Any) -> None:
    """Write a receipt file that holds the given details and the current MLflow URIs.

    Nothing is written if the file already has that content, or if permission is denied.
    """
    content = details | public_uris()
    if read_receipt(path) != content:
        try:
            write_json(path, content)
        except PermissionError:  # a user may send a folder that is read-only to them
            return


def read_receipt(path: Path) -> dict[str, Any]:
    """Read a local record of what was sent to MLflow, or return {} if there is no such file."""
    try:
        return read_json(path)
    except FileNotFoundError:
        return {}


def is_received(path: Path) -> bool:
    """Return whether a receipt file exists and names the MLflow that this process would send to."""
    return public_uris().items() <= read_receipt(path).items()
