"""What killed writers leave behind is deleted, and what live writers are writing is not."""

import errno
import fcntl
import os
import signal
from collections import namedtuple
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

from srdbm_dist.utils.files import atomic_write, remove, remove_partials, write_bytes
from tests.restricted import names_in, partial_files

Mount = namedtuple("Mount", "mountpoint fstype opts")


@contextmanager
def paused_writer(target, is_folder=False):
    """Yield the id of a process that has stopped itself in an atomic write, and kill it after."""
    if (child := os.fork()) == 0:
        try:
            with atomic_write(target) as partial:
                if is_folder:
                    partial.mkdir()
                (partial / "slice" if is_folder else partial).write_bytes(b"voxels")
                os.kill(os.getpid(), signal.SIGSTOP)
        finally:
            os._exit(0)
    assert os.WIFSTOPPED(os.waitpid(child, os.WUNTRACED)[1])
    try:
        yield child
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)


def kill_a_writer(target, is_folder=False):
    with paused_writer(target, is_folder):
        pass
    assert partial_files(target.parent)


@pytest.fixture
def move_to_host(monkeypatch, tmp_path_factory):
    """Makes this process see another kernel's boot id, and its folders on the given mount."""
    from srdbm_dist.utils import partial_files as module

    def move(host, fstype, options):
        boot_id = tmp_path_factory.mktemp("host") / "boot_id"
        boot_id.write_text(host)
        monkeypatch.setattr(module, "BOOT_ID", boot_id)
        monkeypatch.setattr(module, "_scopes", {})
        monkeypatch.setattr(psutil, "disk_partitions", lambda all: [Mount("/", fstype, options)])

    return move


@pytest.mark.parametrize("is_folder", [False, True])
def test_the_next_write_deletes_what_a_killed_writer_left(tmp_path, is_folder):
    write_bytes(tmp_path / "earlier", b"")
    kill_a_writer(tmp_path / "image", is_folder)
    write_bytes(tmp_path / "later", b"")
    assert names_in(tmp_path) == ["earlier", "later"]


def test_a_killed_deletion_is_finished_by_the_next_write(tmp_path):
    write_bytes(tmp_path / "series" / "slice", b"voxels")
    if (child := os.fork()) == 0:
        os.unlink = lambda *_, **__: os._exit(0)
        remove(tmp_path / "series")
        os._exit(1)
    assert os.waitpid(child, 0)[1] == 0 and partial_files(tmp_path)
    write_bytes(tmp_path / "later", b"")
    assert names_in(tmp_path) == ["later"]


def test_a_suspended_writer_keeps_its_file_however_old(tmp_path):
    with paused_writer(tmp_path / "image") as writer:
        for path in partial_files(tmp_path):
            os.utime(path, (0, 0))
        write_bytes(tmp_path / "image", b"other voxels")
        remove_partials(tmp_path)
        os.kill(writer, signal.SIGCONT)
        os.waitid(os.P_PID, writer, os.WEXITED | os.WNOWAIT)
    assert names_in(tmp_path) == ["image"] and (tmp_path / "image").read_bytes() == b"voxels"


@pytest.mark.parametrize(
    ("fstype", "options", "has_shared_locks"),
    [
        ("nfs4", "rw,vers=4.2,local_lock=none", True),
        ("lustre", "rw,flock,lazystatfs", True),
        ("nfs", "rw,vers=3,nolock,local_lock=all", False),
        ("nfs", "rw,vers=3,local_lock=flock", False),
        ("lustre", "rw,localflock", False),
        ("gpfs", "rw", False),
    ],
)
def test_another_hosts_file_is_deleted_only_if_its_lock_would_be_seen(
    tmp_path, move_to_host, fstype, options, has_shared_locks
):
    # Where locks stay on their host, a live writer elsewhere looks just like this killed one.
    move_to_host("node1", fstype, options)
    kill_a_writer(tmp_path / "image")
    move_to_host("node2", fstype, options)
    write_bytes(tmp_path / "image", b"")
    assert bool(partial_files(tmp_path)) != has_shared_locks
    move_to_host("node1", fstype, options)
    write_bytes(tmp_path / "image", b"")
    assert not partial_files(tmp_path)


def test_a_file_system_without_locks_is_written_but_not_cleaned(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    with monkeypatch.context() as patch:
        patch.setattr(fcntl, "flock", refuse)
        with atomic_write(tmp_path / "image") as partial:
            partial.write_bytes(b"voxels")
            patch.undo()
            write_bytes(tmp_path / "other", b"")
    assert names_in(tmp_path) == ["image", "other"]


def test_an_old_file_of_an_unknown_writer_is_reported_once(tmp_path, caplog, monkeypatch):
    from srdbm_dist.utils.console import log

    monkeypatch.setattr(log, "handlers", [caplog.handler])
    monkeypatch.setattr(log, "propagate", False)
    old, recent = (tmp_path / f".partial-{digit * 32}" for digit in "01")  # as releases name them
    old.touch(), recent.touch()
    os.utime(old, (0, 0))
    for name in "ab":
        write_bytes(tmp_path / name, b"")
    (warning,) = caplog.messages
    assert old.name in warning and recent.name not in warning
    assert partial_files(tmp_path) == [old, recent]
    remove_partials(tmp_path)
    assert not partial_files(tmp_path)


def test_a_large_folder_is_not_listed_for_every_write(tmp_path, monkeypatch):
    for number in range(5000):
        (tmp_path / f"old{number}").touch()
    listings, listdir = [], os.listdir
    monkeypatch.setattr(os, "listdir", lambda folder: listings.append(folder) or listdir(folder))
    for number in range(100):
        write_bytes(Path(tmp_path, f"new{number}"), b"")
    assert 1 <= len(listings) <= 3
