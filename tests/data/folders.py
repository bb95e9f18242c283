"""What a folder is read as: before `prepare`, and in its store."""

from srdbm_dist import load_config, prepare_store
from srdbm_dist.config.sections import InputConfig
from srdbm_dist.data.discovery.discover import discover
from srdbm_dist.utils.files import read_json
from tests.support import MICRO


def listing_of(folder, names=(), **options):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return discover(folder, InputConfig(**options))


def scans_of(store):
    return {scan["id"]: scan for scan in read_json(store / "store.json")["scans"]}


def prepare(source, *settings, out="store"):
    store = prepare_store(source, out, load_config(MICRO, settings))
    return {name: (scan["subject"], scan["split"]) for name, scan in scans_of(store).items()}
