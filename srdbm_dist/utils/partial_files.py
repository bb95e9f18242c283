"""The temporary paths of atomic writes, and the deletion of those that killed processes left.

A writer locks `.partial-ID-SCOPE.lock` for as long as it uses `.partial-ID-SCOPE`. The kernel
releases the lock when the writer dies, so a free lock marks an abandoned path. Some shared file
systems keep each host's locks to that host, however. The scope therefore names the processes that
can see the lock, and a process trusts a free lock only within its own scope.
"""

import fcntl
import hashlib
import os
import shutil
import socket
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from srdbm_dist.utils.console import log
from srdbm_dist.utils.system import find_mount

PARTIAL_PREFIX = ".partial-"
BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_LOCK_SUFFIX = ".lock"
_LOCAL_FILE_SYSTEMS = ("ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs", "tmpfs", "overlay")
_ENTRIES_LISTED_PER_WRITE = 100  # on average, so that filling a folder takes linear time
_SECONDS_BEFORE_WARNING = 600  # a live writer rarely leaves its file unchanged for so long

_scopes: dict[int, str] = {}  # by device number
_writes_until_listing: dict[Path, int] = {}  # only for large folders
_reported: set[Path] = set()


@contextmanager
def reserve_partial(folder: Path) -> Iterator[Path]:
    """Reserve a new temporary path in a folder, and delete whatever is at that path afterwards.

    Yields:
        The path, at which the caller may create a file or a folder.
    """
    name = PARTIAL_PREFIX + uuid.uuid4().hex
    partial = folder / f"{name}-{_lock_scope(folder)}"
    with ExitStack() as stack:
        lock = partial.with_suffix(_LOCK_SUFFIX)
        try:
            stack.callback(_delete, lock)
            fcntl.flock(stack.enter_context(lock.open("xb")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:  # without a scope, no other process takes the path for abandoned
            partial = folder / name
        stack.callback(_delete, partial)
        yield partial


def remove_abandoned(folder: Path) -> None:
    """Delete the temporary files and folders in a folder whose writers are known to have died.

    A path whose writer may be alive on another host is kept, with a warning once the path is old.
    A folder of many entries is listed on the first call, and after that only now and then.
    """
    folder = folder.absolute()
    if remaining := _writes_until_listing.pop(folder, 0):
        _writes_until_listing[folder] = remaining - 1
        return
    names = _list_names(folder)
    if len(names) > _ENTRIES_LISTED_PER_WRITE:
        _writes_until_listing[folder] = len(names) // _ENTRIES_LISTED_PER_WRITE
    for partial in _partials_among(folder, names):
        has_visible_lock = partial.name.endswith(f"-{_lock_scope(folder)}")
        if has_visible_lock and partial.with_suffix(_LOCK_SUFFIX).exists():
            _delete_unless_locked(partial)
        else:
            _warn_if_old(partial)


def remove_partials(*folders: Path) -> None:
    """Delete all temporary files and folders in the given folders, unless they are seen in use.

    Unlike `remove_abandoned`, this function also deletes the paths of writers whose locks it cannot
    see. Call it only when no other host is writing to the folders.
    """
    for folder in folders:
        for partial in _partials_among(folder, _list_names(folder)):
            if partial.with_suffix(_LOCK_SUFFIX).exists():
                _delete_unless_locked(partial)
            else:
                _delete(partial)


def _list_names(folder: Path) -> list[str]:
    """Return the names in a folder, or none if the folder is missing or cannot be read."""
    try:
        return os.listdir(folder)  # noqa: PTH208 (a Path for each of many names would be slow)
    except OSError:
        return []


def _partials_among(folder: Path, names: list[str]) -> set[Path]:
    """Return the temporary paths that are among a folder's entries, or whose lock files are."""
    return {
        folder / name.removesuffix(_LOCK_SUFFIX)
        for name in names
        if name.startswith(PARTIAL_PREFIX)
    }


def _delete_unless_locked(partial: Path) -> None:
    """Delete a temporary path and its lock file, if the lock can be taken."""
    lock = partial.with_suffix(_LOCK_SUFFIX)
    with suppress(OSError), lock.open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        _delete(partial)
        if not os.path.lexists(partial):  # otherwise its owner may be able to delete it later
            lock.unlink()


def _delete(path: Path) -> None:
    """Delete as much of a file or folder as possible. A leftover must not fail other work."""
    with suppress(OSError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink()


def _warn_if_old(partial: Path) -> None:
    """Warn once of a temporary path that has not changed for a long time."""
    with suppress(OSError):
        is_old = time.time() - partial.stat().st_mtime > _SECONDS_BEFORE_WARNING
        if is_old and partial not in _reported:
            _reported.add(partial)
            log.warning(
                "%s was probably left by a killed command, and may hold image data. Delete it, "
                "unless a job on another host is still writing to that folder.",
                partial,
            )


def _lock_scope(folder: Path) -> str:
    """Return a name that two processes share only if they see each other's locks in a folder."""
    device = folder.stat().st_dev
    if device not in _scopes:
        kind, options = find_mount(folder)
        if kind in _LOCAL_FILE_SYSTEMS:
            _scopes[device] = "disk"
        elif _shares_locks_between_hosts(kind, options):
            _scopes[device] = "cluster"
        else:
            # Unlike a host name, a boot id is unique, and is the same in a host's containers.
            host = BOOT_ID.read_text() if os.access(BOOT_ID, os.R_OK) else socket.gethostname()
            _scopes[device] = hashlib.sha256(host.encode()).hexdigest()[:12]
    return _scopes[device]


def _shares_locks_between_hosts(kind: str, options: list[str]) -> bool:
    """Return whether `flock` is known to work across hosts on a type of file system and mount."""
    if kind in ("nfs", "nfs4"):
        return "local_lock=none" in options and "nolock" not in options
    return kind == "ceph" or (kind == "lustre" and "flock" in options)
