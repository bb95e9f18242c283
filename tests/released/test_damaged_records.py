"""A damaged record is refused, whether it has a checksum or a release wrote it without one."""

import copy
import hashlib
import json
import random
import resource
import shutil
import signal
import tarfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch

from srdbm_dist import load_config, load_model, prepare_store
from srdbm_dist.config import preset_names
from srdbm_dist.config.method_specs import get_method_spec
from srdbm_dist.data.store.contents import Store
from srdbm_dist.data.store.volumes import read_array
from srdbm_dist.errors import UserError
from srdbm_dist.models.card import BUILTIN_FOLDER, ModelCard
from srdbm_dist.models.factory import build_method
from srdbm_dist.models.verification import _find_mismatch
from tests.messages import lines_naming
from tests.support import MICRO, make_cohort, phantom, read_json

pytestmark = pytest.mark.integration

LR = phantom(0, (8, 8, 3))
EXACT = load_config(None, ["sample.precision=fp32"])
MODELS = ("slab", "slab-bridge", "two-stage", "slice", "gan", "any-spacing")
ODD_VALUES = (
    *(0, 1, -1, 3, 0.5, 1e-300, 10**7, 2**63, 10**400, 1e300, float("nan"), float("inf")),
    *(None, True, "", "bicubic", "1e999", [], {}, [0], [10**7] * 3, [1] * 10_000, {"a": 1}),
)
CASES = [pytest.param(25, id="quick"), pytest.param(600, id="long", marks=pytest.mark.slow)]


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(Path(__file__).with_name("596848c.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(params=["today", "released"])
def own_store(request, store, release):
    source = store if request.param == "today" else release / "store"
    return Path(shutil.copytree(source, "store")).absolute()


def copy_model(release, name):
    source = BUILTIN_FOLDER if name == "builtin" else release / "runs" / name / "model"
    return shutil.copytree(source, Path("model")) / "config.json"


def set_value(path, key, value):
    """Replace the value of a dotted key in a JSON file, or apply a function to that value."""
    branch = content = read_json(path)
    *parents, last = (int(part) if part.isdigit() else part for part in key.split("."))
    for parent in parents:
        branch = branch[parent]
    branch[last] = value(branch[last]) if callable(value) else value
    path.write_text(json.dumps(content))


@contextmanager
def capped(seconds=60, gigabytes=2):
    """Turn a hang or a huge allocation into a failure, instead of losing the test process."""

    def stop(*_):
        pytest.fail("the reader hangs")

    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    limits, handler = resource.getrlimit(resource.RLIMIT_AS), signal.signal(signal.SIGPROF, stop)
    resource.setrlimit(resource.RLIMIT_AS, (in_use + gigabytes * 2**30, limits[1]))
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)
        resource.setrlimit(resource.RLIMIT_AS, limits)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("scans.4.hr_window.1", lambda high: high + 200),
        ("scans.0.window.0", -50),
        ("scans.4.kept", lambda kept: [index + 1 for index in kept]),
        ("scans.4.spacing.2", 3),
        ("scans.4.split", "train"),
        ("settings.kernel", "gaussian"),
        ("settings.factor.2", 2),
        ("seed", 1),
    ],
)
def test_an_edited_store_is_refused_before_any_job(cli, own_store, key, value):
    set_value(own_store / "store.json", key, value)
    output = cli("evaluate", "bicubic", own_store, "--out", "eval", "--dry-run", code=2)
    assert lines_naming(output, "store.json", "srdbm prepare")


@pytest.mark.parametrize("file", ["store.json", "volumes.zarr/s4/zarr.json"])
def test_the_advice_repairs_a_damaged_store(store, manifest, file):
    own, config = Path(shutil.copytree(store, "store")).absolute(), load_config(MICRO)
    is_group = file != "store.json"
    set_value(own / file, "attributes.hr_window.1" if is_group else "scans.4.hr_window.1", 999)
    with pytest.raises(UserError, match=rf"{file}.*Delete"):
        prepare_store(manifest, own, config)
    shutil.rmtree((own / file).parent) if is_group else (own / file).unlink()
    prepare_store(manifest, own, config)
    assert read_json(own / "store.json") == read_json(store / "store.json")


