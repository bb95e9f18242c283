"""The commands that look after runs and models, which must work without importing a plugin."""

import shutil

import pytest

from srdbm_dist import load_config, load_model
from tests.plugins.carried import QUICK, Plugin
from tests.support import stop_at


@pytest.mark.parametrize("kind", ["network", "method"])
def test_runs_and_models_are_managed_without_their_code(
    cli, client, store, tmp_path, monkeypatch, kind
):
    plugin = Plugin.write(tmp_path)
    config = plugin.config("network.options.width=3")
    if kind == "method":
        config = load_config(
            None, [plugin.setting, *QUICK, "method.name=sharpener", "train.crop=16"]
        )
    run, settings = tmp_path / "run", tmp_path / "settings.yaml"
    settings.write_text(config.as_yaml())
    cli("train", store, "--out", run, "-c", settings, "--register", "mine")
    stopped = stop_at(1, store, tmp_path / "stopped", config)
    source = plugin.file.read_bytes()
    plugin.file.unlink()
    plugin.forget(monkeypatch)

    for folder in (run, stopped):
        for command in ("status", "cancel", "sync"):
            cli(command, folder)
    assert "Validation at step 2" in cli("logs", run)
    cli("finish", run)
    cli("sync", run)
    assert "models:/mine/1" in cli("models", "list")
    shown = " ".join(cli("models", "show", "mine/1").split())
    own = {"network": "Its network is small, with width=3.", "method": "Its method is sharpener."}
    assert own[kind] in shown and "mine.py (SHA-256" in shown and "needs --trust-code" in shown
    for number, model in enumerate(["mine/1", run, f"{stopped}@last"]):
        cli("models", "export", model, "--out", f"export{number}")
        assert (tmp_path / f"export{number}" / "plugins" / "mine.py").read_bytes() == source
    cli("models", "promote", "mine/1")
    cli("models", "unalias", "mine@champion")
    cli("models", "delete", "mine/1")
    cli("clean", tmp_path, "--yes", "--all-checkpoints")
    for folder in (run, stopped):
        assert [path.read_bytes() for path in folder.glob("plugins/*/mine.py")] == [source]
    assert not plugin.marker.exists()

    shutil.rmtree(run)
    load_model(tmp_path / "export0", trust_code=True)
    assert plugin.marker.exists()


def test_exporting_an_unknown_name_mentions_runs_too(cli, client):
    output = cli("models", "export", "nothing@best", "--out", "model", code=2)
    assert "No model is registered as nothing" in output and "no folder nothing" in output
