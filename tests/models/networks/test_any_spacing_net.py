"""The any-spacing network's gates, receptive field and shortcuts for prediction."""

import pytest
import torch

from srdbm_dist.models.networks import any_spacing_net
from tests.parts import BY_FOUR, method_of
from tests.support import ANY

CONDITIONING = torch.zeros(1, 4, dtype=torch.float64)


def build(*settings):
    """Return a method and its seeded float64 network, with no layer left at zero."""
    method = method_of(ANY, "network.fine_width=6", *settings)
    torch.manual_seed(0)
    network = method.build_generator(BY_FOUR).double()
    for weights in network.parameters():
        weights.data += 0.05 * torch.randn_like(weights)
    return method, network


@pytest.mark.parametrize(("version", "layer"), [(1, "conv1"), (2, "expand")])
def test_a_common_shift_shuts_only_the_gates_that_are_not_normalised(version, layer):
    block = build(f"network.version={version}")[1].coarse[0]
    x, embedding = torch.randn(1, 6, 5, 5, 5).double(), torch.randn(1, 64).double()
    before = block(x, embedding) - x
    getattr(block, layer).bias.data.chunk(2)[1].sub_(50)
    after = block(x, embedding) - x
    if version == 1:
        assert after.std((2, 3, 4)).max() < 1e-6 < before.std((2, 3, 4)).min()
    else:
        torch.testing.assert_close(after, before)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(("blocks", "fine_blocks"), [(1, 0), (1, 2), (3, 1)])
def test_the_halo_of_a_tile_holds_the_receptive_field(version, blocks, fine_blocks):
    method, network = build(
        f"network.version={version}",
        f"network.blocks={blocks}",
        f"network.fine_blocks={fine_blocks}",
    )
    lr = torch.randn(1, 1, 108, 8, 5, dtype=torch.float64, requires_grad=True)
    reaches = []
    for row in range(48, 52):
        (gradient,) = torch.autograd.grad(network(lr, CONDITIONING)[0, 0, row].sum(), lr)
        rows = gradient[0, 0].abs().sum((1, 2)).nonzero() - 2  # without the margin
        reaches.append((rows - row).abs().max().item() - 2)
    halo = method.description.slabs.halo(method.network, (1, 1, 4), 1)
    assert halo - 4 <= max(reaches) <= halo


def test_predicting_in_strips_gives_what_training_computes(monkeypatch):
    monkeypatch.setattr(any_spacing_net, "_STRIP_VALUES", 500)
    network, lr = build()[1], torch.randn(1, 1, 27, 13, 7, dtype=torch.float64)
    given = lr.clone()
    with torch.no_grad():
        predicted = network(given, CONDITIONING)
    torch.testing.assert_close(predicted, network(lr, CONDITIONING))
    assert torch.equal(given, lr)


def test_a_sample_gives_the_same_result_alone_as_in_a_batch():
    network, lr = build()[1], torch.randn(2, 1, 12, 12, 7, dtype=torch.float64)
    conditioning = torch.randn(2, 4, dtype=torch.float64)
    torch.testing.assert_close(network(lr[1:], conditioning[1:]), network(lr, conditioning)[1:])