def test_a_scan_that_is_rebuilt_keeps_its_split(tmp_path):
    manifest = make_cohort(tmp_path / "scans", ["train", "test", "test"], (24, 20, 16))
    store = prepare_store(manifest, "store", load_config(MICRO))
    shutil.rmtree(store / "volumes.zarr/s2")
    prepare_store("scans", store, load_config(MICRO))  # a folder gives no splits
    assert read_json(store / "store.json")["splits"]["test"] == ["s1", "s2"]


@pytest.mark.parametrize(
    ("name", "key", "value", "named"),
    [
        ("builtin", "interval_factor", 2.0, "checksum"),
        ("builtin", "domain.factor", [2, 2, 2], "factor"),
        ("builtin", "method.clip", True, "checksum"),
        ("builtin", "network.blocks", 10**7, "checksum"),
        ("slab", "network.blocks", 10**7, "blocks"),
        ("any-spacing", "network.fine_blocks", 10**7, "blocks"),
        ("slice", "network.multipliers", [1] * 10**5, "blocks"),
        ("slice", "network.width", 2**40, "network"),
        ("slab", "network.width", lambda width: 2 * width, "model.safetensors"),
        ("slab", "domain.factor", [4, 2, 4], "factor"),
        ("slice", "domain.factor", [4, 4, 8], "factor"),
        ("slice", "method.timesteps", 10**10, "method.timesteps"),
        ("slice", "sample.tile", 0, "sample.tile"),
        ("slice", "interval_factor", 1.0, "interval_factor"),
        ("slab", "interval_factor", -1, "interval_factor"),
        ("slab", "interval_factor", float("nan"), "interval_factor"),
        ("any-spacing", "domain.acquisition", None, "domain.acquisition"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_edited_card_is_refused_before_any_job(cli, release, name, key, value, named):
    set_value(copy_model(release, name), key, value)
    with capped():
        output = cli("evaluate", "model", release / "store", "--out", "eval", "--dry-run", code=2)
        with pytest.raises(UserError, match=r"config\.json"):
            load_model("model")
    assert lines_naming(output, "config.json", named, "Restore")


# The preset custom has no network of its own. A plugin's network is as large as its code makes it.
@pytest.mark.slow
@pytest.mark.parametrize("preset", [name for name in preset_names() if name != "custom"])
def test_no_network_is_built_far_beyond_its_weights(preset):
    config, card = load_config(preset), ModelCard.read(BUILTIN_FOLDER)
    card = card.model_copy(update={"method": config.method, "network": config.network})
    with torch.device("meta"):
        network = build_method(card).build_generator(card.domain.degradation)
    shapes = {name: tuple(tensor.shape) for name, tensor in network.state_dict().items()}
    assert _find_mismatch(card, shapes) is None
    huge = dict.fromkeys(("width", "blocks", "fine_blocks", "state_size"), 10**12)
    for key, value in (huge | {"depths": (10**12,), "expansion": 1e300}).items():
        if get_method_spec(card).reads(f"network.{key}"):
            changed = config.network.model_copy(update={key: value})
            with capped():
                assert _find_mismatch(card.model_copy(update={"network": changed}), shapes), key


@pytest.mark.parametrize(("key", "value"), [("domain.kernel", "gaussian"), ("method.nu", 0.01)])
def test_a_card_of_a_release_is_compared_with_its_run(release, key, value):
    run = shutil.copytree(release / "runs/slice", Path("run"))
    set_value(run / "model/config.json", key, value)
    with pytest.raises(UserError, match=rf"config\.json.*{key.split('.')[1]}.*config\.yaml"):
        load_model(run)


def test_a_damaged_key_does_not_fall_back_to_its_default(release):
    card = copy_model(release, "slice")
    card.write_text(card.read_text().replace('"tile"', '"tilg"'))
    with pytest.raises(UserError, match=r"config\.json.*sample\.tilg"):
        load_model("model")


def test_the_checksum_is_the_documented_one(store, trained):
    for path in (store / "store.json", store / "prepare.json", trained / "model/config.json"):
        content = read_json(path)
        del content["format_version"]
        checksum = content.pop("checksum")
        assert checksum == hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def places_in(branch):
    """Yield each container and key in parsed JSON, with only the first items of each list."""
    for key in branch if isinstance(branch, dict) else range(min(3, len(branch))):
        yield branch, key
        if isinstance(branch[key], dict | list):
            yield from places_in(branch[key])


def damaged_versions(path, count, seed=0):
    """Damage a JSON file in `count` random ways, and yield a description of each in turn."""
    rng, whole = random.Random(seed), path.read_bytes()
    for text in (b"", whole[: len(whole) // 2], b"[" * 10**5, b'{"format_version": "\\u00b2"}'):
        path.write_bytes(text)
        yield repr(text[:30])
    for _ in range(count):
        if rng.random() < 0.3:
            text, at = bytearray(whole), rng.choice([n for n, c in enumerate(whole) if c > 32])
            text[at] ^= 1 << rng.randrange(8)
            description = repr(text[max(0, at - 40) : at + 10])
        else:
            content = json.loads(whole)
            branch, key = rng.choice(list(places_in(content)))
            if rng.random() < 0.1:
                del branch[key]
                description = f"without {key}"
            else:
                branch[key] = copy.copy(rng.choice(ODD_VALUES))
                description = f"{key}={branch[key]!r:.40}"
            text = json.dumps(content).encode()
        path.write_bytes(text)
        yield description
    path.write_bytes(whole)


def read_if_accepted(read, path, count):
    """Yield what `read` returns for each damaged version of a file that it does not refuse."""
    for description in damaged_versions(path, count):
        try:
            with capped():
                result = read()
        except UserError as error:
            assert path.parent.name in str(error) and len(str(error)) < 1000, description
        except BaseException as error:
            error.add_note(f"{path}: {description}")
            raise
        else:
            yield description, result


@pytest.mark.parametrize("count", CASES)
def test_fuzzed_contents_are_refused_or_mean_the_same(own_store, count):
    def read():
        unused = {"code_version": True, "skipped": True, "settings": {"split", "seed"}}
        return Store.open(own_store).contents.model_dump(exclude=unused)

    expected = read()
    for description, contents in read_if_accepted(read, own_store / "store.json", 4 * count):
        assert contents == expected, description


@pytest.mark.parametrize("count", CASES)
@pytest.mark.parametrize("name", ["hr", "mask"])
def test_a_fuzzed_array_is_refused_or_has_the_same_voxels(store, name, count):
    own = Store.open(shutil.copytree(store, Path("store")))

    def read():
        return read_array(own.path, own.contents.scans[0], name)

    expected, path = read(), own.path / "volumes.zarr/s0" / name / "zarr.json"
    for description, voxels in read_if_accepted(read, path, count):
        np.testing.assert_array_equal(voxels, expected, description)


@pytest.mark.parametrize("count", CASES)
@pytest.mark.parametrize("file", ["prepare.json", "volumes.zarr/s0/zarr.json"])
def test_a_fuzzed_record_does_not_reach_the_contents(own_store, manifest, release, file, count):
    is_released = "checksum" not in read_json(own_store / "store.json")
    scans, config = (release / "scans/cohort.csv" if is_released else manifest), load_config(MICRO)

    def read():
        return read_json(prepare_store(scans, own_store, config) / "store.json")["scans"]

    expected = read()
    for description, records in read_if_accepted(read, own_store / file, count // 5):
        assert records == expected, description


@pytest.mark.parametrize("count", CASES)
def test_a_fuzzed_card_with_a_checksum_is_refused_or_means_the_same(release, count):
    path, expected = copy_model(release, "builtin"), load_model("builtin").card
    for description, model in read_if_accepted(lambda: load_model("model"), path, 4 * count):
        assert model.card == expected, description


@pytest.mark.parametrize("count", CASES)
@pytest.mark.parametrize("name", MODELS)
def test_a_fuzzed_card_of_a_release_is_refused_or_predicts(release, name, count):
    def read():
        return load_model("model", EXACT).restore(LR)

    for description, result in read_if_accepted(read, copy_model(release, name), count):
        assert result.voxels.shape == (32, 32, 12), description
        assert np.isfinite(result.voxels).all(), description
        assert result.interval is None or np.isfinite(result.interval).all(), description
