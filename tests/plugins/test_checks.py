"""A faulty plugin is refused with its file and line, before anything is written or queued."""

import sys
from pathlib import Path

import pytest
import torch
from torch import nn

from srdbm_dist import load_config, register_network, train_model
from srdbm_dist.config.plugins.registry import IN_PROGRAM
from srdbm_dist.data.store.contents import Store
from srdbm_dist.data.store.shards import ShardReader
from srdbm_dist.errors import UserError
from srdbm_dist.models.factory import build_method
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.runtime.precision import Float32Kernels
from srdbm_dist.training.datasets.synthetic import synthetic_example
from srdbm_dist.training.engine.trainer import build_dataset
from srdbm_dist.training.plugin_checks import check_plugins
from tests.messages import lines_naming, warnings_in
from tests.plugins.files import (
    CONVOLUTIONS,
    CUSTOM,
    SMALL,
    custom_config,
    marked_line,
    write_plugin,
)
from tests.support import ANY, MICRO, SLAB

NETWORK = ("-c", "custom", *CUSTOM)
SLICES = ("-c", "tiny", *SMALL, "network.name=net")
LOSS = ("-c", SLAB, "method.losses.mine=1")
METHOD = ("-c", "tiny", *SMALL, "method.name=mine")


def network(forward, init="pass", marks=None):
    """Return a plugin whose network has a 3D convolution `conv`, and the given lines."""
    on_class, on_def, on_line = ("  # here" * (marks == each) for each in ("class", "def", "line"))
    return f"""
        @srdbm.register_network("net")
        class Net(nn.Module):{on_class}
            def __init__(self, in_channels, out_channels):
                super().__init__()
                self.conv = nn.Conv3d(in_channels, out_channels, 3, padding=1)
                {init}
            def forward(self, x):{on_def}
                return {forward}{on_line}
    """


def loss(body, marks="def"):
    on_def, on_line = ("  # here" * (marks == each) for each in ("def", "line"))
    return f"""
        @srdbm.register_loss("mine")
        def mine(a, b):{on_def}
            return {body}{on_line}
    """


def method(terms):
    return f"""
        @register_method
        class Mine(Method):
            description = MethodSpec("mine", "Mine")
            def build_generator(self, trained_on):
                return nn.Conv2d(1, 1, 3, padding=1)
            def losses(self, part, networks, batch):  # here
                errors = (networks[part](batch.enlarged()) - batch["hr"]).abs()
                return {terms}
    """


