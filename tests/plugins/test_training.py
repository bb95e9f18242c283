"""Users' networks and losses train under every engine, resume exactly, and predict in windows."""

from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors.numpy import load_file

from srdbm_dist import load_config, load_model, train_model
from srdbm_dist.config.sections import SampleConfig
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.inference.windows import predict_in_windows
from srdbm_dist.models.factory import build_method
from srdbm_dist.training.plugin_checks import check_plugins
from tests.forkserver import run_forked
from tests.plugins.files import CUSTOM, SMALL, custom_config, write_plugin
from tests.support import (
    MICRO,
    QUICK,
    SLAB,
    assert_identical,
    assert_same_to_rounding,
    checkpoints_of,
    metrics_of,
    phantom,
    stop_at,
    weights_of,
)

# It shares, skips and freezes parameters, and calls `view`.
AWKWARD = """
    @srdbm.register_network("net", multiple_of=8)
    class Net(nn.Module):
        def __init__(self, in_channels, out_channels, dimensions: int = 3):
            super().__init__()
            conv = nn.Conv3d if dimensions == 3 else nn.Conv2d
            self.unused = nn.Linear(2, 2)
            self.first = conv(in_channels, 4, 3, padding=1)
            self.second, self.third = conv(4, 4, 3, padding=1), conv(4, 4, 3, padding=1)
            self.third.weight = self.second.weight
            self.last = conv(4, out_channels, 1)
            self.last.bias.requires_grad_(False)
            self.register_buffer("gain", torch.rand(()))

        def forward(self, x, t=None):
            assert not any(side % 8 for side in x.shape[2:])
            hidden = self.first(x).view(len(x), -1).tanh().view(len(x), 4, *x.shape[2:])
            if t is not None:
                hidden = hidden * (1 + t.view(-1, 1, 1, 1) / 100)
            return self.gain * self.last(self.third(self.second(hidden).tanh()))
"""
RANDOM = """
    @srdbm.register_network("net")
    def build(i, o):
        hidden = nn.Conv3d(i, 4, 1), nn.BatchNorm3d(4), nn.Dropout()
        return nn.Sequential(*hidden, nn.Conv3d(4, o, 1))
"""
FORMS = {
    "3D": ("custom", *CUSTOM),
    "2D": (MICRO, *SMALL, "network.name=net", "network.options.dimensions=2"),
}


def test_shared_weights_are_exported_as_their_moving_average(store):
    write_plugin(AWKWARD)
    run = train_model(store, "run", custom_config("train.ema_decay=0.9"))
    exported, saved = weights_of(run), load_file(checkpoints_of(run)[-1])
    average = saved["generator/ema/second.weight"]
    assert (average != saved["generator/weights/second.weight"]).any()
    for name in ("second.weight", "third.weight"):
        np.testing.assert_array_equal(exported[name], average)


@pytest.mark.slow
@pytest.mark.integration
@pytest.mark.parametrize(
    ("form", "engine"), [("3D", "ddp"), ("3D", "zero3"), ("2D", "ddp"), ("2D", "zero2")]
)
def test_a_network_trains_alike_on_one_rank_and_on_two(store, form, engine):
    write_plugin(AWKWARD)
    preset, *settings = *FORMS[form], "plugins=[mine.py]", "method.losses.l2=0.5"
    config = load_config(preset, settings)
    train_model(store, "one", config)
    stop_at(2, store, "two", config)
    placement = (f"train.engine={engine}", "train.micro_batch=1", "--ranks-per-node", 2)
    assert "Resuming" in run_forked(
        "train", store, "--out", "two", "-c", preset, *settings, *placement
    )
    assert_same_to_rounding(Path("one"), Path("two"))


def predict_after_training(store, name, network):
    """Train the network that an expression builds from `i` and `o`, and enlarge a phantom."""
    write_plugin(f'srdbm.register_network("net")(lambda i, o: {network})', f"{name}.py")
    run = train_model(store, name, custom_config("train.steps=2", plugin=f"{name}.py"))
    return load_model(run, trust_code=True).upsample(phantom(5, (9, 7, 5)))


def test_a_first_layer_that_works_in_place_gives_the_same_model(store):
    network = "nn.Sequential(nn.ReLU(inplace={}), nn.Conv3d(i, o, 1))"
    np.testing.assert_array_equal(
        predict_after_training(store, "in_place", network.format(True)),
        predict_after_training(store, "copying", network.format(False)),
    )


