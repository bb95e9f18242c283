"""Winograd convolutions equal plain ones, with half of the operations."""

import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F
from torch.utils.flop_counter import FlopCounterMode

from srdbm_dist.models.networks.winograd import TrainableWinogradConv
from srdbm_dist.models.runtime.performance import optimise_for_inference


def operations(layer, x):
    with FlopCounterMode(display=False) as counter:
        layer(x)
    return counter.get_total_flops()


@given(st.tuples(st.integers(1, 10), st.integers(1, 4), st.integers(1, 4)), st.booleans())
def test_a_frozen_convolution_gives_what_the_plain_one_does(sides, has_bias):
    layer, x = nn.Conv3d(32, 33, 3, padding=1, bias=has_bias), torch.randn(2, 32, *sides)
    expected = F.conv3d(x, layer.weight, layer.bias, padding=1)
    torch.testing.assert_close(
        optimise_for_inference(layer, torch.float32)(x), expected, atol=2e-5, rtol=0
    )


def test_it_halves_the_work_in_float32_and_leaves_other_layers_alone():
    def share(dtype, **options):
        layer, x = nn.Conv3d(64, 64, 3, **options), torch.ones(1, 64, 8, 4, 4)
        return operations(layer, x) / operations(optimise_for_inference(layer, dtype), x.to(dtype))

    assert 1.9 < share(torch.float32, padding=1) <= 2
    assert share(torch.bfloat16, padding=1) == 1
    assert share(torch.float32, padding=1, stride=2) == share(torch.float32) == 1


@given(st.tuples(st.integers(7, 14), st.integers(1, 4), st.integers(1, 4)))
def test_a_convolution_in_training_has_the_result_and_gradients_of_the_plain_one(sides):
    layer, x = TrainableWinogradConv(32, 33), torch.randn(2, 32, *sides, requires_grad=True)
    ours, plain = layer(x), F.conv3d(x, layer.weight, layer.bias, padding=1)
    assert ("Convolution" in ours.grad_fn.name()) == (sides[0] < 8)
    torch.testing.assert_close(ours, plain, atol=2e-5, rtol=0)
    upstream = torch.randn_like(plain)
    gradients = (torch.autograd.grad(y, [x, *layer.parameters()], upstream) for y in (ours, plain))
    torch.testing.assert_close(*gradients, atol=5e-4, rtol=0)


def test_the_counted_operations_of_training_are_those_of_the_plain_convolution():
    count = operations(TrainableWinogradConv(32, 32), torch.ones(1, 32, 8, 4, 4))
    assert count == 2 * 27 * 32 * 32 * (8 * 4 * 4)
