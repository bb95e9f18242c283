"""The 3D models that work on slabs: their layers, endpoints, time sampling and optimiser."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional as F

from srdbm_dist.models.methods import endpoints
from srdbm_dist.models.networks.layers import channels_to_space, space_to_channels
from srdbm_dist.training.engine.muon import muon_directions
from tests.parts import batch_of, untrained_slab_model

FACTORS = st.tuples(*[st.integers(1, 6)] * 3)


def random(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


@given(FACTORS)
def test_each_channel_lands_in_its_own_voxels_block_and_comes_back(factor):
    coarse = random(2, 1, 3, 2, 4)
    fine = channels_to_space(coarse.expand(-1, int(np.prod(factor)), -1, -1, -1), factor)
    torch.testing.assert_close(
        fine, F.interpolate(coarse, scale_factor=factor, mode="nearest-exact")
    )
    volume = random(2, 2, *(3 * side for side in factor))
    torch.testing.assert_close(channels_to_space(space_to_channels(volume, factor), factor), volume)


def test_the_endpoint_is_keys_cubic_along_every_axis():
    slab = random(1, 1, 7, 8, 9)
    in_plane = F.interpolate(slab[0].movedim(3, 1), scale_factor=(4, 3), mode="bicubic")
    expected = F.interpolate(in_plane.movedim(1, 3), scale_factor=(1, 2), mode="bicubic")
    torch.testing.assert_close(
        endpoints.upsample_tricubic(slab, (4, 3, 2))[0],
        expected[:, 8:-8, 6:-6, 4:-4],
        atol=1e-5,
        rtol=0,
    )


@given(FACTORS)
def test_a_tile_agrees_with_the_whole_volume_away_from_its_cut(factor):
    method, network = untrained_slab_model(factor)
    lr = random(1, 1, 20, 6, 7)
    whole, tile = (
        method.restore(network, batch_of(factor, lr=part), 1).image for part in (lr, lr[:, :, :13])
    )
    assert whole.shape[2:] == tuple(
        side * times for side, times in zip((16, 2, 3), factor, strict=True)
    )
    inner = 4 * factor[0]  # five convolutions reach no further than five LR voxels
    torch.testing.assert_close(tile[:, :, :inner], whole[:, :, :inner], atol=1e-5, rtol=0)


def test_flat_background_stays_exactly_flat():
    method, network = untrained_slab_model((4, 4, 4))
    lr = torch.full((1, 1, 14, 8, 8), -1.0)
    lr[:, :, 8:] = random(6, 8, 8)
    image = method.restore(network, batch_of(lr=lr), 2).image
    assert (image[:, :, :20] == -1).all() and (image[:, :, 20:24] != -1).all()


@pytest.mark.parametrize(("share", "expected"), [(0, 0.01), (0.5, 0.505), (0.9, 0.901)])
def test_the_share_of_draws_at_the_far_end(share, expected):
    method, _ = untrained_slab_model((4, 4, 4), f"method.terminal_share={share}")
    rng = np.random.default_rng(0)
    assert np.mean(
        [method.draw(rng, (1, 1, 1, 1))["t"] == 100 for _ in range(3000)]
    ) == pytest.approx(expected, abs=0.025)


def test_training_on_own_states_never_shows_the_network_the_truth():
    method, network = untrained_slab_model((2, 2, 2), "method.own_states=true")
    seen = []

    def spy(lr, offset, psi):
        seen.append(offset)
        return network(lr, offset, psi)

    for hr in (random(1, 1, 4, 4, 4), random(1, 1, 4, 4, 4) + 5):
        draws = {"t": torch.tensor([50]), "psi": torch.full((1,) * 5, 0.5), "noise": hr}
        batch = {"hr": hr, "lr": random(1, 1, 6, 6, 6), "is_known": hr < 99} | draws
        method.losses("generator", {"generator": spy}, batch_of((2, 2, 2), **batch))
    assert seen[1].any() and torch.equal(seen[1], seen[3])


@pytest.mark.parametrize("shape", [(8, 4, 3, 3, 3), (40, 6)])
def test_muon_points_along_the_polar_factor_with_adams_step_size(shape):
    momentum = random(*shape)
    left, _, right = torch.linalg.svd(momentum.flatten(1), full_matrices=False)
    direction = muon_directions([100 * random(*shape).flip(0), random(3, 5), momentum])[2]
    assert F.cosine_similarity(direction.flatten(), (left @ right).flatten(), dim=0) > 0.97
    assert direction.square().mean().sqrt() == pytest.approx(0.2, rel=0.25)
    assert not muon_directions([torch.zeros(shape), momentum])[0].any()
