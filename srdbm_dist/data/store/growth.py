"""Reading a store (the prepared data set) that has grown, or that is growing now.

Adding scans never touches the files of the scans that a store holds already. Work that started
earlier can therefore go on with the store as it was, by leaving the newer scans out.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from srdbm_dist.config.sections import Split
from srdbm_dist.data.store.annotations import Annotations
from srdbm_dist.data.store.contents import (
    MARKER,
    VOLUMES,
    ScanRecord,
    Store,
    StoreMarker,
    read_group_record,
)
from srdbm_dist.errors import UserError


def open_current_scans(path: Path) -> Store:
    """Open a store with the scans that it holds now, even while `prepare` is rebuilding some.

    Raises:
        UserError: The folder holds no store, or a record is damaged.
    """
    if Store.is_finished(path) or not (path / MARKER).exists():
        return Store.open(path)
    found = (read_group_record(path, unquote(key)) for key in StoreMarker.read(path).keys)
    return Store.open_unfinished(path).with_scans([group[0] for group in found if group])


def pending_scans(store: Store) -> list[str]:
    """Return the ids of the scans that `prepare` has planned, but that an opened store lacks."""
    if not (store.path / MARKER).exists():
        return []
    listed = {scan.key for scan in store.contents.scans}
    return [unquote(key) for key in StoreMarker.read(store.path).keys if key not in listed]


def has_pending_annotations(path: Path) -> bool:
    """Return whether `prepare` has planned other labels or columns than a store has now."""
    if not (path / MARKER).exists():
        return False
    with suppress(UserError):  # damaged annotations must not hold up work that never reads them
        return StoreMarker.read(path).annotations != Annotations.read(path).digest
    return False


def find_earlier_state(store: Store, is_wanted: Callable[[Store], bool]) -> Store | None:
    """Find the latest state of a store that passes a test, by taking its newest scans away.

    `prepare.json` records the order in which scans were added. Earlier releases did not record it,
    so the dates of the scans' files break ties. A wrong date can only make the search fail, as long
    as `is_wanted` compares fingerprints.

    Args:
        store: The store as it is now, without a cross-validation fold.
        is_wanted: The test. A state for which it raises `UserError` does not pass.

    Returns:
        The store with the scans that it had then, or None if no state passes.
    """

    def passes(state: Store) -> bool:
        with suppress(UserError):  # such as too few subjects for a fold
            return is_wanted(state)
        return False

    if passes(store):
        return store
    additions = StoreMarker.read(store.path).additions if (store.path / MARKER).exists() else {}

    def arrival(scan: ScanRecord) -> tuple[int, int]:
        written = 0
        with suppress(OSError):
            written = (store.path / VOLUMES / scan.key / "zarr.json").stat().st_mtime_ns
        return additions.get(scan.key, 0), written

    scans = sorted(store.contents.scans, key=arrival)
    states = (store.with_scans(scans[:count]) for count in range(len(scans) - 1, 0, -1))
    return next(filter(passes, states), None)


def split_fingerprints(
    store: Store, splits: Iterable[Split] = ("train", "val")
) -> dict[Split, str]:
    """Return short fingerprints of some splits, by which `find_recorded_state` finds them again."""
    return {split: store.fingerprint(split)[:12] for split in splits}


def find_recorded_state(store: Store, fingerprints: Mapping[Split, str]) -> Store | None:
    """Find the latest state of a store that has the given `split_fingerprints`, or return None."""
    return find_earlier_state(store, lambda s: split_fingerprints(s, fingerprints) == fingerprints)
