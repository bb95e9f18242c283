"""Each method's losses, on stand-in networks, against values worked out from its publication."""

import math

import numpy as np
import pytest
import torch

from tests.parts import batch_of, method_of, untrained_slab_model

HR, LR = 0.5, -0.25  # every pixel of the truth, and of the input
LPIPS = {"lpips": lambda guess, truth: (guess - truth).square().flatten(1).mean(1)}


def slices(**draws):
    return batch_of(hr=torch.full((2, 1, 8, 8), HR), lr=torch.full((2, 7, 2, 2), LR), **draws)


def each(value):
    return torch.full((2, 1, 1, 1), value)


def channels(*values):
    return torch.tensor(values).view(1, -1, 1, 1).expand(2, -1, 8, 8)


def assert_terms(terms, **expected):
    assert {name: value.item() for name, value in terms.items()} == pytest.approx(
        expected, rel=1e-4
    )


def cross_entropy(logit, is_real):
    chance = 1 / (1 + math.exp(-logit))
    return -math.log(chance if is_real else 1 - chance)


def test_pix2pix():
    networks = {
        "generator": lambda lr: lr + 0.35,  # 0.1
        "discriminator": lambda pair: pair[:, :1] + 4 * pair[:, 1:],  # 1.75 if real, else 0.15
    }
    method = method_of("pix2pix")
    judged = (cross_entropy(1.75, True) + cross_entropy(0.15, False)) / 2
    assert_terms(method.losses("discriminator", networks, slices()), loss=judged)
    fooled = cross_entropy(0.15, True)
    assert_terms(
        method.losses("generator", networks, slices()),
        loss=fooled + 100 * 0.4,
        l1=0.4,
        adversarial=fooled,
    )


def test_cyclegan():
    def generators(real):  # the faked, the cycled and the passed-through pair
        torch.testing.assert_close(real, channels(HR, LR))
        return channels(0.1, 0.3, HR + 0.02, LR - 0.06, HR - 0.01, LR + 0.03)

    networks = {"generator": generators, "discriminator": lambda pair: 3 * pair}
    method, batch = method_of("cyclegan"), slices(number=torch.arange(2), slot=torch.zeros(2))
    fooled = (0.3 - 1) ** 2 + (0.9 - 1) ** 2
    assert_terms(
        method.losses("generator", networks, batch),
        loss=fooled + 10 * (0.02 + 0.06) + 5 * (0.01 + 0.03),
        adversarial=fooled / 2,
        cycle=0.04,
        identity=0.02,
    )
    judged = ((1.5 - 1) ** 2 + 0.3**2) / 2 + ((-0.75 - 1) ** 2 + 0.9**2) / 2
    assert_terms(method.losses("discriminator", networks, batch), loss=judged)


def test_cyclegans_generators_go_each_way_and_back():
    cycle = method_of("cyclegan-small").build_networks(None)["generator"]
    cycle.to_hr.forward, cycle.to_lr.forward = (lambda x: x + 1), (lambda x: 3 * x)
    expected = channels(LR + 1, 3 * HR, 3 * HR + 1, 3 * (LR + 1), HR + 1, 3 * LR)
    torch.testing.assert_close(cycle(channels(HR, LR)), expected)


def test_spsr():
    def gradients(level):  # of a constant image with zeros around it
        image = np.pad(np.full((8, 8), level), 1)
        return np.sqrt(sum((2 * along[1:-1, 1:-1]) ** 2 for along in np.gradient(image)) + 1e-6)

    networks = {
        "generator": lambda lr: torch.cat([lr + 0.125, 0 * lr + 0.2], 1),  # 0.5 on [0, 1]
        "discriminator": lambda pair: pair.mean((2, 3)) * torch.tensor([4, 10]),
        "vgg": lambda guess, truth: 3 * (guess - truth).abs().mean((1, 2, 3)),
    }
    real, fake = gradients(0.75), gradients(0.5)
    leads = 4 * 0.25, 10 * (real - fake).mean()  # of the real image, with each discriminator
    terms = {
        "l1": 0.25,
        "features": 3 * HR,
        "gradient": ((real - fake) ** 2).mean(),
        "gradient_path": np.abs(real - 0.2).mean(),
        "adversarial": sum(cross_entropy(lead, False) for lead in leads),
    }
    loss = np.dot([0.01, 1, 0.01, 0.5, 0.005], list(terms.values()))
    method, batch = method_of("spsr"), slices()
    assert_terms(method.losses("generator", networks, batch), loss=loss, **terms)
    judged = sum(cross_entropy(lead, True) for lead in leads)
    assert_terms(method.losses("discriminator", networks, batch), loss=judged)


def draws_by_time(method):
    rng = np.random.default_rng(0)
    return {float(d["t"]): d for d in (method.draw(rng, (1, 32, 32)) for _ in range(5000))}


def test_i2sb():
    method = method_of("i2sb")
    drawn = draws_by_time(method)[float(np.float32(1000 * (1e-4 + 0.9999 * 250 / 999)))]
    assert (drawn["sigma"].item(), drawn["hr_share"].item()) == pytest.approx(
        (0.173146, 0.787631), abs=1e-5
    )
    assert drawn["noise"].std() == pytest.approx(0.153665, rel=0.1)

    batch = slices(t=torch.tensor([7, 7]), sigma=each(0.2), hr_share=each(0.8), noise=each(0.01))
    networks = {"generator": lambda state, t: state + t[0] / 10}
    state = 0.8 * HR + 0.2 * LR + 0.01
    loss = (state + 0.7 - (state - HR) / 0.2) ** 2
    assert_terms(method.losses("generator", networks, batch), loss=loss)


