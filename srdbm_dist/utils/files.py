"""File helpers: atomic writes, versioned JSON, CSV tables, hashes, output checks and locks.

Every writer here works under a temporary name and then renames, so a file is either complete or
absent, even if the process is killed.
"""

import csv
import errno
import fcntl
import hashlib
import json
import os
import shutil
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from srdbm_dist.errors import UserError, brief
from srdbm_dist.utils.console import log
from srdbm_dist.utils.partial_files import remove_abandoned, reserve_partial
from srdbm_dist.utils.partial_files import remove_partials as remove_partials

FORMAT_VERSION = 1
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def atomic_write(target: Path) -> Iterator[Path]:
    """Write a file or folder atomically, through a temporary path that is renamed on success.

    The content is synced to disk before the rename. If the `with` block fails, the temporary path
    is deleted and `target` is left as it was. What killed writers left in the folder is deleted.

    Args:
        target: The final path. Missing parent folders are created, and an existing file or folder
            is replaced.

    Yields:
        A temporary path beside `target`, at which the caller creates the file or folder.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    remove_abandoned(target.parent)
    try:
        with reserve_partial(target.parent) as partial:
            yield partial
            for path in partial.rglob("*") if partial.is_dir() else [partial]:
                _sync_to_disk(path)
            if partial.is_dir() and target.is_dir():
                remove(target)
            partial.replace(target)
        _sync_to_disk(target.parent)
    except OSError as error:
        if error.filename is None and error.errno is not None:
            error.filename = str(target)
        raise


def _sync_to_disk(path: Path) -> None:
    """Force a file's content, or a folder's entries, to be written to disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some network file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def remove(path: Path) -> None:
    """Delete a file or a whole folder, if it exists.

    A folder is first renamed to a temporary name, so that no reader sees it half deleted.
    """
    if path.is_dir():
        with reserve_partial(path.parent) as partial:
            shutil.rmtree(path.replace(partial))
    else:
        path.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    """Write bytes to a file atomically."""
    with atomic_write(path) as partial:
        partial.write_bytes(content)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write a mapping to a JSON file atomically, adding the `format_version` key."""
    text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1, ensure_ascii=False)
    write_bytes(path, (text + "\n").encode(errors="backslashreplace"))


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON file that srdbm wrote, and return its content without `format_version`.

    Raises:
        UserError: If the file is damaged, was not written by srdbm, or has a newer format.
    """
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise UserError(f"{path} is damaged ({brief(error)}). Restore it from a copy.") from None
    return without_format_version(content, path)


