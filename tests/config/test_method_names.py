"""Each model has its own `method.name`, and the name of its family still selects it."""

import pytest
from pydantic import ValidationError

from srdbm_dist import Config, load_config
from srdbm_dist.errors import UserError

NAMES = (
    *("srdbm", "regression-3d", "bridge-3d", "two-stage-bridge"),
    *("any-spacing", "any-spacing-bridge"),
)


@pytest.mark.parametrize(
    ("preset", "overrides", "name"),
    [
        ("paper-brain", "", "srdbm"),
        ("tiny", "", "srdbm"),
        ("fast", "", "regression-3d"),
        ("fast-large", "", "regression-3d"),
        ("bridge", "", "two-stage-bridge"),
        ("any-spacing", "", "any-spacing"),
        ("any-spacing-bridge", "", "any-spacing-bridge"),
        ("fast", "method.name=srdbm", "regression-3d"),
        ("fast", "method.terminal_share=0.5", "bridge-3d"),
        ("fast", "network.step_width=8", "two-stage-bridge"),
        ("fast", "network.kind=unet", "srdbm"),
        ("tiny", "network.kind=slab", "bridge-3d"),
        ("any-spacing", "network.step_width=8", "any-spacing-bridge"),
        ("any-spacing-bridge", "network.step_width=0", "any-spacing"),
        ("any-spacing-bridge", "method.name=any-spacing", "any-spacing-bridge"),
    ],
)
def test_settings_of_earlier_releases_get_the_models_own_name(preset, overrides, name):
    assert load_config(preset, overrides.split()).method.name == name


@pytest.mark.parametrize("preset", ["swinir-small", "pix2pix"])
@pytest.mark.parametrize("name", NAMES)
def test_a_name_alone_selects_its_model_and_survives_a_runs_config_file(tmp_path, preset, name):
    config = load_config(preset, [f"method.name={name}"])
    (tmp_path / "config.yaml").write_text(config.as_yaml())
    assert config.method.name == name and load_config("config.yaml").flat() == config.flat()


def test_a_name_brings_the_recipe_of_its_preset():
    assert load_config("fast", ["method.name=two-stage-bridge"]).network.step_width == 16
    assert load_config("paper-brain", ["method.name=regression-3d"]).network.width == 256
    assert load_config("fast", ["method.name=bridge-3d"]).sample.steps == 10


def test_a_name_that_contradicts_the_other_settings_is_refused(tmp_path):
    (tmp_path / "config.yaml").write_text(load_config("fast").as_yaml())
    with pytest.raises(UserError, match=r"method\.name=regression-3d.*terminal_share"):
        load_config("fast", ["method.name=regression-3d", "method.terminal_share=0.5"])
    with pytest.raises(UserError, match=r"method\.name=two-stage-bridge.*step_width"):
        load_config("config.yaml", ["method.name=two-stage-bridge"])
    with pytest.raises(ValidationError, match=r"network\.kind=slab"):
        Config(method={"name": "regression-3d"})


def test_a_changed_copy_of_a_config_follows_its_keys(tmp_path):
    fast = load_config("fast")
    dump = fast.model_dump()
    dump["method"]["terminal_share"] = 0.5
    assert Config(**dump).method.name == "bridge-3d"
    (tmp_path / "config.yaml").write_text(fast.changed("method", terminal_share=0.5).as_yaml())
    assert load_config("config.yaml").method.name == "bridge-3d"


def test_the_papers_name_on_another_model_gets_a_warning(cli, store):
    command = ("train", store, "--out", "run", "--dry-run", "method.name=srdbm")
    (warning,) = [line for line in cli(*command).splitlines() if line.startswith("Warning")]
    assert "regression-3d" in warning and "-c srdbm" in warning
    assert "Warning" not in cli(*command, "-c", "tiny")


def test_a_pipeline_still_registers_under_the_familys_name(manifest, tmp_path):
    from srdbm_dist.experiments.pipeline import plan_pipeline
    from srdbm_dist.jobs.placement import Placement

    workflow = plan_pipeline(manifest, tmp_path / "out", load_config("fast"), Placement(), None, 1)
    assert workflow.stages[1].required_settings["--register"] == "srdbm"
