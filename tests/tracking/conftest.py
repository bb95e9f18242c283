"""Fixtures for the tracking tests."""

import pytest

from tests.mlflow_server import Server


@pytest.fixture
def mlflow_server(tmp_path_factory, monkeypatch):
    """An MLflow server that MLFLOW_TRACKING_URI points at. The test has to start it."""
    server = Server(tmp_path_factory.mktemp("server"))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", server.uri)
    yield server
    server.stop()
