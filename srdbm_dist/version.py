"""Which code is running."""

import hashlib
import subprocess
from functools import cache
from pathlib import Path

__version__ = "0.2.0"

PACKAGE = Path(__file__).resolve().parent
SNAPSHOT_VERSION = "srdbm-version.txt"  # beside a copy of the package, which has no git history


@cache
def code_version() -> str:
    """The release number, with the commit when running from a checkout."""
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
    """A wheel carries the checkout's configs/ folder inside the package."""
    inside = PACKAGE / "config" / "presets"
    return inside if inside.is_dir() else PACKAGE.parent / "configs"


def package_files() -> dict[str, Path]:
    """By their names in a wheel."""
    return {
        prefix + path.relative_to(root).as_posix(): path
        for prefix, root in (("", PACKAGE), ("config/presets/", presets_folder()))
        for path in root.rglob("*")
        if path.is_file() and path.parent.name != "__pycache__" and path.name[0] != "."
    }


@cache
def code_digest() -> str:
    """Tells edited checkouts apart too, and is the same for a checkout, its wheel and its copy."""
    digest = hashlib.sha256()
    for name, path in sorted(package_files().items()):
        digest.update(name.encode() + b"\0" + hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()[:12]
