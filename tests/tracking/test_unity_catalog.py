"""Unity Catalog is refused as the registry before any work starts."""

from pathlib import Path

import pytest

from srdbm_dist import load_config, train_model
from srdbm_dist.errors import UserError
from srdbm_dist.jobs.rendezvous import reserved_port
from tests.messages import has_line
from tests.support import MICRO


@pytest.mark.parametrize(
    ("variable", "uri"),
    [
        ("MLFLOW_REGISTRY_URI", "uc:{host}"),
        ("MLFLOW_REGISTRY_URI", "databricks-uc"),
        ("MLFLOW_TRACKING_URI", "databricks-uc://lab"),
    ],
)
def test_nothing_starts(cli, manifest, store, monkeypatch, variable, uri):
    with reserved_port() as port:
        host = f"http://127.0.0.1:{port}"  # where a request would go, were it not refused
        monkeypatch.setenv("DATABRICKS_HOST", host)
        monkeypatch.setenv("DATABRICKS_TOKEN", "dummy")
        monkeypatch.setenv(variable, uri.format(host=host))
        tracked = ("--out", "out", "-c", MICRO, "tracking.enabled=true")
        for command in (("train", store, *tracked), ("pipeline", manifest, *tracked)):
            assert has_line(cli(*command, code=2), "Unity Catalog", variable)
        assert has_line(cli("models", "list", code=2), "Unity Catalog", variable)
        with pytest.raises(UserError, match="Unity Catalog"):
            train_model(store, "out", load_config(MICRO, ["tracking.enabled=true"]))
        cli("train", store, "--out", "out", "-c", MICRO, "tracking.enabled=false", "--dry-run")
    assert list(Path().iterdir()) == []
