"""Each method's specification matches its behaviour, and supplies the name that users see."""

import re
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
import torch

from srdbm_dist import Config, load_config, train_model
from srdbm_dist.config.method_specs import METHOD_SPECS, get_method_spec
from srdbm_dist.models.factory import build_method
from srdbm_dist.training.engine.trainer import build_seeded_networks
from srdbm_dist.version import code_version
from tests.figures import skip_figures
from tests.messages import lines_naming
from tests.parts import batch_of
from tests.plugins.files import CONVOLUTIONS, TIMED_CONVOLUTION, write_plugin
from tests.support import SLAB, phantom, read_json, save

SMALL = (
    *("network.width=8", "network.multipliers=1,2", "network.blocks=1", "network.depths=1"),
    *("network.heads=2", "network.head_width=4", "network.groups=2", "network.fine_width=2"),
    *(
        "network.fine_blocks=1",
        "network.state_size=2",
        "method.timesteps=6",
        "sample.steps=2",
        "method.lpips_weight=0.5",
    ),
)
CHANGES = (
    *("network.width=16", "network.multipliers=1,1", "network.blocks=2", "network.depths=2"),
    *("network.heads=1", "network.head_width=8", "network.groups=1", "network.fine_width=4"),
    *("network.fine_blocks=2", "network.attention_levels=0", "network.expansion=2"),
    *("network.state_size=3", "method.timesteps=9", "method.nu=0.1", "method.l1_weight=7"),
    *("method.l1_smoothing=0.9", "method.lpips_weight=2", "method.endpoint=tricubic"),
    *("method.own_states=true", "sample.steps=3", "method.own_steps=2"),
    *("method.lpips_axes=0,1", "method.lpips_stride=2", "network.version=1"),
)
MODELS = {
    "SR-DBM": (),
    "3D bridge": ("network.kind=slab",),
    "3D regression": ("network.kind=slab", "method.terminal_share=1"),
    "Two-stage 3D bridge": ("network.kind=slab", "network.step_width=4"),
    "Any-spacing bridge": ("method.name=any-spacing", "network.step_width=4"),
} | {
    each.label: (f"method.name={each.name}",)
    for each in METHOD_SPECS
    if each.family_name != "srdbm" and each.name != "any-spacing-bridge" and not each.spline_orders
}


@torch.no_grad()
def behaviour(settings):
    """The loss and the prediction of seeded networks."""
    config = load_config(None, settings)
    method, rng = build_method(config), np.random.default_rng(0)
    networks = build_seeded_networks(method, config)
    torch.manual_seed(0)
    for weights in torch.nn.ModuleDict(networks).parameters():
        weights += 0.1 * torch.randn_like(weights)  # some layers start at zero
    hr, lr = (
        ((1, 8, 8, 8), (1, 6, 6, 6)) if get_method_spec(config).slabs else ((1, 16, 16), (7, 4, 4))
    )
    by = (1, 1, 4) if get_method_spec(config).draws_acquisitions else (4, 4, 4)
    lr = (1, 12, 12, 6) if get_method_spec(config).draws_acquisitions else lr
    sample = {"hr": rng.random(hr, np.float32), "lr": rng.random(lr, np.float32), "number": 0}
    drawn = sample | method.draw(np.random.default_rng(1), hr)
    batch = batch_of(by, **{name: torch.tensor(value)[None] for name, value in drawn.items()})
    batch["is_known"] = batch["hr"] < 9
    networks |= dict.fromkeys(("lpips", "vgg"), lambda a, b: (a - b).square().mean()[None])
    generator = getattr(networks["generator"], "to_hr", networks["generator"])
    image = method.restore(generator, batch, config.sample.steps).image
    return method.losses("generator", networks, batch)["loss"].item(), image.sum().item()


@pytest.mark.slow
@pytest.mark.integration
@pytest.mark.parametrize("label", MODELS)
def test_a_method_is_said_to_read_just_the_keys_that_change_it(label):
    settings = [*SMALL, *MODELS[label]]
    if "method.name=custom" in settings:
        settings += [f"plugins=[{write_plugin(CONVOLUTIONS)}]", "network.name=net"]
        settings.append("method.endpoint=nearest")  # its recipe has the value in CHANGES
    if any("srdbm-context" in setting for setting in settings):
        settings += [
            "method.own_states=false",
            "method.terminal_share=0",
        ]
    if "method.name=srdbm-context-custom" in settings:
        settings += [f"plugins=[{write_plugin(TIMED_CONVOLUTION)}]", "network.name=net"]
    method, usual = get_method_spec(load_config(None, settings)), behaviour(settings)
    assert method.label == label and np.isfinite(usual).all()
    felt = [change for change in CHANGES if behaviour([*settings, change]) != usual]
    assert felt == [change for change in CHANGES if method.reads(change.partition("=")[0])]


def test_every_key_that_only_some_methods_read_is_tried_above():
    trained = [each for each in METHOD_SPECS if not each.spline_orders]
    keys = {key for each in trained for key in each.keys}
    choosing = {"network.kind", "network.step_width", "method.terminal_share", "method.vgg19"}
    assert keys - choosing - {"train.first_stage", "network.name"} == {
        change.partition("=")[0] for change in CHANGES
    }
    assert all(any(each.reads(key) for each in trained) for key in Config().flat())


@pytest.mark.integration
def test_method_specs_and_checks_need_no_torch():
    script = """
import sys
from srdbm_dist.config import load_config, preset_names
from srdbm_dist.training.checks import check_trainable, get_method_spec
for config in map(load_config, set(preset_names()) - {"custom"}):  # a plugin needs torch
    check_trainable(config, 1, None), get_method_spec(config).backbones(config)
sys.exit("torch" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.integration
@pytest.mark.lpips
@skip_figures()
def test_fast_is_called_a_regression_and_takes_no_steps(cli, client, store, tmp_path):
    settings = ["method.terminal_share=1", "sample.steps=5", "tracking.enabled=true"]
    run = train_model(store, "run", load_config(SLAB, settings), register="brain")
    assert read_json(run / "model/config.json")["sample"]["steps"] == 1
    output = cli("evaluate", run, store, "--out", "eval", "sample.steps=5", "--jobs", 1)
    assert lines_naming(output, "Warning", "sample.steps=5", "3D regression")
    summary = read_json(tmp_path / "eval/summary.json")
    assert (summary["cost"]["steps"], summary["settings"]["sample.steps"]) == (1, 1)
    assert summary["volumes"]["model"]["coverage"] > 0.5
    page = (tmp_path / "eval/report.html").read_text()
    assert "Sampling steps" not in page
    for text in (
        page.partition("<footer")[0],
        cli("models", "show", "brain"),
        cli("models", "list"),
    ):
        assert "3D regression" in text
        text = text.replace(f"with srdbm {code_version()}", "")  # the program, not the method
        assert not re.findall(".{0,30}(?:SR-DBM|bridge| srdbm|>srdbm).{0,30}", text)

    save(tmp_path / "lr.nii", phantom(0, (6, 6, 6)))
    for steps in (1, 5):
        names = ("--out", f"hr{steps}.nii", "--uncertainty", f"u{steps}.nii")
        cli("predict", run, "lr.nii", *names, f"sample.steps={steps}")
    for name in ("hr", "u"):
        np.testing.assert_array_equal(*(nib.load(f"{name}{n}.nii").get_fdata() for n in (1, 5)))
