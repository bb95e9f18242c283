"""The two-stage bridge, whose first step is a regression."""

import shutil

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from srdbm_dist import evaluate_model, load_config, load_model, train_model
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.intensity import Window
from srdbm_dist.inference.trained_model import TrainedModel
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.methods.endpoints import upsample_tricubic
from srdbm_dist.models.methods.two_stage import refiner_step_coefficients
from srdbm_dist.models.networks.layers import channels_to_space
from srdbm_dist.models.networks.refiner import SamplingSchedule
from srdbm_dist.models.runtime.precision import MixedPrecision
from tests.figures import skip_figures
from tests.forkserver import run_forked
from tests.messages import lines_naming
from tests.parts import batch_of, examples_of, method_of
from tests.support import (
    ANY,
    BRIDGE,
    assert_identical,
    assert_same_to_rounding,
    checkpoints_of,
    phantom,
    read_json,
)

TWO_STAGE = ("network.step_width=4", "method.lpips_weight=0.5", "sample.steps=4")


def untrained(preset, *overrides, factor=(4, 4, 4)):
    """With no layer at zero, and a refiner that feels its state strongly."""
    method = method_of(preset, *overrides)
    torch.manual_seed(0)
    network = method.build_generator(Degradation.by_factor(factor, "box"))
    for layer in (network.head, network.refiner.head, network.refiner.time[-1]):
        torch.nn.init.normal_(layer.weight, std=0.1)
    return method, network


def papers_coefficients(timesteps, nu):
    t = np.arange(timesteps + 1)
    level = np.cos((t / timesteps + 0.008) / 1.008 * np.pi / 2) ** 2
    drift = np.append(0, np.minimum(1 - level[1:] / level[:-1], 0.999).cumsum())
    psi = np.sinh(drift[-1] - drift) / np.sinh(drift[-1])
    return psi, np.sqrt(2 * nu * np.sinh(drift) * psi)


@pytest.mark.parametrize("times", [(100, 50), (100, 80, 60, 40, 20), tuple(range(100, 0, -10))])
@torch.no_grad()
def test_its_steps_are_the_papers_sampler(times):
    method, network = untrained(BRIDGE)
    lr, (psi, omega) = torch.rand(1, 1, 7, 8, 6), papers_coefficients(100, 1e-4)
    seen = []
    network.refiner.state.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0] / 4))
    changes = []
    network.refiner.head.register_forward_hook(lambda *call: changes.append(call[2]))
    image = method.restore(network, batch_of(lr=lr), len(times)).image

    y, first = upsample_tricubic(lr, (4, 4, 4)), method.restore(network, batch_of(lr=lr), 1).image
    state, guess = y, first
    for t, s, given_state, change in zip(times[:-1], times[1:], seen, changes, strict=True):
        r = omega[s] / omega[t] if t < 100 else 0
        state = y + r * (state - y) + (psi[s] - r * psi[t]) * (guess - y)
        ours = y + psi[s] * channels_to_space(given_state, (2, 2, 2))
        torch.testing.assert_close(ours, state, atol=1e-5, rtol=0)
        guess = first + channels_to_space(change, (2, 2, 2))
    torch.testing.assert_close(image, guess)
    assert (image - first).abs().mean() > 0.01


@torch.no_grad()
def test_one_step_is_the_regression_with_the_same_weights():
    (method, network) = untrained(BRIDGE)
    plain = method_of(BRIDGE, "network.step_width=0", "method.terminal_share=1")
    regression = plain.build_generator(Degradation.by_factor((4, 4, 4), "box"))
    assert not regression.load_state_dict(network.state_dict(), strict=False).missing_keys
    batch = batch_of(lr=torch.rand(2, 1, 7, 8, 6))
    torch.testing.assert_close(
        method.restore(network, batch, 1), plain.restore(regression, batch, 1)
    )


@given(st.integers(0, 10**6), st.integers(2, 100), st.integers(1, 9))
def test_training_walks_down_to_any_time_before_the_end(seed, timesteps, own_steps):
    method = method_of(BRIDGE, f"method.timesteps={timesteps}", f"method.own_steps={own_steps}")
    psi, share, kept = method.draw(np.random.default_rng(seed), (1, 8, 8, 8))["steps"].T
    times = np.round(share * timesteps).astype(int)
    assert len(times) == own_steps and 1 <= times.min() <= times.max() < timesteps
    np.testing.assert_allclose(psi, papers_coefficients(timesteps, 1)[0][times], rtol=1e-6)
    assert kept[0] == 0 and ((kept[1:] > 0) & (kept[1:] <= 1)).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("preset", [BRIDGE, ANY])
