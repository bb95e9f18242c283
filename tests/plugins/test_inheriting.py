"""Fine-tuning, repeating and continuing a training whose code came from a plugin."""

import shutil

import numpy as np
import pytest

from srdbm_dist import finish_run, load_config, train_model, training_config, tuning_config
from srdbm_dist.errors import UserError
from srdbm_dist.models.card import ModelCard
from srdbm_dist.tracking.run_folder import RunFolder
from tests.plugins.carried import QUICK, Plugin
from tests.support import BRIDGE, MICRO, assert_identical, metrics_of, stop_at, weights_of

UNTRACKED = "tracking.enabled=false"


@pytest.fixture(scope="module")
def models(store, tmp_path_factory):
    """A plugin whose file is deleted, and a run of each kind of code that it registers."""
    folder = tmp_path_factory.mktemp("inheriting")
    plugin = Plugin.write(folder)
    micro = [plugin.setting, *QUICK]
    configs = {
        "network": plugin.config("network.options.width=3", "network.options.note=null"),
        "bridge": load_config(MICRO, [*micro, "network.name=flat"]),
        "method": load_config(None, [*micro, "method.name=sharpener", "train.crop=16"]),
        "loss": load_config(MICRO, [*micro, "method.losses.squared=0.5"]),
    }
    runs = {kind: train_model(store, folder / kind, config) for kind, config in configs.items()}
    runs["stopped"] = stop_at(1, store, folder / "stopped", configs["network"])
    plugin.file.unlink()
    return plugin, runs


@pytest.fixture
def plugin(models, monkeypatch):
    models[0].forget(monkeypatch)
    return models[0]


@pytest.fixture
def runs(models, plugin):
    return models[1]


@pytest.mark.parametrize("option", ["--init", "-c"])
@pytest.mark.parametrize("kind", ["network", "bridge", "method", "loss", "network@1"])
def test_a_models_code_is_refused_before_anything_runs(
    cli, store, plugin, runs, tmp_path, option, kind
):
    name, at, step = kind.partition("@")
    output = cli("train", store, "--out", "new", option, f"{runs[name]}{at}{step}", code=2)
    assert "plugins/mine.py (SHA-256" in output and "--trust-code" in output
    assert not plugin.marker.exists() and not (tmp_path / "new").exists()


@pytest.mark.parametrize("command", ["pipeline", "sweep", "scale", "plan", "doctor"])
def test_other_commands_ask_for_consent_too(cli, store, plugin, runs, tmp_path, command):
    places = {"plan": [store], "doctor": []}.get(command, [store, "--out", "new"])
    words = command, *places, "-c", runs["stopped"]
    assert "mine.py (SHA-256" in cli(*words, code=2)
    assert not plugin.marker.exists() and not any(tmp_path.iterdir())
    assert "Its options: width" in cli(*words, "network.options.x=1", "--trust-code", code=2)


def test_preparing_with_a_models_settings_needs_no_consent(cli, manifest, plugin, runs):
    cli("prepare", manifest, "--out", "store", "-c", runs["method"], "--dry-run")
    assert not plugin.marker.exists()


def test_a_card_cannot_list_files_among_its_settings(trained, tmp_path):
    other, model = Plugin.write(tmp_path), shutil.copytree(trained / "model", tmp_path / "model")
    card = ModelCard.read(model)
    card.training.settings["plugins"] = [str(other.file)]
    card.write(model)
    assert not training_config(model).plugins and not other.marker.exists()


@pytest.mark.parametrize("kind", ["network", "bridge", "method", "loss"])
def test_a_training_is_repeated_from_the_models_own_code(cli, store, runs, tmp_path, kind):
    cli("train", store, "--out", "again", "-c", runs[kind], UNTRACKED, "--trust-code")
    assert_identical(tmp_path / "again", runs[kind])


@pytest.mark.parametrize("kind", ["network", "bridge", "method"])
def test_fine_tuning_takes_the_models_code_weights_and_recipe(cli, store, runs, tmp_path, kind):
    words = "train", store, "--out", "tuned", "--init", runs[kind], UNTRACKED, "train.lr=1e-12"
    words += "train.validation_slices=0", "train.workers=0", "seed=5"
    cli(*words, "--trust-code")
    tuned, parent = (ModelCard.read(run / "model") for run in (tmp_path / "tuned", runs[kind]))
    assert (tuned.plugins, tuned.window) == (parent.plugins, parent.window)
    assert tuned.network.options == parent.network.options and tuned.steps_trained == 2
    for name, weights in weights_of(runs[kind]).items():
        np.testing.assert_allclose(weights_of(tmp_path / "tuned")[name], weights, atol=1e-6)
    cli(*words)  # the code is now the run's own


