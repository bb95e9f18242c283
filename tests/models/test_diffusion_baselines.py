"""The I2SB and Res-SRDiff samplers, against check values from their authors' code."""

import numpy as np
import pytest
import torch

from srdbm_dist.models.baselines.i2sb import i2sb_coefficients
from srdbm_dist.models.baselines.res_srdiff import residual_shifts
from srdbm_dist.models.methods.bridge import sampling_grid
from tests.parts import batch_of, method_of


def test_the_i2sb_schedule():
    expected = [
        (0.010000, 0.999291, 0.009996),
        (0.173146, 0.787631, 0.153665),
        (0.265544, 0.500660, 0.187892),
        (0.375536, 0.000709, 0.009996),
    ]
    ours = np.stack(i2sb_coefficients(1000), axis=1)[[0, 250, 499, 999]]
    np.testing.assert_allclose(ours, expected, atol=5e-7)
    assert sampling_grid(999, 10)[::-1] == [0, 100, 200, 300, 400, 500, 599, 699, 799, 899, 999]


def test_the_res_srdiff_schedule():
    np.testing.assert_allclose(
        np.sqrt(residual_shifts(4)), [0, 0.1, 0.520096, 0.761382, 0.99], atol=5e-7
    )


def states_under(oracle, method, steps, numbers=(0,)):
    """What the sampler shows a network, from an LR image of 0.5 on 400² pixels."""
    seen = []

    def network(state, time):
        seen.append((state[:, 0], time[0].item()))
        return oracle(state[:, :1], time[0].item())

    batch = batch_of(lr=torch.full((len(numbers), 7, 100, 100), 0.5), number=torch.tensor(numbers))
    return method.restore(network, batch, steps).image, seen


def test_res_srdiff_steps_carry_and_add_what_the_authors_do():
    result, seen = states_under(lambda x, _: torch.zeros_like(x), method_of("res_srdiff"), 4)
    assert [time for _, time in seen] == [3, 2, 1, 0] and not result.any()
    assert (seen[0][0].mean(), seen[0][0].std()) == pytest.approx((0.5, 1.98), abs=0.02)
    table = [(0.591473, 0.973292), (0.466619, 0.759683), (0.036969, 0.196268)]
    for (before, _), (after, _), (rho, spread) in zip(seen, seen[1:], table, strict=False):
        noise = after - rho * before
        assert noise.std() == pytest.approx(spread, rel=0.006)
        assert abs(np.corrcoef(noise.ravel(), before.ravel())[0, 1]) < 0.01


def test_with_a_perfect_network_i2sb_passes_through_its_training_states():
    method = method_of("i2sb")

    def oracle(state, time):  # for an HR image of 0
        return state / method.sigma[round((time / 1000 - 1e-4) / 0.9999 * 999)]

    result, seen = states_under(oracle, method, 999 // 83)
    state, time = seen[9]  # n = 250
    assert time == pytest.approx(1000 * (1e-4 + 0.9999 * 250 / 999))
    assert (state.mean(), state.std()) == pytest.approx((0.5 * (1 - 0.787631), 0.153665), abs=2e-3)
    assert result.abs().max() < 0.01


@pytest.mark.parametrize("name", ["i2sb", "res_srdiff"])
def test_a_slices_noise_is_its_own(name):
    together, alone = (
        states_under(lambda x, _: x / 2, method_of(name), 3, numbers)[0]
        for numbers in ([4, 9], [9])
    )
    assert torch.equal(together[1], alone[0]) and not torch.equal(together[0], alone[0])
