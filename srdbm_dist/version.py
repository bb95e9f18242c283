"""The package's release number, git commit and content hash, and the location of its files."""

import hashlib
import subprocess
from functools import cache
from pathlib import Path

__version__ = "0.2.0"

PACKAGE = Path(__file__).resolve().parent
# This file holds the version beside a copy of the package, because a copy has no git history.
SNAPSHOT_VERSION = "srdbm-version.txt"


@cache
def code_version() -> str:
    """Return the release number, followed by `+COMMIT` when the code runs from a git checkout.

    A copy of the package that was made for Slurm jobs gives the version recorded beside the copy.
    """
    checkout = PACKAGE.parent
    if (checkout / SNAPSHOT_VERSION).exists():
        return (checkout / SNAPSHOT_VERSION).read_text().strip()
    if not (checkout / ".git").exists():
        return __version__
    command = ["git", "-C", str(checkout), "describe", "--always", "--dirty"]
    try:
        commit = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return __version__
    return f"{__version__}+{commit.strip()}"


def presets_folder() -> Path:
    """Return the folder that holds the presets, the YAML settings files that ship with srdbm.

    This is `configs/` in a checkout. A wheel carries the same files inside the package.
    """
    inside = PACKAGE / "config" / "presets"
    return inside if inside.is_dir() else PACKAGE.parent / "configs"


def package_files() -> dict[str, Path]:
    """Return the paths of all the package's files and presets, keyed by their names in a wheel."""
    return {
        prefix + path.relative_to(root).as_posix(): path
        for prefix, root in (("", PACKAGE), ("config/presets/", presets_folder()))
        for path in root.rglob("*")
        if path.is_file() and path.parent.name != "__pycache__" and path.name[0] != "."
    }


@cache
def code_digest() -> str:
    """Return a 12-character hash of the names and contents of all the package's files.

    Unlike the version, the hash tells apart checkouts with different uncommitted edits. It is the
    same for a checkout, a wheel built from the checkout, and the copy that Slurm jobs run.
    """
    digest = hashlib.sha256()
    for name, path in sorted(package_files().items()):
        digest.update(name.encode() + b"\0" + hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()[:12]
