"""SR-DBM's schedule, sampler, loss and U-Net, against the paper."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional as F
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.plain_unet import plain_unet
from srdbm_dist import load_config
from srdbm_dist.models.methods.bridge import bridge_coefficients, cumulative_drift, sampling_grid
from srdbm_dist.models.networks.unet import UNet
from srdbm_dist.models.networks.unet_layers import LinearAttention, StandardisedConv
from tests.parts import batch_of, method_of
from tests.support import MICRO

PSI, OMEGA = bridge_coefficients(100, 1e-4)


def paper_method():
    return method_of("srdbm")


def pair():
    generator = torch.Generator().manual_seed(0)
    batch = batch_of(lr=torch.rand(2, 7, 3, 5, generator=generator))
    hr = torch.rand(2, 1, 12, 20, generator=generator)
    return batch, hr, F.interpolate(batch["lr"][:, 3:4], scale_factor=4, mode="nearest")


def test_the_schedule_has_its_check_values():
    times = [1, 10, 50, 90, 92, 99]
    psi = [0.99936892, 0.97214124, 0.49722929, 0.02794270, 0.01877253, 0.00088881]
    omega = [0.00035521, 0.00234396, 0.00867619, 0.00999518, 0.00999620, 0.00929727]
    np.testing.assert_allclose(PSI[times], psi, atol=5e-9, rtol=0)
    np.testing.assert_allclose(OMEGA[times], omega, atol=5e-9, rtol=0)
    assert cumulative_drift(100)[-1] == pytest.approx(7.878897, abs=5e-7)
    assert OMEGA.argmax() == 92
    assert (PSI[0], PSI[100], OMEGA[0], OMEGA[100]) == (1, 0, 0, 0)
    assert sampling_grid(100, 10) == [100, 90, 80, 70, 60, 50, 40, 30, 20, 10, 0]


@given(st.integers(1, 100))
def test_an_oracle_keeps_the_sampler_on_the_bridges_mean(steps):
    batch, hr, lr = pair()
    visited = []

    def oracle(inputs, t):
        visited.append(int(t[0]))
        torch.testing.assert_close(
            inputs[:, :1], lr + PSI[visited[-1]] * (hr - lr), atol=1e-5, rtol=0
        )
        torch.testing.assert_close(inputs[:, 1:], lr)
        return hr - lr

    torch.testing.assert_close(paper_method().restore(oracle, batch, steps).image, hr)
    assert len(set(visited)) == len(visited) == steps


def test_the_sampler_carries_its_earlier_error_as_the_paper_says():
    batch, _, lr = pair()
    states = {}

    def changing(inputs, t):
        states[int(t[0])] = inputs[:, :1]
        return torch.full_like(lr, 1.0 if t[0] == 100 else 0.0)

    paper_method().restore(changing, batch, 10)
    torch.testing.assert_close(states[90], lr + 0.02794270)
    torch.testing.assert_close(states[50], lr + 0.02794270 * 0.00867619 / 0.00999518)


def test_draws_follow_the_forward_marginal():
    rng, method = np.random.default_rng(0), paper_method()
    draws = [method.draw(rng, (1, 48, 48)) for _ in range(1500)]
    assert {int(draw["t"]) for draw in draws} == set(range(1, 101))
    for draw in draws[:100]:
        assert draw["noise"].std() == pytest.approx(OMEGA[draw["t"]], rel=0.08)
        assert draw["psi"].item() == pytest.approx(PSI[draw["t"]])


def test_the_loss_is_four_l1_and_one_lpips():
    batch, hr, lr = pair()
    noise = torch.full_like(hr, 0.01)
    batch |= {"hr": hr, "t": torch.tensor([50, 50]), "psi": torch.tensor(0.25), "noise": noise}

    def network(inputs, t):
        torch.testing.assert_close(inputs[:, :1], 0.25 * hr + 0.75 * lr + 0.01)
        return hr - lr + 0.1

    networks = {"generator": network, "lpips": lambda a, b: torch.tensor([0.2, 0.4])}
    assert paper_method().losses("generator", networks, batch)["loss"] == pytest.approx(0.7)


def test_the_papers_unet_has_its_size_and_cost():
    with torch.device("meta"):
        network = plain_unet(UNet(2, load_config("paper-brain").network))
        with FlopCounterMode(display=False) as counter:
            network(torch.zeros(1, 2, 256, 256), torch.zeros(1))
    assert round(sum(p.numel() for p in network.parameters()) / 1e6) == 36
    assert round(counter.get_total_flops() / 1e9) == 237


@given(st.integers(1, 45), st.integers(1, 45))
def test_any_slice_size_works(height, width):
    network = UNet(2, load_config(MICRO).network)
    assert network(torch.rand(1, 2, height, width), torch.ones(1)).shape == (1, 1, height, width)


def test_standardised_filters_ignore_scale_and_offset():
    conv, x = StandardisedConv(3, 4), torch.rand(1, 3, 8, 8)
    before = conv(x)
    conv.weight.data = 5 * conv.weight.data + 1
    torch.testing.assert_close(conv(x), before, atol=1e-2, rtol=1e-2)


def test_linear_attention_equals_its_quadratic_form():
    layer, x = LinearAttention(8, 2, 4), torch.randn(2, 8, 5, 6)
    pixels = x.flatten(2).mT
    query, key, value = (
        (layer.norm(pixels) @ layer.qkv.T).view(2, 30, 3, 2, 4).permute(2, 0, 3, 1, 4)
    )
    affinity = query.softmax(-1) @ key.softmax(-2).mT
    mixed = (affinity @ value / 2).transpose(1, 2).flatten(2)
    expected = pixels + layer.last_norm(mixed @ layer.out.T + layer.out_bias)
    torch.testing.assert_close(layer(x).flatten(2).mT, expected)