HALVING_2D = """
    @srdbm.register_network("net"{})
    class Net(nn.Module):
        def __init__(self, in_channels, out_channels):
            super().__init__()
            self.down = nn.Conv2d(in_channels, 2, 8, stride=8)
            self.up = nn.ConvTranspose2d(2, out_channels, 8, stride=8)
        def forward(self, x, t):
            return self.up(self.down(x)) + x[:, :1]  # here
"""
SPECTRAL = "nn.utils.spectral_norm(nn.Conv3d(1, 4, 3, padding=1))"
FAULTS = {
    "syntax": (NETWORK, "def build(:  # here", "SyntaxError"),
    "import": (NETWORK, "import absent_package  # here", "absent_package"),
    "exit": (NETWORK, "raise SystemExit(0)  # here", "SystemExit"),
    "no name": (NETWORK, "@srdbm.register_network  # here\ndef f(a, b): ...", "needs a name"),
    "shape": (NETWORK, network("self.conv(x)[..., 1:]", marks="class"), "(2, 1, 16, 16, 12)"),
    "channels": (
        NETWORK,
        network("self.conv(x).repeat(1, 2, 1, 1, 1)", marks="class"),
        "out_channels",
    ),
    "axes": (NETWORK, network("self.conv(x)[:, None]", marks="class"), "deep supervision"),
    "exception": (NETWORK, network("self.conv(x, x)", marks="line"), "TypeError"),
    "tuple": (NETWORK, network("self.conv(x), x", marks="def"), "one tensor"),
    "nan": (NETWORK, network("self.conv(x).log()", marks="class"), "NaN"),
    "gradient": (NETWORK, network("(0 * self.conv(x)).sqrt()", marks="class"), "gradient"),
    "detached": (NETWORK, network("self.conv(x).detach()", marks="class"), "grad"),
    "frozen": (NETWORK, network("x", "self.requires_grad_(False)", "class"), "no parameters"),
    "lazy": (NETWORK, network("x", "self.conv = nn.LazyConv3d(1, 1)", "class"), "lazy"),
    "complex": (
        NETWORK,
        network("self.conv(x) * self.z.abs()", "self.z = nn.Parameter(torch.tensor(1j))", "class"),
        "view_as_complex",
    ),
    "TorchScript": (
        NETWORK,
        'srdbm.register_network("net")(lambda i, o: torch.jit.script(nn.Conv3d(i, o, 1)))  # here',
        "without torch.jit.script",
    ),
    "unsaved tensor": (
        NETWORK,
        network(
            "self.conv(x * self.gain)",
            "self.gain = torch.randn(1); [p.data.zero_() for p in self.parameters()]",
            "class",
        ),
        "register_buffer",
    ),
    "other slice sizes": (SLICES, HALVING_2D.format(""), "multiple_of"),
    "other patch sizes": ((*SLICES, "train.crop=20"), HALVING_2D.format(""), "as multiple_of"),
    "batch mean": (LOSS, loss("(a - b).abs().mean()"), "one value per sample"),
    "per voxel": (LOSS, loss("(a - b).abs()"), "one value per sample"),
    "mixing": (LOSS, loss("(a - b).abs().flatten(1).mean(1) / b.std()"), "not per sample"),
    "root of zero": (LOSS, loss("(a - b).square().sqrt().flatten(1).mean(1)"), "gradient"),
    "logarithm": (LOSS, loss("a.log().flatten(1).mean(1)"), "NaN"),
    "no gradient": (LOSS, loss("(a.detach() - b).flatten(1).mean(1)"), "no gradient"),
    "in place": (LOSS, loss("(a - b.add_(1)).flatten(1).mean(1)"), "in place"),
    "2D loss on patches": (LOSS, loss("a.permute(0, 2, 3, 1)", "line"), "RuntimeError"),
    "sum": (METHOD, method('{"loss": errors.sum()}'), "not per sample"),
    "no dictionary": (METHOD, method("errors.mean()"), "dictionary"),
    "ignored loss": (
        (*METHOD, "method.losses.l2=1"),
        method('{"loss": errors.mean()}'),
        "method.losses.l2",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_reported_with_the_file_and_the_line(cli, store, fault):
    settings, code, cure = FAULTS[fault]
    write_plugin(code)
    output = cli("train", store, "--out", "run", *settings, "plugins=[mine.py]", code=2)
    assert marked_line() in output and cure in output
    assert not Path("run").exists()


def dry_run(cli, store, *settings):
    return warnings_in(cli("train", store, "--out", "run", *settings, "--dry-run"))


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        (
            network("self.norm(self.conv(x))", "self.norm = nn.BatchNorm3d(1)", "class"),
            "batch norm",
        ),
        (network("self.drop(self.conv(x))", "self.drop = nn.Dropout()", "class"), "dropout"),
        (network("self.conv(x - x.mean())", marks="class"), "mixes the samples"),
        (network("self.wide(x)[:, :1]", f"self.wide = {SPECTRAL}", "class"), "spectral"),
    ],
    ids=["batch normalisation", "dropout", "mixing", "spectral normalisation"],
)
def test_a_network_that_depends_on_the_placement_gets_a_warning(cli, store, code, cause):
    write_plugin(code)
    (warning,) = dry_run(cli, store, *NETWORK, "plugins=[mine.py]")
    assert lines_naming(warning, marked_line(), cause, "number of ranks", "resuming")


@pytest.mark.parametrize(
    ("settings", "code"),
    [
        (NETWORK, network("self.norm(self.conv(x))", "self.norm = nn.GroupNorm(1, 1)")),
        (NETWORK, network("self.drop(self.conv(x))", "self.drop = nn.Dropout(0)")),
        (SLICES, HALVING_2D.format(", multiple_of=8")),
        (LOSS, loss("((a - b).square() + 1e-6).sqrt().flatten(1).mean(1)")),
        (METHOD, method('{"loss": errors.mean()}')),
        ((*NETWORK, "train.check_plugins=false"), network("self.conv(x).cuda()")),
    ],
    ids=["group normalisation", "idle dropout", "padded", "loss", "method", "unchecked"],
)
def test_a_sound_plugin_gets_no_warning(cli, store, settings, code):
    write_plugin(code)
    assert dry_run(cli, store, *settings, "plugins=[mine.py]") == []


@pytest.mark.parametrize(
    ("forward", "init", "cause"),
    [
        ("self.conv(x).sigmoid()", "pass", "never negative"),
        ("-self.conv(x).relu()", "[p.data.zero_() for p in self.parameters()]", "will not learn"),
    ],
    ids=["one sign", "zero gradients"],
)
def test_a_network_that_cannot_learn_a_residual_gets_a_warning(cli, store, forward, init, cause):
    write_plugin(network(forward, init, "class"))
    (warning,) = dry_run(cli, store, *NETWORK, "plugins=[mine.py]")
    assert lines_naming(warning, marked_line(), cause)


