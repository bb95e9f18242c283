"""Sweeps over a plugin's networks, options and losses."""

import pytest

from srdbm_dist import load_config
from srdbm_dist.errors import UserError
from srdbm_dist.experiments.sweep.grid import SweepGrid
from srdbm_dist.experiments.sweep.jobs import plan_grid_sweep
from srdbm_dist.experiments.sweep.plugin_versions import check_plugin_versions
from srdbm_dist.jobs.placement import Placement
from tests.plugins.carried import PATCHES, QUICK, Plugin
from tests.support import MICRO, read_csv

WIDTHS = "network.options.width=[2,3]"


@pytest.fixture
def plugin(tmp_path):
    return Plugin.write(tmp_path)


@pytest.fixture
def start(store, plugin, tmp_path):
    """Writes a sweep's record and its trials' folders without training, and returns their names."""

    def call(axis, *overrides):
        words = [plugin.setting, "network.name=small", *QUICK, *PATCHES, *overrides]
        grid = SweepGrid.parse([axis], 1, 1)
        workflow = plan_grid_sweep(store, tmp_path / "sweep", grid, "custom", words, Placement())
        workflow.write_first_files()
        for stage in workflow.stages:
            stage.claim()
        return workflow.stage_names

    return call


@pytest.mark.parametrize(
    ("preset", "axis", "values"),
    [
        ("custom", "network.name=[small,point]", ["small", "point"]),
        (MICRO, "network.name=[null,flat]", [None, "flat"]),
        (MICRO, "method.losses.squared=[null,0,0.5]", ["null", 0, 0.5]),
    ],
)
def test_each_value_is_a_trial_of_its_own(plugin, tmp_path, preset, axis, values):
    trials = SweepGrid.parse([axis], 1, 1).expand(load_config, preset, [plugin.setting])
    assert [trial.values[axis.partition("=")[0]] for trial in trials] == values
    assert len({trial.folder(tmp_path) for trial in trials}) == len(values)


@pytest.mark.parametrize(
    ("axis", "message"),
    [
        ("network.options.width=[2,wide]", "width=wide does not suit"),
        ("network.options.widht=[2,3]", "Did you mean network.options.width"),
        ("network.options.width=[2,2.0]", "the same trial"),
        ("method.losses.sqared=[0,1]", "Did you mean squared"),
        ("plugins=[a.py,b.py]", "cannot vary plugins"),
    ],
)
def test_a_bad_value_is_refused_before_anything_is_written(start, tmp_path, axis, message):
    with pytest.raises(UserError, match=message):
        start(axis)
    assert not (tmp_path / "sweep").exists()


def test_a_fixed_option_may_come_to_vary_but_may_not_change(start):
    first = start("train.lr=[1e-3]", "network.options.width=2")
    with pytest.raises(UserError, match=r"width: 2 there, null now"):
        start("train.lr=[2e-3]")
    assert start(WIDTHS, "train.lr=1e-3")[0] == first[0]
    with pytest.raises(UserError, match=r"squared: null there, 1.0 now"):
        start(WIDTHS, "train.lr=1e-3", "method.losses.squared=1")


def test_an_edited_plugin_does_not_join_a_sweep(start, plugin, tmp_path):
    start(WIDTHS)
    before = plugin.config()
    Plugin.write(tmp_path, "# edited\n")
    with pytest.raises(UserError, match=r"different versions of the plugin file mine\.py"):
        check_plugin_versions(tmp_path / "other", [before, plugin.config()])
    with pytest.raises(UserError, match=r"mine\.py has changed") as refusal:
        start("network.options.width=[4]")
    kept = str(refusal.value).partition("from ")[2].partition(". To try")[0]
    assert len(start("network.options.width=[2,3,4]", f"plugins=[{kept}/mine.py]")) == 3


@pytest.mark.slow
@pytest.mark.lpips
def test_a_sweep_trains_scores_and_tabulates_a_plugins_options(cli, store, plugin, tmp_path):
    settings = plugin.setting, "network.name=small", *QUICK, *PATCHES, "eval.slice_stride=9"
    grid = "--grid", "network.options.width=[3]", "--grid", "method.losses.squared=[null,0.5]"
    cli("sweep", store, "--out", "sweep", "-c", "custom", *grid, *settings)
    rows = read_csv(tmp_path / "sweep" / "trials.csv")
    varied = {(row["network.options.width"], row["method.losses.squared"]) for row in rows}
    assert varied == {("3", "null"), ("3", "0.5")}
    assert all(float(row["psnr"]) > 0 for row in rows)
