"""The copy of the package that a Slurm job runs, whatever happens to the original meanwhile."""

import shutil
from pathlib import Path

from srdbm_dist.utils.files import published
from srdbm_dist.version import PACKAGE, SNAPSHOT_VERSION, code_digest, code_version, package_files

# Python puts a folder that it runs first on its path, and leaves the working folder off it.
_ENTRY = """from srdbm_dist.jobs.slurm.task import main

if __name__ == "__main__":
    main()
"""


def snapshot_in(folder: Path) -> Path:
    return folder.absolute() / f"code-{code_digest()}"


def take_snapshot(folder: Path) -> None:
    if snapshot_in(folder).exists():
        return
    with published(snapshot_in(folder)) as copy:
        for name, path in package_files().items():
            target = copy / PACKAGE.name / name
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target)
        (copy / SNAPSHOT_VERSION).write_text(code_version() + "\n")
        (copy / "__main__.py").write_text(_ENTRY)