def test_a_preset_keeps_the_window_and_suits_a_bridge_with_another_network(runs, caplog):
    assert tuning_config(runs["network"], "custom", trust_code=True).window == (16, 16, 12)
    config = tuning_config(runs["bridge"], "srdbm-small", trust_code=True)
    assert config.train.steps == load_config("srdbm-small").train.steps
    assert config.network.name == "flat"


def test_train_model_asks_for_consent(store, plugin, runs, tmp_path):
    with pytest.raises(UserError, match="trust_code=True"):
        train_model(store, tmp_path / "tuned", init=runs["network"])
    assert not plugin.marker.exists()
    with pytest.raises(UserError, match="no/name"):  # a later check, which spares the training
        train_model(store, "tuned", init=runs["network"], trust_code=True, register="no/name")


@pytest.mark.parametrize("load", [training_config, tuning_config])
def test_code_that_no_setting_uses_is_left_out(plugin, runs, load):
    config = load(runs["loss"], overrides=["method.losses.squared=0"])
    assert not config.plugins and not plugin.marker.exists()


def test_the_users_own_plugins_need_no_consent_but_must_fit(cli, store, plugin, runs, tmp_path):
    own = Plugin.write(tmp_path)
    words = "train", store, "--out", "tuned", "--init", runs["network"], own.setting, "--dry-run"
    cli(*words)
    assert own.marker.exists() and not plugin.marker.exists()
    own.file.write_text(own.file.read_text().replace("width, 3, padding=1", "width, 5, padding=2"))
    assert "0.weight is (3, 1, 3, 3, 3), not (3, 1, 5, 5, 5)" in cli(*words, code=2)


def test_a_built_in_model_is_fine_tuned_with_a_plugins_loss(store, trained, tmp_path):
    own = Plugin.write(tmp_path)
    config = tuning_config(trained, MICRO, [own.setting, *QUICK, "method.losses.squared=1"])
    run = train_model(store, tmp_path / "tuned", config, init=trained)
    assert any("squared" in key for key in metrics_of(run)[0])
    assert not ModelCard.read(run / "model").needs_plugin_code


def test_a_registered_models_code_has_the_same_name_each_time(
    cli, client, store, plugin, runs, tmp_path
):
    run = shutil.copytree(runs["network"], tmp_path / "run")
    cli("train", store, "--out", run, "-c", run, "--register", "mine")
    for load in (training_config, tuning_config):
        with pytest.raises(UserError, match="models:/mine/1 was trained with a plugin"):
            load("models:/mine/1")
        config = load("models:/mine/1", trust_code=True)
        assert config.flat()["plugins"] == ["models:/mine/1/plugins/mine.py"]
    config = training_config("models:/mine/1", [UNTRACKED], trust_code=True)
    assert_identical(train_model(store, tmp_path / "again", config), run)


@pytest.mark.parametrize("source", ["run", "run/config.yaml"])
def test_a_run_continues_with_its_own_copy(cli, store, runs, tmp_path, source):
    run = shutil.copytree(runs["stopped"], tmp_path / "run")
    cli("train", store, "--out", "run", "-c", f"./{source}", UNTRACKED)
    assert_identical(run, runs["network"])


def test_a_run_is_finished_and_extended_with_its_own_copy(cli, store, runs, tmp_path):
    run = finish_run(shutil.copytree(runs["stopped"], tmp_path / "run"))
    assert ModelCard.read(run / "model").steps_trained == 1
    cli("train", store, "--out", run, "--extend", "train.steps=3")
    assert ModelCard.read(run / "model").steps_trained == 3
    assert load_config(run / "earlier" / "1" / "config.yaml").plugins.load().networks["small"]


def test_a_run_that_names_itself_is_continued_and_not_repeated(cli, store, runs, tmp_path):
    run = shutil.copytree(runs["stopped"], tmp_path / "run")
    RunFolder(run).update_metadata(extensions=[{"rewarm_steps": 1}])
    words = "train", store, "-c", run, "--trust-code", "--dry-run"
    assert "does not repeat" in cli(*words, "--out", "new")
    assert "does not repeat" not in cli(*words, "--out", run)


def test_a_plugins_network_is_no_first_stage(cli, store, plugin, runs):
    first_stage = f"train.first_stage={runs['network']}"
    output = cli("train", store, "--out", "new", "-c", BRIDGE, first_stage, code=2)
    assert "has a plugin's network" in output and not plugin.marker.exists()
