"""Checks that all trials of a sweep run one version of its plugins, even over several commands."""

from collections.abc import Sequence
from pathlib import Path

from srdbm_dist.config.plugins.plugins import PLUGINS_FOLDER
from srdbm_dist.config.schema import Config
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.experiments.sweep.record import TRIALS, SweepRecord, is_sweep

_PREFIX = f"{PLUGINS_FOLDER}/"


def check_plugin_versions(out: Path, configs: Sequence[Config]) -> dict[str, str]:
    """Check that some trials have the same plugin code as each other, and as the sweep in `out`.

    Returns:
        The SHA-256 digest of each plugin file, as entries for the sweep's shared settings.

    Raises:
        UserError: If two trials have different versions of a file, or if a file has changed since
            the sweep was started.
    """
    hashes: dict[str, str] = {}
    for config in configs:
        for name, sha256 in config.plugins.record.files.items():
            if hashes.setdefault(_PREFIX + name, sha256) != sha256:
                raise UserError(
                    f"The trials have different versions of the plugin file {name}. If you have "
                    "just edited it, run the command again. If there are two files, rename one."
                )
    shared = SweepRecord.read(out).shared if is_sweep(out) else {}
    recorded = {key: value for key, value in shared.items() if key.startswith(_PREFIX)}
    changes = [
        f"{key.removeprefix(_PREFIX)} {'has changed' if key in hashes else 'is no longer used'}"
        for key, sha256 in recorded.items()
        if hashes and hashes.get(key) != sha256
    ]
    if changes:
        kept = min(out.glob(f"{TRIALS}/*/run/{PLUGINS_FOLDER}/*"), default=None)
        cure = (
            f"list its copy of the files in `plugins`, from {kept}" if kept else "undo the change"
        )
        raise UserError(
            f"The sweep in {out} was started with other plugin code:{bullets(changes)}\nTrials of "
            f"different code cannot be ranked together. To continue the sweep, {cure}. To try "
            "the new code, choose another --out."
        )
    return recorded | hashes
