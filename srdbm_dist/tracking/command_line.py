"""The command line that the user typed, in a form that is safe to record."""

import getpass
import multiprocessing
import os
import shlex
import sys
from pathlib import Path

from srdbm_dist.tracking.uris import mask_passwords
from srdbm_dist.version import PACKAGE, SNAPSHOT_VERSION


def user_command() -> str:
    """Return this process's command line, quoted for a shell, with credentials in URIs masked.

    Of a program that only imports srdbm, just the name is returned. Any of its arguments could be a
    password, whereas srdbm's own commands take none.
    """
    program, *arguments = sys.argv or [""]
    path = Path(program).absolute()
    if path.name == "srdbm" or path.parts[-2:] == (PACKAGE.name, "__main__.py"):
        words = ["srdbm", *arguments]
    elif path.resolve().parent == PACKAGE.parent / "launch":
        words = ["python", program, *arguments]
    else:
        words = ["python", program] if program else ["python"]
    text = shlex.join(map(mask_passwords, words))
    return text.encode(errors="backslashreplace").decode()  # a file's name need not be Unicode


def is_job_process() -> bool:
    """Return whether this process is a Slurm task or a worker, which the user did not start."""
    is_slurm_task = (PACKAGE.parent / SNAPSHOT_VERSION).exists()  # it runs a copy of the package
    return is_slurm_task or multiprocessing.parent_process() is not None


def user_name() -> str:
    """Return the user's login name, or the user's number in a container that has no such name."""
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return str(os.getuid())
