"""Custom layers, against PyTorch's, NumPy's or a direct implementation."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional as F

from srdbm_dist.models.baselines.networks.gan_generators import _ReflectingConv
from srdbm_dist.models.baselines.networks.spsr_net import gradient_map
from srdbm_dist.models.baselines.networks.swin import WindowAttention
from srdbm_dist.models.networks.group_norm import GroupNorm
from srdbm_dist.models.networks.layers import pad_to_multiple


@given(st.sampled_from([1, 3, 6]), st.integers(2, 7), st.integers(2, 7), st.booleans())
def test_group_norm_equals_torchs_with_its_gradients(groups, height, width, is_modulated):
    torch.manual_seed(0)
    norm = GroupNorm(groups, 6)
    x, modulation = torch.randn(2, 6, height, width) + 1, torch.randn(2, 12)
    leaves = [x.requires_grad_(), *(torch.nn.init.normal_(p) for p in norm.parameters())]
    ours = norm(x, modulation if is_modulated else None)
    theirs = F.group_norm(x, groups, norm.weight, norm.bias)
    if is_modulated:
        theirs = theirs * (1 + modulation[:, :6, None, None]) + modulation[:, 6:, None, None]
    direction = torch.randn_like(theirs)
    results = ([y, *torch.autograd.grad(y, leaves, direction)] for y in (ours, theirs))
    torch.testing.assert_close(*results, atol=2e-4, rtol=1e-3)


@pytest.mark.parametrize("shift", [0, 4])
def test_window_attention_equals_attention_written_out_pixel_by_pixel(shift):
    torch.manual_seed(0)
    layer, x = WindowAttention(6, heads=2, shift=shift), torch.randn(2, 16, 24, 6)
    torch.nn.init.normal_(layer.position_bias)
    query, key, value = layer.qkv(x).flatten(1, 2).unflatten(-1, (3, 2, 3)).unbind(2)
    places = torch.tensor(list(itertools.product(range(16), range(24))))
    # Shifting moves the windows' borders, and leaves smaller windows at the image's edge.
    window = (places + shift) // 8
    together = (window[:, None] == window).all(-1)
    offset = (places[:, None] - places + 7).clamp(0, 14)
    logits = torch.einsum("bphd,bqhd->bpqh", query, key) / 3**0.5
    logits = logits + layer.position_bias[15 * offset[..., 0] + offset[..., 1]]
    weights = logits.masked_fill(~together[..., None], -torch.inf).softmax(2)
    expected = layer.out(torch.einsum("bpqh,bqhd->bphd", weights, value).reshape(x.shape))
    torch.testing.assert_close(layer(x), expected)


@given(st.integers(1, 9), st.integers(1, 9), st.sampled_from([1, 4, 32]))
def test_mirroring_equals_numpys(height, width, multiple):
    x = torch.randn(1, 2, height, width)
    padding = [(0, 0), (0, 0), (0, -height % multiple), (0, -width % multiple)]
    np.testing.assert_array_equal(pad_to_multiple(x, multiple), np.pad(x, padding, "reflect"))


def test_reflecting_convolution_equals_torchs():
    layer, x = _ReflectingConv(2, 3, 7), torch.randn(2, 2, 9, 5)
    expected = F.conv2d(F.pad(x, (3, 3, 3, 3), "reflect"), layer.weight, layer.bias)
    torch.testing.assert_close(layer(x), expected)


def test_the_gradient_map_of_a_ramp():
    ramp = 1.5 * torch.arange(5.0)[:, None] + 2 * torch.arange(5.0)
    torch.testing.assert_close(
        gradient_map(ramp[None, None])[0, 0, 1:-1, 1:-1], torch.full((3, 3), 5.0)
    )
