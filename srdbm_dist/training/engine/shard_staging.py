"""Copying shards to a node's own disk for the length of a job."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.data.store.contents import SHARDS, ScanRecord, Store
from srdbm_dist.data.store.shards import shard_path
from srdbm_dist.errors import brief
from srdbm_dist.training.engine import watchdog
from srdbm_dist.training.engine.distributed import Ranks
from srdbm_dist.utils.console import log

_GIVING_UP = "Cannot stage shards in %s (%s); reading the store."


@contextmanager
def node_copy(store: Store, config: TrainConfig, ranks: Ranks) -> Iterator[Path | None]:
    """Yields this node's copy, or None to read the store itself. Staging is never essential."""
    if config.stage_dir is None:
        yield None
        return
    own = _new_folder(config) if ranks.local_index == 0 else None
    try:
        for scan in filter(lambda scan: scan.shard_sha256, store.scans("train")):
            own = own and _with_shard(own, store, scan)
            # All ranks keep step, so that the watchdogs of those that wait see progress too.
            ranks.wait_for_all()
            watchdog.feed(config.stall_seconds)
        if own:
            log.info("Staged the shards in %s", own)
        copy = ranks.gather(own)[ranks.index - ranks.local_index]
        yield copy if copy and copy.exists() else None
    finally:
        if own:
            shutil.rmtree(own, ignore_errors=True)


def _new_folder(config: TrainConfig) -> Path | None:
    # Variables such as $TMPDIR only have their value on the node. No shell is involved.
    disk = Path(os.path.expandvars(str(config.stage_dir))).expanduser()
    try:
        return Path(tempfile.mkdtemp(prefix="srdbm-", dir=disk))
    except OSError as error:
        log.warning(_GIVING_UP, disk, brief(error))
        return None


def _with_shard(copy: Path, store: Store, scan: ScanRecord) -> Path | None:
    try:
        (copy / SHARDS).mkdir(exist_ok=True)
        shutil.copyfile(shard_path(store.path, scan), shard_path(copy, scan))
    except OSError as error:
        log.warning(_GIVING_UP, copy.parent, brief(error))
        shutil.rmtree(copy, ignore_errors=True)
        return None
    return copy
