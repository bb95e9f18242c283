"""Files that are whole or absent, whatever happens while they are written."""

import csv
import errno
import fcntl
import hashlib
import json
import os
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from srdbm_dist.errors import UserError, brief
from srdbm_dist.utils.console import log

FORMAT_VERSION = 1
PARTIAL_PREFIX = ".partial-"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def published(target: Path) -> Iterator[Path]:
    """Yields a temporary path for a file or folder, and renames it to `target` on success."""
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(PARTIAL_PREFIX + uuid.uuid4().hex)
    try:
        yield partial
        for path in partial.rglob("*") if partial.is_dir() else [partial]:
            _flush(path)
        if partial.is_dir() and target.is_dir():
            remove(target)
        partial.replace(target)
        _flush(target.parent)
    except OSError as error:
        if error.filename is None and error.errno is not None:
            error.filename = str(target)
        raise
    finally:
        remove(partial)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some network file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def remove(path: Path) -> None:
    """Deletes a file or a folder. A folder leaves its name first, so it is never seen half gone."""
    if path.is_dir():
        shutil.rmtree(path.replace(path.with_name(PARTIAL_PREFIX + uuid.uuid4().hex)))
    else:
        path.unlink(missing_ok=True)


def remove_partials(*folders: Path) -> None:
    """Deletes what killed writers left behind. Call it only when nobody else writes there."""
    for folder in folders:
        for path in list(folder.glob(PARTIAL_PREFIX + "*")):
            remove(path)


def write_bytes(path: Path, content: bytes) -> None:
    with published(path) as partial:
        partial.write_bytes(content)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1, ensure_ascii=False)
    write_bytes(path, (text + "\n").encode(errors="backslashreplace"))


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise UserError(f"{path} is damaged ({brief(error)}). Restore it from a copy.") from None
    return without_format_version(content, path)


def without_format_version(content: Any, path: Path) -> dict[str, Any]:
    """Checks that this release can read `content`."""
    version = content.get("format_version") if isinstance(content, dict) else None
    if not str(version).isdigit():
        raise UserError(f"{path} was not written by srdbm. Check the path.")
    if int(str(version)) > FORMAT_VERSION:
        raise UserError(
            f"{path} has format version {version}, and this srdbm reads up to "
            f"{FORMAT_VERSION}. Upgrade srdbm."
        )
    return {key: value for key, value in content.items() if key != "format_version"}


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    with published(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([_as_cell(row[column]) for column in columns] for row in rows)


def read_csv(path: Path, columns: Sequence[str]) -> list[dict[str, str]]:
    """Reads what `write_csv` wrote, which must have at least `columns`."""
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            reader = csv.DictReader(file, restval="", restkey="")
            if missing := [name for name in columns if name not in (reader.fieldnames or ())]:
                raise ValueError(f"it has no column {missing[0]}")
            return [{name: as_text(cell) for name, cell in row.items() if name} for row in reader]
    except (FileNotFoundError, ValueError, csv.Error) as error:
        raise UserError(
            f"{path} cannot be read ({brief(error)}). Restore it from a copy."
        ) from None


def as_text(cell: str) -> str:
    """Without the apostrophe that `write_csv` puts before what could be a formula."""
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def _as_cell(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, str) and value.startswith(_FORMULA_STARTS):
        return "'" + value
    return value


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def json_digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def folder_label(folder: Path) -> str:
    """A short name for a result. In a pipeline, the last part alone is always `run` or `eval`."""
    return "/".join(folder.resolve().parts[1:][-2:])


def check_writable(folder: Path) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise UserError(f"{existing} is a file, but a folder is needed there. Choose another path.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise UserError(f"You cannot write to {existing}. Choose another --out.")


def check_output_folder(folder: Path, marker: str, outputs: Sequence[str]) -> None:
    """Refuses a folder where `outputs` would replace files, unless `marker` shows they are ours."""
    check_writable(folder)
    in_the_way = [name for name in outputs if (folder / name).exists()]
    if in_the_way and not (folder / marker).exists():
        raise UserError(
            f"{folder} already holds {', '.join(in_the_way)}, from something other than this "
            "command. Choose another --out."
        )


@contextmanager
def exclusive(lock_file: Path, refusal: str, patience: float = 5) -> Iterator[None]:
    """Holds a lock that the kernel drops when its process dies, so none is ever stale.

    `patience` covers the moment that the workers of a killed command need to follow it.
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


def is_held(lock_file: Path) -> bool:
    try:
        with lock_file.open() as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