def test_every_weight_learns_though_earlier_steps_take_no_gradient(store, preset, dtype):
    method, network = untrained(preset, *TWO_STAGE)
    batch = Batch.of([examples_of(store, *TWO_STAGE, preset=preset)(0)]).to(torch.device("cpu"))
    method.losses("generator", {"generator": MixedPrecision(network, dtype)}, batch)[
        "loss"
    ].backward()
    assert all(weights.grad is not None for weights in network.parameters())
    assert all(weights.grad.any() for weights in network.refiner.parameters())


def test_the_perceptual_loss_meets_only_the_last_step_and_grows_as_t_falls():
    method = method_of(
        BRIDGE,
        "method.endpoint=nearest",
        "method.lpips_weight=2",
        "method.l1_weight=0",
        "method.uncertainty=none",
    )
    lr = torch.rand(2, 1, 6, 6, 6)
    hr = (
        lr[..., 2:4, 2:4, 2:4]
        .repeat_interleave(4, 2)
        .repeat_interleave(4, 3)
        .repeat_interleave(4, 4)
    )
    steps = torch.tensor(
        np.stack(
            [refiner_step_coefficients(100, [80, 50]), refiner_step_coefficients(100, [50, 10])]
        )
    )
    first_and_last = torch.tensor([[9, 0.1], [9, 0.3]]).view(2, 2, 1, 1, 1).expand(2, 2, 8, 8, 8)
    networks = {
        "generator": lambda *_, **__: first_and_last,
        "lpips": lambda a, b: (a - b).abs().mean((1, 2, 3)),
    }
    terms = method.losses("generator", networks, batch_of(lr=lr, hr=hr, steps=steps))
    psi = papers_coefficients(100, 1)[0]
    assert terms["loss"].item() == pytest.approx(2 * (0.1 * psi[50] + 0.3 * psi[10]) / 2, rel=1e-4)


@pytest.mark.parametrize(("axes", "stride"), [("0", 3), ("1", 2), ("2", 7), ("0,1,2", 5)])
def test_the_perceptual_loss_sees_the_planes_that_are_asked_for(axes, stride):
    method = method_of(
        "fast",
        "method.lpips_weight=1",
        f"method.lpips_axes={axes}",
        f"method.lpips_stride={stride}",
    )
    hr, seen = torch.rand(1, 1, 8, 12, 16), []
    networks = {
        "generator": lambda _: torch.zeros(1, 2, 8, 12, 16),
        "lpips": lambda _, truth: seen.append(truth[:, 0]) or truth.mean((1, 2, 3)),
    }
    method.losses("generator", networks, batch_of(lr=torch.rand(1, 1, 6, 7, 8), hr=hr))
    for axis, slices in zip(map(int, axes.split(",")), seen, strict=True):
        torch.testing.assert_close(slices, torch.stack(hr[0, 0].unbind(axis)[::stride]))


@pytest.mark.integration
@settings(max_examples=12)
@given(
    factor=st.sampled_from([(4, 4, 4), (3, 3, 2)]),
    steps=st.integers(2, 4),
    corner=st.integers(0, 20),
    gigabytes=st.sampled_from(["1e-9", "null"]),
)
@torch.no_grad()
def test_tiles_equal_one_pass_over_everything(factor, steps, corner, gigabytes):
    method, exact = untrained(BRIDGE, factor=factor)
    exact.refiner.state.weight *= 4  # or what a short halo loses would fade below rounding

    def network(lr, path, **named):
        return exact.double()(
            lr.double(), path=SamplingSchedule(*(each.double() for each in path)), **named
        ).float()

    lr = np.zeros((64, 12, 3), np.float32)
    lr[corner : corner + 44, 1:7] = 1 + np.random.default_rng(0).random((44, 6, 3))
    sample = load_config(BRIDGE, [f"sample.steps={steps}", f"sample.memory_gb={gigabytes}"]).sample
    model = TrainedModel(
        degradation=Degradation.by_factor(factor, "box"),
        method=method,
        generator=network,
        sample=sample,
        device=torch.device("cpu"),
    )
    window = Window.of(lr)
    whole = torch.tensor(np.pad(window.normalise(lr), 2, "edge"))[None, None]
    image = method.restore(network, batch_of(factor, lr=whole), steps).image[0, 0]
    np.testing.assert_allclose(window.normalise(model.upsample(lr)), image.clip(min=-1), atol=2e-5)


