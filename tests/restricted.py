"""Commands in child processes that obey file permissions, or are killed while they write."""

import ctypes
import os
import signal
import tempfile
from fnmatch import fnmatch
from pathlib import Path

from srdbm_dist.cli import main
from tests.forkserver import Child, _run_command


def run_unprivileged(*arguments, code=0):
    """Run `srdbm` without root's right to ignore permissions, and return all that it printed."""
    output = _run("_without_capabilities", arguments, code)
    assert "Traceback" not in output, output
    return output


def kill_while_writing(name, *arguments):
    """Run `srdbm`, and kill all its processes just before a file or folder gets a given name."""
    _run("_killed_before_rename", (name, *arguments), -signal.SIGKILL)


def partial_files(folder="."):
    """Return the temporary files and folders of atomic writes, at any depth."""
    return sorted(Path(folder).rglob(".partial-*"))


def names_in(folder):
    """Return the sorted names of a folder's entries."""
    return sorted(path.name for path in Path(folder).iterdir())


def _run(function, arguments, code):
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")
        exit_code = Child(f"tests.restricted:{function}", *map(str, arguments), log=log).wait()
        output = log.read_text()
    assert exit_code == code, output
    return output


def _without_capabilities(*arguments):
    # The user stays the same, because another user may be unable to read this Python.
    version_3, this_thread = 0x20080522, 0
    header, none = (ctypes.c_uint32 * 2)(version_3, this_thread), (ctypes.c_uint32 * 6)()
    assert ctypes.CDLL(None).capset(header, none) == 0
    main(list(arguments))


def _killed_before_rename(name, *arguments):
    os.setsid()
    rename = Path.replace

    def rename_or_die(source, target):
        if fnmatch(Path(target).name, name):
            os.killpg(0, signal.SIGKILL)
        return rename(source, target)

    Path.replace = rename_or_die
    _run_command(*arguments)
