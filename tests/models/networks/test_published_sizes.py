"""Parameter counts equal those of the authors' networks, with one channel and at scale 1."""

import pytest
import torch

from tests.parts import BY_FOUR, method_of

SMALLER = ("network.width=60", "network.depths=6,6,6,6")


def parameters(network):
    return sum(weights.numel() for weights in network.parameters())


@pytest.mark.parametrize(
    ("preset", "settings", "count"),
    [
        ("pix2pix", (), 54_407_809),
        ("pix2pix", ("network.multipliers=1,2,4,8,8,8,8",), 41_822_849),
        ("cyclegan", (), 11_365_633),
        ("spsr", (), 24_644_930),
        ("i2sb", (), 552_797_953),
        ("i2sb", ("network.width=64",), 34_611_649),
        ("swinir", (), 11_497_681),
        ("swinir", SMALLER, 903_121),
        ("mambair", (), 15_771_025),
        ("mambair", ("network.expansion=2",), 20_167_057),
        ("mambair", (*SMALLER, "network.state_size=10"), 1_308_145),
        ("emamba", (), 896_960),
        ("res_srdiff", (), 55_770_147),
        ("res_srdiff-prostate", (), 348_546_891),
        ("paper-brain", ("method.name=res_srdiff",), 55_770_147),
        ("paper-prostate", ("method.name=res_srdiff",), 348_546_891),
        ("paper-prostate", ("method.name=swinir",), 11_497_681),
    ],
)
def test_generators(preset, settings, count):
    with torch.device("meta"):
        assert parameters(method_of(preset, *settings).build_generator(BY_FOUR)) == count


@pytest.mark.parametrize(
    ("preset", "generators", "discriminators"),
    [
        ("pix2pix", 54_407_809, 2_764_609),
        ("cyclegan", 2 * 11_365_633, 2 * 2_762_689),
        ("spsr", 24_644_930, 2 * 14_501_129),
    ],
)
def test_all_that_an_adversarial_method_trains(preset, generators, discriminators):
    with torch.device("meta"):
        counts = {k: parameters(v) for k, v in method_of(preset).build_networks(BY_FOUR).items()}
    assert counts == {"generator": generators, "discriminator": discriminators}


def test_spsrs_deep_trunk_starts_at_the_scale_of_an_image():
    torch.manual_seed(0)
    with torch.no_grad():
        output = method_of("spsr").build_generator(BY_FOUR)(torch.rand(1, 1, 12, 12))
    assert 0.02 < output.std() < 3