@pytest.mark.parametrize("factor", ["1,1,4", "3,3,2"])
def test_a_network_and_a_loss_may_call_view_at_any_factor(factor):
    write_plugin("""
        @srdbm.register_network("net", multiple_of=2)
        class Net(nn.Conv2d):
            def __init__(self, in_channels, out_channels):
                super().__init__(in_channels, out_channels, 1)
            def forward(self, x, t):
                return super().forward(x.view(len(x), -1).view(x.shape))

        @srdbm.register_loss("flat")
        def flat(a, b):
            return (a.view(len(a), -1) - b.view(len(b), -1)).abs().mean(1)
    """)
    settings = "plugins=[mine.py]", "network.name=net", "method.losses.flat=1", "train.crop=18"
    assert check_plugins(load_config(MICRO, [*settings, f"data.factor={factor}"])) == []


def test_a_2d_network_gets_each_samples_time_step_as_a_float(store):
    write_plugin("""
        @srdbm.register_network("net")
        class Net(nn.Conv2d):
            times = []
            def __init__(self, in_channels, out_channels):
                super().__init__(in_channels, out_channels, 1)
            def forward(self, x, t):
                assert t.dtype == torch.float32 and t.shape == (len(x),)
                self.times.extend(t.tolist())
                return super().forward(x)
    """)
    settings = "plugins=[mine.py]", "network.name=net", "method.timesteps=4", "sample.steps=2"
    run = train_model(store, "run", load_config(MICRO, [*SMALL, *settings]))
    model = load_model(run, trust_code=True)
    times = model.generator.network.times
    assert set(times) == {1, 2, 3, 4}
    times.clear()
    model.upsample(phantom(5, (9, 7, 5)))
    assert list(dict.fromkeys(times)) == [4, 2]


def test_dropout_and_batch_normalisation_resume_exactly_on_the_same_ranks(store):
    write_plugin(RANDOM)
    state = torch.get_rng_state()
    whole = train_model(store, "whole", custom_config())
    assert torch.get_rng_state().equal(state)
    assert weights_of(whole)["1.num_batches_tracked"] == 6  # no trial pass has left a trace
    torch.manual_seed(1)
    stop_at(3, store, "parts", custom_config())
    assert_identical(train_model(store, "parts", custom_config()), whole)
    model, lr = load_model(whole, trust_code=True), phantom(5, (9, 7, 5))
    np.testing.assert_array_equal(model.upsample(lr), model.upsample(lr))


@pytest.mark.parametrize(
    "settings",
    [
        [MICRO],
        [SLAB],
        *(
            pytest.param([f"{name}-small", *QUICK], marks=pytest.mark.slow, id=name)
            for name in ("pix2pix", "cyclegan", "i2sb", "res_srdiff", "swinir")
        ),
    ],
    ids=["slices", "slabs", *[None] * 5],
)
def test_a_loss_is_added_to_the_methods_own_with_its_weight(store, settings):
    write_plugin('srdbm.register_loss("three")(lambda a, b: 3 + 0 * a.flatten(1).mean(1))')
    preset, *settings = *settings, "train.steps=1", "train.log_every=1", "train.validation_slices=0"
    extra = ("plugins=[mine.py]", "method.losses.three=0.5")
    (own,), (both,) = (
        metrics_of(train_model(store, f"run-{len(more)}", load_config(preset, [*settings, *more])))
        for more in ((), extra)
    )
    assert both["loss_three"] == pytest.approx(3)
    assert both["loss"] == pytest.approx(own["loss"] + 1.5)


def test_the_built_in_l1_loss_equals_the_methods_own(store):
    runs = [
        train_model(store, name, load_config(MICRO, settings))
        for name, settings in {
            "own": ["method.l1_weight=2"],
            "added": ["method.l1_weight=0.5", "method.losses.l1=1.5"],
        }.items()
    ]
    assert_same_to_rounding(*runs)


@given(st.tuples(*[st.integers(1, 11)] * 3), st.integers(1, 5))
def test_windows_of_the_training_size_cover_any_volume(shape, batch):
    method = build_method(load_config("custom", ["train.crop=16", "train.crop_depth=12"]))
    margin, lr = method.description.slabs.margin, np.random.default_rng(0).random(shape, "f")
    lr[:4] = 0.5 if shape[0] > 1 else lr[:4]  # flat background, which no window needs to cover

    def enlarge(windows, geometry):
        assert len(windows) <= batch and geometry.hr_shape == (16, 16, 12)
        core = windows[:, None, *[slice(margin, -margin)] * 3]
        return np.kron(core, np.ones((4, 4, 4), "f"))

    geometry = Geometry.of_lr(shape, Degradation.by_factor((4, 4, 4), "block"))
    image, _ = predict_in_windows(method, enlarge, lr, geometry, SampleConfig(batch=batch))
    np.testing.assert_allclose(image, np.kron(lr, np.ones((4, 4, 4))), atol=1e-5)
