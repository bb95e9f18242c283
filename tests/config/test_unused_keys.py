"""A setting that has no effect gets one warning, and a setting that has an effect gets none."""

import copy
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from srdbm_dist import evaluate_model, load_config, load_model, train_model
from srdbm_dist.config import loading, preset_names
from srdbm_dist.config.method_specs import METHOD_SPECS
from srdbm_dist.config.unused_keys import unused_training_key_warnings
from srdbm_dist.errors import Interrupted
from tests.figures import skip_figures
from tests.messages import lines_naming, warnings_in
from tests.support import MICRO, phantom, save

pytestmark = pytest.mark.integration


@pytest.fixture(scope="module")
def read_yaml_once():
    """Parse each file once. Every preset is tried with every method, so most are read often."""
    parsed = cache(loading.read_yaml)
    return lambda path: copy.deepcopy(parsed(path.resolve()))


@pytest.mark.parametrize("preset", preset_names())
def test_no_preset_has_an_unused_key(tmp_path, monkeypatch, read_yaml_once, preset):
    monkeypatch.setattr(loading, "read_yaml", read_yaml_once)
    (tmp_path / "spelled-out.yaml").write_text(load_config(preset).as_yaml())
    need_a_plugin = {"srdbm-custom", "srdbm-context-custom"}
    names = {each.name for each in METHOD_SPECS if each.recipes} - need_a_plugin
    changed = [load_config(preset, [f"method.name={name}"]) for name in names]
    for config in (load_config(preset), load_config("spelled-out.yaml"), *changed):
        assert unused_training_key_warnings(config) == []


@pytest.mark.parametrize(
    ("command", "key"),
    [
        ("train STORE -c pix2pix-small network.blocks=3", "network.blocks"),
        ("train STORE -c pix2pix-small network.blocks=2", "network.blocks"),  # the default
        ("train STORE method.nu=0.05", "method.nu"),
        ("train STORE sample.steps=5", "sample.steps"),
        ("train STORE sample.batch=2", "sample.batch"),
        ("train STORE sample.tile=64", "sample.tile"),
        ("train STORE -c tiny train.crop_depth=8", "train.crop_depth"),
        ("train STORE -c tiny method.own_states=true method.nu=0.1", "method.nu"),
        ("train STORE train.decay=constant train.decay_start=0.5", "train.decay_start"),
        ("train STORE train.ema_decay=0 train.ema_warmup=true", "train.ema_warmup"),
        ("train STORE train.crop=null", "train.foreground_crops"),
        ("train STORE train.micro_batch=2 train.memory_gb=3", "train.memory_gb"),
        ("train STORE -c i2sb-small network.attention_levels=4", "network.attention_levels"),
        ("train STORE method.l1_weight=0", "method.l1_smoothing"),
        ("train STORE eval.lesions=true", "eval.lesions"),
        ("train STORE data.split=1,1,1", "data.split"),
        ("scale STORE network.heads=2", "network.heads"),
        ("prepare SCANS train.lr=1", "train.lr"),
        ("pipeline SCANS network.depths=2", "network.depths"),
        ("pipeline SCANS data.kernel=kspace", "train.shifts"),
        ("pipeline SCANS method.name=bicubic train.lr=1", "train.lr"),
        ("pipeline SCANS eval.slice_stride=6", "eval.slice_stride"),
        ("evaluate RUN STORE eval.slice_stride=4", "eval.slice_stride"),
        ("evaluate RUN STORE network.width=8", "network.width"),
        ("evaluate RUN STORE data.kernel=linear", "data.kernel"),
        ("evaluate RUN STORE sample.memory_gb=1", "sample.memory_gb"),
        ("evaluate tricubic STORE sample.consistent=true", "sample.consistent"),
        ("predict RUN lr.nii seed=3", "seed"),
        ("predict RUN lr.nii data.trim_slices=1", "data.trim_slices"),
        ("predict RUN lr.nii data.kernel=linear", "data.kernel"),
        ("predict tricubic lr.nii sample.flips=0", "sample.flips"),
        ("train STORE -c cyclegan-small network.blocks=3", None),
        ("train STORE method.terminal_share=0.5 method.nu=0.05 sample.steps=5", None),
        ("pipeline SCANS eval.slice_stride=3 seed=2 input.skip_bad=true", None),
        ("pipeline SCANS data.factor=4,4,1 eval.slice_stride=4", None),
        ("evaluate RUN STORE sample.steps=5 eval.slice_stride=5", None),
        ("predict RUN lr.nii data.kernel=box data.plane=axial sample.batch=2", None),
    ],
)
def test_a_dry_run_warns_once(cli, manifest, store, trained, command, key):
    places = {"SCANS": manifest, "STORE": store, "RUN": trained}
    words = [places.get(word, word) for word in command.split()]
    save(Path("lr.nii"), phantom(0, (10, 9, 6)), np.diag([4, 4, 4, 1]))
    out = "out.nii" if words[0] == "predict" else "out"
    warnings = warnings_in(cli(*words, "--out", out, "--dry-run"))
    assert len(warnings) == bool(key) and all(key in line for line in warnings)


def test_a_real_run_warns_once_and_continues_without_the_key(cli, store, caplog):
    config = load_config(MICRO, ["train.steps=2", "network.depths=3"])
    with pytest.raises(Interrupted):
        train_model(store, "run", config, should_stop=lambda: True)
    assert lines_naming(caplog.text, "network.depths=[3]", "SR-DBM")
    output = cli(
        "train", store, "--out", "run", "-c", MICRO, "train.steps=2", "network.expansion=2"
    )
    assert "Resuming" in output and len(warnings_in(output)) == 1
    output = cli(
        "train", store, "--out", "run", "-c", MICRO, "train.steps=2", "network.expansion=3"
    )
    assert "complete" in output and len(warnings_in(output)) == 1


@pytest.mark.lpips
@skip_figures()
def test_the_functions_warn_as_the_commands_do(store, trained, caplog):
    load_model(trained, load_config(None, ["sample.memory_gb=1"]))
    assert "sample.memory_gb" in caplog.text
    config = load_config(None, ["eval.slice_stride=10", "tracking.enabled=false"])
    report = evaluate_model("bicubic", store, "eval", config) / "report.html"
    for text in (caplog.text, report.read_text()):
        assert text.count("eval.slice_stride=10") == 1
        assert lines_naming(text, "eval.slice_stride=10", 11)  # the stride to use instead
