"""Fixtures and hooks that all tests share."""

import functools
import gc
import json
import os
import shutil
import tempfile
from collections import Counter

# Before torch loads. Results are bit-identical only for equal thread counts.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"

import pytest
import torch
from hypothesis import settings

from srdbm_dist import load_config, prepare_store, train_model
from srdbm_dist.cli import main
from srdbm_dist.metrics.lpips_weights import BACKBONES, ensure_weights
from tests.support import ANY, MICRO, Status, make_cohort, mlflow_client

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


# A test that uses one of these fixtures gets the `integration` marker.
INTEGRATION_FIXTURES = {
    *("plain_site", "strict_site", "separate_hosts", "mlflow_server", "gpu", "pretend_gpu"),
    *("trained", "any_spacing", "client"),
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Derive markers from fixtures, before `-m` selects by them and xdist groups by them."""
    for item in items:
        if "lpips_weights" in item.fixturenames:
            item.add_marker("lpips")
        if INTEGRATION_FIXTURES.intersection(item.fixturenames):
            item.add_marker("integration")
    if hasattr(config, "workerinput"):
        schedule_for_xdist(items)


def schedule_for_xdist(items):
    """Put the longest work first, so that no worker is left with much to do at the end.

    Slow tests go out one at a time. The others go out a file at a time, so that only one worker
    builds a file's fixtures.
    """
    slow = [item for item in items if item.get_closest_marker("slow")]
    others = [item for item in items if not item.get_closest_marker("slow")]
    long_tests = Counter(item.path for item in others if item.get_closest_marker("integration"))
    for item in others:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
    items[:] = slow + sorted(others, key=lambda item: -long_tests[item.path])


def pytest_collection_finish():
    """Exempt all that was imported from garbage collection, where it costs half a second a pass."""
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Hide the LPIPS weights from tests without the `lpips` marker, and keep pip offline.

    A missing marker then fails on every machine, whatever its cache holds. This is a hook rather
    than a fixture so that it also covers the module- and session-scoped fixtures of the test.
    """
    if item.get_closest_marker("lpips"):
        return (yield)
    with tempfile.TemporaryDirectory() as empty, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SRDBM_CACHE", empty)
        patch.setenv("PIP_FIND_LINKS", empty)
        patch.setenv("PIP_NO_INDEX", "1")
        return (yield)


@functools.cache
def fetch_lpips_weights():
    """Download the weights unless they are cached. Writes are atomic, so workers may race."""
    return {backbone: ensure_weights(backbone) for backbone in BACKBONES}


@pytest.fixture(scope="session")
def lpips_weights():
    """The path of each backbone's weights. Requesting this implies the `lpips` marker."""
    return fetch_lpips_weights()


def pytest_runtest_setup(item):
    """Fetch the weights before any fixture of a test with the `lpips` marker runs."""
    if item.get_closest_marker("lpips"):
        fetch_lpips_weights()


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    """Run each test in an empty folder, without the user's tracking server or site profile."""
    monkeypatch.chdir(tmp_path)
    site_defaults = [
        name
        for name in os.environ
        if name.startswith(("SBATCH_", "SLURM_JOB_GPUS", "SLURM_STEP_GPUS"))
    ]
    for name in ("MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI", "SRDBM_PROFILE", *site_defaults):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(autouse=True)
def seeded():
    """Seed torch's global generator before each test."""
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def manifest(tmp_path_factory):
    """The manifest of six phantoms: three for training, one for validation and two for testing."""
    return make_cohort(tmp_path_factory.mktemp("cohort"))


@pytest.fixture(scope="session")
def store(manifest, tmp_path_factory):
    """The phantoms as a prepared store. Tests share it, and must not change it."""
    return prepare_store(
        manifest, tmp_path_factory.mktemp("prepared") / "store", load_config(MICRO)
    )


@pytest.fixture(scope="session")
def trained(store, tmp_path_factory):
    """A finished run of micro.yaml. Tests share it, and must not change it."""
    return train_model(store, tmp_path_factory.mktemp("trained") / "run", load_config(MICRO))


@pytest.fixture(scope="session")
def any_spacing(store, tmp_path_factory):
    """A finished run of any-spacing.yaml. Tests share it, and must not change it."""
    return train_model(store, tmp_path_factory.mktemp("any-spacing") / "run", load_config(ANY))


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    """An MLflow database to copy, since migrating a new one takes seconds."""
    path = tmp_path_factory.mktemp("tracking") / "mlflow.db"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{path}")
        mlflow_client()
    return path


@pytest.fixture
def client(empty_database, tmp_path):
    """A client of an empty MLflow database in the test's own folder."""
    shutil.copy(empty_database, tmp_path)
    return mlflow_client()


@pytest.fixture
def cli(capfd):
    """Runs `srdbm` in this process, and returns all that it printed."""

    def call(*arguments, code=0):
        capfd.readouterr()
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        output = "".join(capfd.readouterr())
        assert (ended.value.code or 0) == code, output
        assert "Traceback" not in output
        return output

    return call


@pytest.fixture
def status(capfd):
    """Returns what `srdbm status --json` reports for a folder."""

    def call(folder):
        capfd.readouterr()
        with pytest.raises(SystemExit) as ended:
            main(["status", str(folder), "--json"])
        printed = capfd.readouterr()
        assert not ended.value.code, printed.err
        return Status(json.loads(printed.out))

    return call
