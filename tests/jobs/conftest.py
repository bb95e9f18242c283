"""Slurm clusters. Each pytest worker starts its own on first use, and keeps them to the end."""

import pytest

from tests.slurm import STRICT_SITE, dev_cluster, host_command, slurm, using


@pytest.fixture(scope="session")
def plain_conf():
    """The slurm.conf of a cluster without accounting."""
    with dev_cluster() as conf:
        yield conf


@pytest.fixture
def plain_site(plain_conf, monkeypatch):
    """Points Slurm's commands at a cluster without accounting."""
    with using(plain_conf, monkeypatch):
        yield


@pytest.fixture(scope="session")
def strict_conf():
    """The slurm.conf of a cluster with the policies of STRICT_SITE."""
    with dev_cluster(*STRICT_SITE) as conf:
        yield conf


@pytest.fixture
def strict_site(strict_conf, monkeypatch):
    """Points Slurm's commands at a cluster with accounting, limits and a short time-out."""
    with using(strict_conf, monkeypatch):
        yield


@pytest.fixture(scope="session")
def hosts_conf():
    """The slurm.conf of a cluster whose login node and compute nodes are separate hosts."""
    with dev_cluster("--hosts", version="24.11") as conf:
        yield conf


@pytest.fixture
def separate_hosts(hosts_conf, monkeypatch):
    """Points Slurm's commands at a cluster of separate hosts, and repairs node2 afterwards."""
    with using(hosts_conf, monkeypatch):
        yield
        slurm(*host_command("boot", "node2"))
        slurm(*host_command("connect", "node2"))
