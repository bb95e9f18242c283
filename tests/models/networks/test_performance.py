"""Each optimisation for speed or memory gives the same result as the plain code."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch._dynamo.utils import counters

from benchmarks.plain_unet import plain_unet
from srdbm_dist import load_config, train_model
from srdbm_dist.errors import Interrupted, UserError
from srdbm_dist.imaging.intensity import Window
from srdbm_dist.models.factory import build_method
from srdbm_dist.models.networks.avx2_conv import Avx2Conv
from srdbm_dist.models.networks.unet import UNet
from srdbm_dist.models.runtime.performance import (
    checkpoint_blocks,
    compile_blocks,
    convert_to_channels_last,
    optimise_for_inference,
)
from srdbm_dist.models.runtime.precision import MixedPrecision
from srdbm_dist.training.datasets.slices import _clipped
from tests.parts import BY_FOUR, batch_of
from tests.support import MICRO, assert_identical, assert_same_to_rounding, read_json


def unet():
    torch.manual_seed(0)
    network = UNet(2, load_config("tiny").network)
    torch.nn.init.normal_(network.head.weight, std=0.1)
    return network


def results(network, inputs):
    output = network(*inputs)
    gradients = torch.autograd.grad(output.square().sum(), list(network.parameters()))
    return output.detach(), torch.cat([gradient.reshape(-1) for gradient in gradients])


def distance(ours, exact):
    return ((ours - exact).norm() / exact.norm()).item()


@pytest.mark.slow
@pytest.mark.integration
@given(st.integers(5, 20), st.integers(5, 20), st.booleans())
def test_the_unet_equals_the_textbook_one_with_its_gradients(height, width, recomputes):
    network = unet()
    inputs = torch.randn(2, 2, height, width), torch.tensor([3, 97])
    expected = results(plain_unet(network), inputs)
    convert_to_channels_last(network)
    if recomputes:
        checkpoint_blocks(network)
    assert max(map(distance, results(network, inputs), expected)) < 1e-4
    assert distance(optimise_for_inference(network, torch.float32)(*inputs), expected[0]) < 1e-4


@pytest.mark.parametrize(("bias", "is_first_layer"), [(True, True), (False, False)])
def test_the_convolution_for_avx2_has_torchs_gradients(monkeypatch, bias, is_first_layer):
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: "AVX2")
    layer, x = Avx2Conv(3, 5, bias=bias), torch.randn(2, 3, 33, 34)
    convert_to_channels_last(layer)
    x = x.contiguous(memory_format=torch.channels_last).requires_grad_(not is_first_layer)
    inputs = [tensor for tensor in (x, *layer.parameters()) if tensor.requires_grad]
    ours, stock = layer(x), torch.nn.Conv2d.forward(layer, x)
    assert type(ours.grad_fn) is not type(stock.grad_fn)
    gradients = (torch.autograd.grad(y.square().mean(), inputs) for y in (ours, stock))
    torch.testing.assert_close(*gradients)


def test_in_bfloat16_it_errs_no_more_than_the_textbook_one():
    network, inputs = unet(), (torch.randn(2, 2, 32, 32), torch.tensor([3, 97]))
    exact = results(plain_unet(network), inputs)
    ours, stock = (
        list(map(distance, results(MixedPrecision(each, torch.bfloat16), inputs), exact))
        for each in (network, plain_unet(network))
    )
    assert ours[0] < 1.3 * stock[0] and ours[1] < 1.3 * stock[1]


@pytest.mark.parametrize("name", ["srdbm", "pix2pix", "spsr", "swinir", "mambair", "res_srdiff"])
def test_freezing_changes_no_prediction_in_bfloat16(name):
    config = load_config(f"{name}-small")
    method = build_method(config)
    network = method.build_generator(BY_FOUR)
    for weights in network.parameters():
        weights.data += 0.02 * torch.randn_like(weights)
    batch = batch_of(lr=torch.randn(1, 7, 5, 6), number=torch.tensor([0]))
    with torch.no_grad():
        frozen, live = (
            method.restore(MixedPrecision(each, torch.bfloat16), batch, 1).image
            for each in (optimise_for_inference(copy.deepcopy(network), torch.bfloat16), network)
        )
    assert distance(frozen, live) < 0.01


@pytest.mark.parametrize("name", ["before_attention", "down.0.attention"])
@pytest.mark.slow
def test_a_compiled_block_equals_the_textbook_one(name):
    network = unet()
    plain, block = (each.get_submodule(name) for each in (plain_unet(network), network))
    inputs = [torch.randn(2, 16, 6, 5)]
    if name == "before_attention":
        inputs = [torch.randn(2, 32, 6, 5), torch.randn(2, 64)]
    compile_blocks(block)
    graphs = counters["stats"]["unique_graphs"]
    assert max(map(distance, results(block, inputs), results(plain, inputs))) < 1e-4
    assert counters["stats"]["unique_graphs"] == graphs + 1


def saved_bytes(forward):
    """What `forward` keeps for its backward pass, other than parameters."""
    storages = {}  # held, so that no address comes round again

    def note(tensor):
        if not isinstance(tensor if tensor._base is None else tensor._base, torch.nn.Parameter):
            storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        forward()
    return sum(storage.nbytes() for storage in storages.values())


def test_recomputing_keeps_far_less():
    network, inputs = unet(), (torch.randn(2, 2, 64, 64), torch.tensor([3, 97]))
    usual = saved_bytes(lambda: network(*inputs))
    checkpoint_blocks(network)
    assert inputs[0].nbytes < saved_bytes(lambda: network(*inputs)) < usual / 3


@pytest.mark.integration
@pytest.mark.parametrize("engine", ["ddp", pytest.param("zero3", marks=pytest.mark.slow)])
def test_training_with_activation_checkpointing_is_the_same(store, trained, engine):
    settings = ["train.activation_checkpointing=true", f"train.engine={engine}"]
    assert_same_to_rounding(train_model(store, "run", load_config(MICRO, settings)), trained)
    assert torch.nn.functional.linear is torch._C._nn.linear


@pytest.mark.slow
@pytest.mark.integration
def test_the_micro_batch_follows_the_memory_and_survives_a_resume(store, caplog):
    def train(out, gigabytes, *more, **options):
        settings = ["train.micro_batch=auto", f"train.memory_gb={gigabytes}", *more]
        run = train_model(store, out, load_config(MICRO, settings), **options)
        return run, read_json(run / "run.json")["tags"]["micro_batch"]

    sizes = [
        train(f"run{gigabytes}", gigabytes, "train.steps=1")[1]
        for gigabytes in (1e-6, 0.0017, "null")
    ]
    assert sizes == [1, 2, 6] and "activation_checkpointing=true" in caplog.text
    with pytest.raises(Interrupted):
        train("resumed", 0.0017, "train.steps=3", should_stop=lambda: True)
    fixed = load_config(MICRO, ["train.micro_batch=2", "train.steps=3"])
    assert_identical(
        train("resumed", "null", "train.steps=3")[0], train_model(store, "fixed", fixed)
    )
    with pytest.raises(UserError, match=r"train\.micro_batch='many'.*integer.*'auto'"):
        load_config(MICRO, ["train.micro_batch=many"])


@given(st.integers(1, 30_000), st.sampled_from([0, 0.5, 0.985, 0.995]), st.integers(1, 101))
def test_the_window_equals_numpys_percentiles(count, empty, period):
    rng = np.random.default_rng(count)
    values = rng.gamma(2, 100, count).astype(np.float32) * (rng.random(count) >= empty)
    values[::period] -= 50 * (period > 99)  # a pattern that the sample could fall in step with
    low, high = np.percentile(values.astype(float), [1, 99])
    if high > low:
        assert Window.of(values) == pytest.approx((low, high), rel=1e-5)
    else:
        assert Window.of(values).low == values.min()


def test_clipping_by_bits_equals_numpys_for_every_finite_float16():
    every = np.arange(2**16, dtype=np.uint16).view(np.float16)
    finite = every[np.isfinite(every)]
    np.testing.assert_array_equal(_clipped(finite), finite.clip(-1, 1))
