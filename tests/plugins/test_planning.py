"""Planning, scaling studies and the doctor's timing, with a plugin's network, loss or method."""

import json

import pytest
import torch

from srdbm_dist import load_config
from srdbm_dist.data.store.contents import Store
from srdbm_dist.operations.doctor.training_check import measure_training_speed
from srdbm_dist.planning.workload import trace_workload
from srdbm_dist.training.engine.distributed import Ranks
from tests.plugins.carried import PATCHES, QUICK, Plugin
from tests.support import read_csv

NEEDS_VALUES = """

@srdbm.register_network("reads")
class Reads(nn.Conv3d):
    def __init__(self, in_channels, out_channels, when: str):
        super().__init__(in_channels, out_channels, 1)
        self.when = when
        if when == "built":
            self.weight.detach().numpy()

    def forward(self, x):
        if self.when == "called":
            x.numpy()
        return super().forward(x)


@srdbm.register_network("shrinks")
def shrinks(in_channels, out_channels):
    return nn.Conv3d(in_channels, out_channels, 3)


@srdbm.register_loss("reads")
def reads(prediction, target):
    return squared(prediction, target) * float(target.numpy().max())
"""
LOSS = "method.losses.squared=1"


@pytest.fixture
def plugin(tmp_path):
    return Plugin.write(tmp_path, NEEDS_VALUES)


@pytest.mark.parametrize(
    "overrides",
    [
        ["network.name=point", LOSS],
        ["network.name=point", "method.losses.reads=1"],
        ["network.name=reads", "network.options.when=built"],
        ["network.name=reads", "network.options.when=called"],
    ],
)
def test_a_step_is_counted_even_if_the_code_needs_values(store, plugin, overrides):
    opened = Store.open(store)
    wide, narrow = (
        trace_workload(opened, opened.apply_data_settings(plugin.config(*words)), torch.float32)
        for words in (["network.options.width=1"], overrides)
    )
    assert (wide.parameters, narrow.parameters) == (27 + 1 + 2, 2)
    # For each voxel, `small` has 27 more multiply-adds forward, and 28 more backward.
    assert wide.sample_flops - narrow.sample_flops == 2 * (27 + 28) * 16 * 16 * 12


@pytest.mark.parametrize(
    ("words", "parameters"),
    [(("-c", "custom", "network.name=point", *PATCHES), 2), (("method.name=sharpener",), 10)],
)
@pytest.mark.slow
def test_plan_times_a_plugin(cli, store, plugin, words, parameters):
    output = cli("plan", store, *words, plugin.setting, LOSS, *QUICK, "--json")
    plan = json.JSONDecoder().raw_decode(output)[0]
    assert plan["parameters"] == parameters and plan["hours"] > 0


@pytest.mark.parametrize(("command", "code"), [("plan", 2), ("scale", 2), ("doctor", 1)])
def test_faulty_code_is_found_in_a_trial_step(cli, store, plugin, tmp_path, command, code):
    places = {"plan": [store], "scale": [store, "--out", "scale"], "doctor": []}[command]
    words = "-c", "custom", plugin.setting, "network.name=shrinks", *QUICK, *PATCHES
    output = cli(command, *places, *words, code=code)
    assert "mine.py, line" in output and "trial step" in output
    assert not (tmp_path / "scale").exists()


def test_the_doctor_times_a_plugin(store, plugin):
    opened = Store.open(store)
    words = [plugin.setting, "method.name=sharpener", "train.crop=16", LOSS, *QUICK]
    config = opened.apply_data_settings(load_config(None, words))
    speed = measure_training_speed(opened, config, Ranks(0, 1, 0, 1, torch.device("cpu")))
    assert speed["settings"]["method.name"] == "sharpener" and speed["sample_flops"] > 0


@pytest.mark.slow
def test_a_scaling_study_times_one_version_of_a_plugin(cli, store, plugin, tmp_path):
    words = "scale", store, "--out", "scale", "--steps", 1, "--repeats", 1, "-c", "custom"
    words += plugin.setting, "network.name=small", LOSS, *QUICK, *PATCHES
    cli(*words)
    assert read_csv(tmp_path / "scale" / "scaling.csv")[0]["source"] == "measured"
    Plugin.write(tmp_path, "# edited\n")
    assert "plugins: " in cli(*words, code=2)
