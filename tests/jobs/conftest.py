import pytest

from tests.slurm import STRICT_SITE, dev_cluster, using


@pytest.fixture(scope="session")
def strict_conf():
    with dev_cluster(*STRICT_SITE) as conf:
        yield conf


@pytest.fixture
def strict_site(strict_conf, monkeypatch):
    with using(strict_conf, monkeypatch):
        yield