def without_format_version(content: Any, path: Path) -> dict[str, Any]:
    """Check that parsed data has a supported `format_version`, and return it without that key.

    Args:
        content: The parsed content of a file.
        path: The file, to name in error messages.

    Raises:
        UserError: If the version is missing, or newer than this release can read.
    """
    version = content.get("format_version") if isinstance(content, dict) else None
    if not str(version).isdecimal():
        raise UserError(f"{path} was not written by srdbm. Check the path.")
    if int(str(version)) > FORMAT_VERSION:
        raise UserError(
            f"{path} has format version {version}, and this srdbm reads up to "
            f"{FORMAT_VERSION}. Upgrade srdbm."
        )
    return {key: value for key, value in content.items() if key != "format_version"}


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Write rows to a CSV file atomically, escaping text that a spreadsheet would run as a formula.

    Args:
        path: The file to write.
        columns: The column names, in order.
        rows: One mapping per row, with a value for every column. Other keys are ignored.
    """
    with atomic_write(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([_escape_csv_cell(row[column]) for column in columns] for row in rows)


def read_csv(path: Path, columns: Sequence[str]) -> list[dict[str, str]]:
    """Read a CSV file that `write_csv` wrote, as one dictionary of strings per row.

    Args:
        path: The file to read.
        columns: The columns that the file must have. Any others are returned too.

    Raises:
        UserError: If the file is missing or damaged, or lacks one of the columns.
    """
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            reader = csv.DictReader(file, restval="", restkey="")
            if missing := [name for name in columns if name not in (reader.fieldnames or ())]:
                raise ValueError(f"it has no column {missing[0]}")
            return [
                {name: unescape_csv_cell(cell) for name, cell in row.items() if name}
                for row in reader
            ]
    except (FileNotFoundError, ValueError, csv.Error) as error:
        raise UserError(
            f"{path} cannot be read ({brief(error)}). Restore it from a copy."
        ) from None


def unescape_csv_cell(cell: str) -> str:
    """Remove the apostrophe that `write_csv` puts before a cell that looks like a formula."""
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def _escape_csv_cell(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    if isinstance(value, str) and value.startswith(_FORMULA_STARTS):
        return "'" + value
    return value


def file_digest(path: Path) -> str:
    """Return the SHA-256 hash of a file's content, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def json_digest(content: Any) -> str:
    """Return the SHA-256 hash of a value's JSON form with sorted keys, in hexadecimal."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def folder_label(folder: Path) -> str:
    """Return a short label for a result folder: the last two parts of its absolute path.

    The last part alone would not do, because in a pipeline it is always `run` or `eval`.
    """
    return "/".join(folder.resolve().parts[1:][-2:])


def find_read_only(path: Path) -> Path | None:
    """Return the nearest existing part of a path if the user cannot write to it, and else None."""
    existing = next(part for part in (path, *path.absolute().parents) if os.access(part, os.F_OK))
    needed = os.W_OK | os.X_OK if existing.is_dir() else os.W_OK
    return None if os.access(existing, needed) else existing


def check_writable(folder: Path) -> None:
    """Check that the user can write to a folder, or can create it if it does not exist.

    Raises:
        UserError: If the nearest existing part of the path is a file, or is not writable.
    """
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise UserError(f"{existing} is a file, but a folder is needed there. Choose another path.")
    if find_read_only(existing):
        raise UserError(f"You cannot write to {existing}. Choose another --out.")


def check_output_folder(folder: Path, marker: str, outputs: Sequence[str]) -> None:
    """Check that a command can write to a folder without overwriting unrelated files.

    Args:
        folder: The output folder, which need not exist.
        marker: The name of a file that shows that the same command wrote the folder earlier. If
            that file is present, existing outputs may be replaced.
        outputs: The names of the files and folders that the command will write.

    Raises:
        UserError: If the folder is not writable, or holds one of `outputs` but not `marker`.
    """
    check_writable(folder)
    in_the_way = [name for name in outputs if (folder / name).exists()]
    if in_the_way and not (folder / marker).exists():
        raise UserError(
            f"{folder} already holds {', '.join(in_the_way)}, from something other than this "
            "command. Choose another --out."
        )


@contextmanager
def file_lock(lock_file: Path, refusal: str, patience: float = 5) -> Iterator[None]:
    """Hold an exclusive lock on a file while the `with` block runs.

    The kernel releases the lock when its process dies, so a lock is never stale. On a file system
    without locks, a warning is logged and the block runs unlocked.

    Args:
        lock_file: The file to lock. It is created if it is missing.
        refusal: The error message to give if another process holds the lock.
        patience: How many seconds to wait for the lock. The workers of a killed command need a
            moment to exit after it.

    Raises:
        UserError: If another process still holds the lock after `patience` seconds.
    """
    lock_file.parent.mkdir(parents=True, exist_ok=True)
    deadline = time.monotonic() + patience
    with lock_file.open("a") as file:
        while True:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise UserError(refusal) from None
                time.sleep(0.1)
            except OSError as error:
                if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                    raise
                log.warning("%s cannot be locked: start only one job there.", lock_file.parent)
                break
        yield


def is_locked(lock_file: Path) -> bool:
    """Return whether some process currently holds an exclusive lock on a lock file."""
    try:
        with lock_file.open() as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
