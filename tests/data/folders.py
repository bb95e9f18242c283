"""Read a folder of scans as `prepare` does, and list the subjects that it finds."""

from srdbm_dist import load_config, prepare_store
from srdbm_dist.config.sections import InputConfig
from srdbm_dist.data.discovery.discover import discover_scans
from srdbm_dist.utils.files import read_json
from tests.support import MICRO


def listing_of(folder, names=(), **options):
    """Create empty files with these names, and discover the folder with `input.*` options."""
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return discover_scans(folder, InputConfig(**options))


def scans_of(store):
    """Return the scan records in a store's store.json, by id."""
    return {scan["id"]: scan for scan in read_json(store / "store.json")["scans"]}


def prepare(source, *settings, out="store"):
    """Prepare a store, and return the subject and split of each scan, by id."""
    store = prepare_store(source, out, load_config(MICRO, settings))
    return {name: (scan["subject"], scan["split"]) for name, scan in scans_of(store).items()}
