"""Copying the srdbm package at submission, so that later edits do not affect queued Slurm jobs."""

import shutil
from pathlib import Path

from srdbm_dist.utils.files import atomic_write
from srdbm_dist.version import PACKAGE, SNAPSHOT_VERSION, code_digest, code_version, package_files

# The snapshot's __main__.py. When Python runs a folder, it puts that folder first on `sys.path`
# and leaves the working directory off, so the job imports the snapshot's copy of the package.
_MAIN_SOURCE = """from srdbm_dist.jobs.slurm.task import main

if __name__ == "__main__":
    main()
"""


def snapshot_path(folder: Path) -> Path:
    """Return the path, inside a folder, for the copy of the running srdbm code that jobs run.

    The name holds a digest of the code, so each version of the code has a separate copy.
    """
    return folder.absolute() / f"code-{code_digest()}"


def take_snapshot(folder: Path) -> None:
    """Copy the running srdbm package into a folder for Slurm jobs to run, unless it is there.

    The copy gets a `__main__.py` that starts one task of a Slurm job.
    """
    if snapshot_path(folder).exists():
        return
    with atomic_write(snapshot_path(folder)) as copy:
        for name, path in package_files().items():
            target = copy / PACKAGE.name / name
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target)
        (copy / SNAPSHOT_VERSION).write_text(code_version() + "\n")
        (copy / "__main__.py").write_text(_MAIN_SOURCE)
