"""Copying of the training data files (shards) to each node's local disk for the length of a job.

`train.stage_dir` switches this on, for clusters whose shared file system is too slow.
"""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.data.store.contents import SHARDS, ScanRecord, Store
from srdbm_dist.data.store.shards import shard_path, staged_shard_path
from srdbm_dist.errors import brief
from srdbm_dist.training.engine import watchdog
from srdbm_dist.training.engine.distributed import Ranks
from srdbm_dist.utils.console import log

_STAGING_FAILED = "Cannot stage shards in %s (%s); reading the store."


@contextmanager
def stage_shards(store: Store, config: TrainConfig, ranks: Ranks) -> Iterator[Path | None]:
    """Copy the training shards to this node's `train.stage_dir`, and delete them when done.

    The first rank of each node makes the copy, but every rank must enter this context manager.
    Staging is never essential, so a failure gives only a warning.

    Yields:
        The folder of this node's copy, or None if the shards are to be read from the store.
    """
    if config.stage_dir is None:
        yield None
        return
    local_copy = _make_staging_folder(config) if ranks.local_index == 0 else None
    try:
        for scan in filter(lambda scan: scan.shard_sha256, store.scans("train")):
            if local_copy:
                local_copy = _copy_shard(local_copy, store, scan)
            # A barrier after each shard lets the waiting ranks feed their watchdogs too.
            ranks.wait_for_all()
            watchdog.reset_watchdog(config.stall_seconds)
        if local_copy:
            log.info("Staged the shards in %s", local_copy)
        copy = ranks.gather(local_copy)[ranks.index - ranks.local_index]
        yield copy if copy and copy.exists() else None
    finally:
        if local_copy:
            shutil.rmtree(local_copy, ignore_errors=True)


def _make_staging_folder(config: TrainConfig) -> Path | None:
    """Create a temporary folder in `train.stage_dir`, or warn and return None on failure."""
    # Variables such as $TMPDIR only have their value on the node. No shell is involved.
    disk = Path(os.path.expandvars(str(config.stage_dir))).expanduser()
    try:
        return Path(tempfile.mkdtemp(prefix="srdbm-", dir=disk))
    except OSError as error:
        log.warning(_STAGING_FAILED, disk, brief(error))
        return None


def _copy_shard(copy: Path, store: Store, scan: ScanRecord) -> Path | None:
    """Copy one scan's shard to the staging folder, and return the folder.

    On failure, warn, delete the staging folder and return None.
    """
    try:
        (copy / SHARDS).mkdir(exist_ok=True)
        shutil.copyfile(shard_path(store.path, scan), staged_shard_path(copy, scan))
    except OSError as error:
        log.warning(_STAGING_FAILED, copy.parent, brief(error))
        shutil.rmtree(copy, ignore_errors=True)
        return None
    return copy