@torch.no_grad()
def test_tiles_change_nothing_for_any_spacing_either():
    (method, network) = untrained(ANY, *TWO_STAGE)
    by = Degradation((1, 1, 2.5), (1, 1, 2), "gaussian")
    network.refiner.state.weight *= 4
    lr = np.pad(np.random.default_rng(0).random((190, 9, 4), np.float32), [(21, 3), (2, 2), (0, 0)])
    whole, tiled = (
        TrainedModel(
            degradation=by,
            method=method,
            generator=network,
            sample=load_config(ANY, [*TWO_STAGE, f"sample.memory_gb={gigabytes}"]).sample,
            device=torch.device("cpu"),
        ).restore(lr, Geometry.of_lr(lr.shape, by))
        for gigabytes in (9, 1e-9)
    )
    np.testing.assert_allclose(tiled.voxels, whole.voxels, atol=2e-5 * np.ptp(whole.voxels))


@pytest.mark.integration
@pytest.mark.lpips
@skip_figures()
def test_it_resumes_exactly_and_has_intervals_at_one_and_ten_steps(store, tmp_path):
    reference = train_model(store, tmp_path / "run", load_config(BRIDGE))
    resumed = shutil.copytree(reference, tmp_path / "resumed")
    shutil.rmtree(resumed / "model")
    checkpoints_of(resumed)[-1].unlink()
    assert_identical(train_model(store, resumed, load_config(BRIDGE)), reference)

    factors, operations = set(), {}
    for steps in (1, 10):
        config = load_config(BRIDGE, [f"sample.steps={steps}", "eval.split=val"])
        evaluate_model(reference, store, tmp_path / f"eval{steps}", config)
        summary = read_json(tmp_path / f"eval{steps}/summary.json")
        assert summary["volumes"]["model"]["coverage"] == pytest.approx(0.9, abs=0.003)
        operations[steps] = 1e9 * summary["cost"]["gflop_per_volume"]
        factors.add(load_model(reference, config).interval_factor)
    assert len(factors) == 2
    # On 20 × 18 × 12 voxels: the features once, and nine times the state, the block and the head.
    multiply_adds = 20 * 18 * 12 * (4 * 4 + 9 * 27 * (8 * 4 + 2 * 4 * 4 + 4 * 8))
    assert operations[10] - operations[1] == pytest.approx(2 * multiply_adds, rel=1e-3)
    assert load_model(reference, load_config(None, ["sample.steps=3"])).interval_factor is None
    assert load_model(reference).upsample(phantom(0, (6, 6, 6))).shape == (24, 24, 24)


@pytest.mark.parametrize(
    ("words", "names"),
    [
        ("-c tiny network.step_width=8", ["network.step_width", "network.kind=slab"]),
        ("-c swinir-small network.step_width=8", ["network.step_width", "swinir"]),
        (
            "-c bridge method.timesteps=1 sample.steps=1",
            ["network.step_width", "method.timesteps", 2],
        ),
        ("-c bridge method.lpips_axes=[]", ["method.lpips_axes"]),
    ],
)
def test_what_cannot_be_such_a_bridge_is_refused(cli, store, words, names):
    output = cli("train", store, "--out", "run", *words.split(), "--dry-run", code=2)
    assert lines_naming(output, *names), output


@pytest.mark.integration
@pytest.mark.slow
@pytest.mark.parametrize("engine", ["ddp", "zero3"])
@pytest.mark.lpips
def test_two_ranks_train_it_as_one_does(store, tmp_path, engine):
    reference = train_model(store, tmp_path / "one", load_config(BRIDGE))
    words = (f"train.engine={engine}", "train.activation_checkpointing=true")
    run_forked("train", store, "-c", BRIDGE, *words, "--ranks-per-node", 2, "--out", "two")
    assert_same_to_rounding(tmp_path / "two", reference)