def test_res_srdiff():
    method = method_of("res_srdiff")
    drawn = draws_by_time(method)
    assert sorted(drawn) == [1, 2, 3, 4]
    for t, root in enumerate([0.1, 0.520096, 0.761382, 0.99], 1):
        assert drawn[t]["eta"].item() == pytest.approx(root**2, rel=1e-5)
        assert drawn[t]["noise"].std() == pytest.approx(2 * root, rel=0.1)

    batch = slices(t=torch.tensor([3, 3]), eta=each(0.2), noise=each(0.01))
    networks = LPIPS | {"generator": lambda x, t: 2 * x[:, :1] + x[:, 1:] + 0.4 * t[0]}
    guess = 2 * (HR + 0.2 * (LR - HR) + 0.01) + LR + 0.4 * 2  # above 1, where LPIPS sees it clamped
    mse, lpips = (guess - HR) ** 2, (1 - HR) ** 2
    terms = method.losses("generator", networks, batch)
    assert_terms(terms, loss=4 * mse + lpips, mse=mse, lpips=lpips)


@pytest.mark.parametrize(
    ("preset", "more"),
    [
        ("swinir", {"loss": 0.3}),
        ("mambair", {"loss": 0.3}),
        ("emamba", {"loss": 1.29, "lpips": 0.09}),
    ],
)
def test_the_feedforward_methods(preset, more):
    networks = LPIPS | {"generator": lambda lr, kept: lr + 0.45}
    assert_terms(method_of(preset).losses("generator", networks, slices()), l1=0.3, **more)


def slabs(**draws):
    """An input that varies, around a voxel of LR; half of that voxel's truth is unknown."""
    lr = torch.zeros(1, 1, 5, 5, 5)
    lr[0, 0, 2, 2, 2] = LR
    is_known = (torch.arange(4) < 2).expand(1, 1, 4, 4, 4)
    return batch_of(lr=lr, hr=torch.where(is_known, HR, 99), is_known=is_known, **draws)


def slab_output(correction, scale):
    raw = math.log(math.expm1(10 * scale)) / 10
    return torch.cat([torch.zeros(1, 1, 4, 4, 4) + value for value in (correction, raw)], 1)


@pytest.mark.parametrize(("scale", "pinball"), [(0.1, 0.9 * 0.2), (0.4, 0.1 * 0.1)])
def test_the_3d_regression_learns_only_from_known_voxels(scale, pinball):
    networks = {"generator": lambda lr: slab_output(0.45, scale)}
    terms = method_of("fast", "method.endpoint=nearest").losses("generator", networks, slabs())
    l1 = 0.3 - 0.15 / 2
    assert_terms(terms, loss=(4 * l1 + 0.5 * pinball) / 2, l1=l1 / 2, scale=pinball / 2)


def test_the_perceptual_loss_of_a_slab_sees_only_known_slices():
    networks = LPIPS | {"generator": lambda lr: slab_output(0.45, 0.1)}
    method, batch = method_of("fast-perceptual", "method.endpoint=nearest"), slabs()
    plain = method_of("fast", "method.endpoint=nearest").losses("generator", networks, batch)
    terms = method.losses("generator", networks, batch)
    assert (terms["loss"] - plain["loss"]).item() == pytest.approx(0.3 * 0.3**2, rel=1e-4)
    batch["is_known"] = ~batch["is_known"]
    assert method.losses("generator", networks, batch)["lpips"] == 0


def test_the_3d_bridge_shows_its_network_the_state_and_the_time():
    method = method_of("fast", "method.endpoint=nearest", "method.terminal_share=0.5")
    batch = slabs(t=torch.tensor([50]), psi=torch.full((1,) * 5, 0.4), noise=torch.tensor(0.01))
    networks = {"generator": lambda lr, offset, psi: slab_output(offset / 2 + psi / 4, 0.1)}
    error = HR - (LR + (0.4 * (HR - LR) + 0.01) / 2 + 0.4 / 4)
    l1, pinball = error - 0.15 / 2, 0.9 * (error - 0.1)
    terms = method.losses("generator", networks, batch)
    assert_terms(terms, loss=(4 * l1 + 0.5 * pinball) / 2, l1=l1 / 2, scale=pinball / 2)


def test_the_3d_bridge_samples_along_the_bridges_mean():
    method, seen = method_of("fast", "method.endpoint=nearest", "method.terminal_share=0.5"), []

    def oracle(lr, offset, psi):
        seen.append((offset.mean().item(), psi.item()))
        return slab_output(HR - LR, 0.1)

    torch.testing.assert_close(
        method.restore(oracle, slabs(), 2).image, torch.full((1, 1, 4, 4, 4), HR)
    )
    np.testing.assert_allclose(seen, [(0, 0), (0.49722929 * (HR - LR), 0.49722929)], atol=1e-6)


@pytest.mark.parametrize("grid", ["coarse_state", "fine_state"])
def test_the_3d_bridges_network_answers_to_state_and_time_on_each_grid(grid):
    _, network = untrained_slab_model((4, 4, 4))
    other = "fine_state" if grid == "coarse_state" else "coarse_state"
    network.get_submodule(other).state.weight.zero_()
    network.get_submodule(grid).time.weight.normal_()
    lr, offset, psi = torch.randn(1, 1, 6, 6, 6), torch.randn(1, 1, 8, 8, 8), torch.tensor([0.5])
    usual = network(lr, offset, psi)
    for changed in (network(lr, -offset, psi), network(lr, offset, psi / 9)):
        assert (changed - usual).norm() > 0.05 * usual.norm()