def test_a_plugin_or_a_setting_without_effect_gets_a_warning(cli, store):
    write_plugin(CONVOLUTIONS)
    (warning,) = dry_run(cli, store, "-c", SLAB, "plugins=[mine.py]")
    assert lines_naming(warning, "mine.py", "network.name=net")
    (warning,) = dry_run(cli, store, *NETWORK, "plugins=[mine.py]", "train.compile=true")
    assert lines_naming(warning, "train.compile", "RepeatedBlock")


def test_code_that_needs_float32_is_found_before_it_meets_mixed_precision(cli, store, monkeypatch):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    write_plugin(network("self.conv(x).lerp(x, 0.5)", marks="line"))
    settings = *NETWORK, "plugins=[mine.py]"
    assert dry_run(cli, store, *settings) == []
    (warning,) = dry_run(cli, store, *settings, "train.precision=auto")
    assert lines_naming(warning, "bfloat16", "train.precision=fp32")
    for precision in ("bf16", "fp16"):
        output = cli(
            "train", store, "--out", "run", *settings, f"train.precision={precision}", code=2
        )
        assert marked_line() in output and ".float()" in output and not Path("run").exists()
    write_plugin(network("self.conv(x).float().lerp(x, 0.5)"))
    for precision in ("auto", "bf16", "fp16"):
        assert dry_run(cli, store, *settings, f"train.precision={precision}") == []


def test_float32_kernels_keep_the_types_and_the_type_errors_of_mixed_precision():
    torch.manual_seed(0)
    layers, x = nn.Sequential(nn.Conv3d(1, 2, 3), nn.Linear(4, 2)), torch.rand(1, 1, 6, 6, 6)
    with torch.autocast("cpu", torch.bfloat16):
        expected = layers(x)
        with Float32Kernels():
            torch.testing.assert_close(layers(x), expected, rtol=0, atol=0.01)
    with Float32Kernels(), pytest.raises(RuntimeError, match="type"):
        layers(x.bfloat16())


@pytest.mark.parametrize("compiler", ["torch.jit.script({})", "torch.compile({}, backend='eager')"])
def test_a_compiled_layer_is_refused_only_under_zero3(compiler):
    write_plugin(network("self.conv(x)", f"self.conv = {compiler.format('self.conv')}", "class"))
    assert check_plugins(custom_config("train.engine=zero2")) == []
    with pytest.raises(UserError, match=f"{marked_line()}.*train.engine=zero2"):
        check_plugins(custom_config("train.engine=zero3"))


def test_python_makes_the_same_checks(store):
    write_plugin(FAULTS["mixing"][1])
    config = load_config(SLAB, ["plugins=[mine.py]", "method.losses.mine=1"])
    with pytest.raises(UserError, match=marked_line()):
        train_model(store, "run", config)
    assert not Path("run").exists()


def test_a_layer_from_a_file_that_is_not_copied_gets_a_warning(cli, store, monkeypatch):
    layers = write_plugin("class Layer(nn.Conv3d): ...", "elsewhere/hidden_layers.py").absolute()
    monkeypatch.syspath_prepend(layers.parent)
    write_plugin("""
        from importlib import import_module
        srdbm.register_network("net")(lambda i, o: import_module("hidden_layers").Layer(i, o, 1))
    """)
    (warning,) = dry_run(cli, store, *NETWORK, "plugins=[mine.py]")
    del sys.modules["hidden_layers"]
    assert lines_naming(warning, str(layers), "not copied")


def test_code_that_only_this_program_has_is_not_queued(cli, store, monkeypatch):
    monkeypatch.setattr(IN_PROGRAM, "networks", {})
    register_network("net")(lambda i, o: nn.Conv3d(i, o, 1))
    output = cli("train", store, "--out", "run", *NETWORK, "--on", "slurm", code=2)
    assert lines_naming(output, "network net", "plugins=[") and not Path("run").exists()
    assert lines_naming(cli("train", store, "--out", "run", *NETWORK), "Warning", "network net")


@pytest.mark.parametrize("preset", [MICRO, SLAB, ANY])
def test_the_trial_has_the_tensors_of_real_training(store, preset):
    config, opened = load_config(preset), Store.open(store)
    trained = build_method(config)
    real = Batch.of([build_dataset(trained, opened, ShardReader(opened), config)(0)]).to("cpu")
    trial = Batch.of([synthetic_example(trained, config, 0)])
    assert {k: (v.dtype, v.ndim) for k, v in trial.items()} == {
        k: (v.dtype, v.ndim) for k, v in real.items()
    }
    if preset != ANY:  # whose patches vary
        assert {k: v.shape for k, v in trial.items()} == {k: v.shape for k, v in real.items()}
