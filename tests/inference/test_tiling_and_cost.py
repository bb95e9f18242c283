"""Tiling and other shortcuts change no result, and the reported cost is the real one."""

import subprocess
import sys
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.flop_counter import FlopCounterMode

from srdbm_dist import load_config, load_model
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.intensity import Window
from srdbm_dist.imaging.network_inputs import lr_context
from srdbm_dist.inference.model_cost import model_cost
from srdbm_dist.inference.tiling import split_into_tiles
from srdbm_dist.inference.trained_model import TrainedModel
from srdbm_dist.models.card import ModelCard, SamplingSettings
from srdbm_dist.models.factory import build_method
from tests.messages import lines_naming
from tests.parts import BY_FOUR, batch_of, untrained_slab_model
from tests.support import SLAB, WITHOUT_HEAVY_IMPORTS, phantom, save

LR, LR_AFFINE = phantom(5, (9, 11, 6)), np.diag([4.0, 4, 4, 1])


@pytest.mark.slow
@pytest.mark.integration
@given(
    factor=st.sampled_from([(4, 4, 4), (3, 3, 2), (2, 2, 1)]),
    blocks=st.tuples(st.integers(1, 2), st.integers(0, 2)),
    steps=st.integers(1, 2),
    corner=st.tuples(st.integers(0, 12), st.integers(0, 10)),
    gigabytes=st.sampled_from(["1e-9", "null"]),
)
def test_tiles_around_the_anatomy_equal_one_pass_over_everything(
    factor, blocks, steps, corner, gigabytes
):
    settings = [f"network.blocks={blocks[0]}", f"network.fine_blocks={blocks[1]}"]
    settings += [f"method.terminal_share={1 / steps}", f"sample.steps={steps}"]
    config = load_config(SLAB, [*settings, f"sample.memory_gb={gigabytes}"])
    method, exact = untrained_slab_model(factor, *settings)

    def network(*inputs, **named):  # float32 would round by as much as a short halo changes
        return exact.double()(*(each.double() for each in inputs), **named).float()

    lr = np.zeros((36, 21, 6), np.float32)
    lr[corner[0] : corner[0] + 24, corner[1] : corner[1] + 11] = phantom(1, (24, 11, 6))
    device, window = torch.device("cpu"), Window.of(lr)
    model = TrainedModel(
        degradation=Degradation.by_factor(factor, "box"),
        interval_factor=1.0,
        method=method,
        generator=network,
        sample=config.sample,
        device=device,
    )
    whole = torch.tensor(np.pad(window.normalise(lr), 2, "edge"))[None, None]
    image, scale = (
        each[0, 0].numpy() for each in method.restore(network, batch_of(factor, lr=whole), steps)
    )
    result = model.restore(lr)
    np.testing.assert_allclose(window.normalise(result.voxels), image.clip(min=-1), atol=1e-5)
    np.testing.assert_allclose(2 * result.interval / np.ptp(window), scale, atol=1e-5)


@torch.no_grad()
def test_tiles_of_swinir_with_neighbours_equal_one_pass():
    settings = ["network.width=8", "network.depths=2", "sample.memory_gb=1e-9"]
    config = load_config("swinir-neighbours-small", settings)
    method = build_method(config)
    torch.manual_seed(0)
    network = method.build_generator(BY_FOUR)
    for weights in network.parameters():
        weights += 0.2 * torch.randn_like(weights)
    lr, device = np.random.default_rng(0).random((75, 9, 3), np.float32) - 0.5, torch.device("cpu")
    model = TrainedModel(
        degradation=BY_FOUR, method=method, generator=network, sample=config.sample, device=device
    )
    window = Window.of(lr)
    whole = torch.tensor(np.pad(window.normalise(lr), 2, "edge"))[None, None]
    image = method.restore(network, batch_of(lr=whole), 1).image[0, 0]
    np.testing.assert_allclose(window.normalise(model.upsample(lr)), image, atol=1e-3)


@given(st.integers(0, 99), st.integers(0, 3), st.integers(800, 9000))
def test_tiles_cover_what_is_wanted_once_and_fit(seed, halo, most):
    wanted = np.random.default_rng(seed).random((30, 20, 11)) < 0.002
    covered = np.zeros(wanted.shape, int)
    for tile in split_into_tiles(wanted, halo, most):
        covered[tile] += 1
        around = tuple(slice(max(0, part.start - halo), part.stop + halo) for part in tile)
        assert wanted[around].size <= most and wanted[tile].any()
    assert covered.max() == 1 and covered[wanted].all()


def test_slices_that_share_an_input_share_one_pass(trained):
    model, window = load_model(trained, load_config(None, ["sample.precision=fp32"])), Window.of(LR)
    model = replace(model, preprocessing=None)  # so that the network is given whole slices
    stack, wanted = window.normalise(LR).transpose(2, 0, 1), [9, 2, 8, 23]
    batch = batch_of(lr=torch.tensor(np.stack([lr_context(stack, index // 4) for index in wanted])))
    each = model.method.restore(model.generator, batch, 2).image[:, 0].permute(1, 2, 0).numpy()
    np.testing.assert_allclose(
        model.upsample(LR, wanted), window.restore(each).clip(min=0), atol=0.01
    )


@pytest.mark.slow
@pytest.mark.integration
@pytest.mark.parametrize(("preset", "gflop"), [("emamba", 2 * 56.3), ("cyclegan", 97.46)])
def test_the_cost_of_a_slice(trained, preset, gflop):
    """At 256²: EAMamba's own count, and the sum of 2 × kernel × pixels over CycleGAN's layers."""
    config = load_config(preset)
    changes = {"method": config.method, "network": config.network}
    card = ModelCard.read(trained / "model").model_copy(update=changes)
    geometry = Geometry.of_hr((32, 32, 4), BY_FOUR)
    cost = model_cost(card, card.sample.model_copy(update={"steps": 1}), geometry)
    assert 64 * cost["gflop_per_slice"] == pytest.approx(gflop, rel=0.002)


def test_an_any_spacing_model_costs_the_same_whatever_the_pixels_of_its_input(any_spacing):
    """Its network is given slices that already have the output's pixels."""
    card = ModelCard.read(any_spacing / "model")
    coarse = Geometry.of_lr((8, 6, 5), BY_FOUR)
    fine = Geometry.of_lr((32, 24, 5), Degradation.by_factor((1, 1, 4), "box"))
    assert model_cost(card, card.sample, coarse) == model_cost(card, card.sample, fine)


@pytest.mark.slow
@pytest.mark.integration
@pytest.mark.parametrize(("preset", "passes"), [("cyclegan-small", 3), ("i2sb-small", 12)])
@pytest.mark.parametrize("tile", [None, 16])
def test_the_cost_of_a_volume_is_what_predicting_it_takes(trained, preset, passes, tile):
    """Three LR slices, of which only a stochastic method makes twelve different ones."""
    config = load_config(preset, ["sample.steps=2", "sample.precision=fp32"])
    sample, method = config.sample.model_copy(update={"tile": tile}), build_method(config)
    changes = {"method": config.method, "network": config.network}
    card = ModelCard.read(trained / "model").model_copy(update=changes)
    network, lr = method.build_generator(BY_FOUR), np.random.default_rng(0).random((8, 6, 3))
    model = TrainedModel(
        degradation=BY_FOUR,
        method=method,
        generator=network.requires_grad_(False),
        sample=sample,
        device=torch.device("cpu"),
    )
    with FlopCounterMode(display=False) as counter:
        model.upsample(lr)
    geometry = Geometry.of_lr(lr.shape, BY_FOUR)
    cost = model_cost(card, SamplingSettings.from_config(sample), geometry)
    assert 1e9 * cost["gflop_per_volume"] == pytest.approx(counter.get_total_flops(), rel=0.02)
    assert cost["gflop_per_volume"] == pytest.approx(passes * cost["gflop_per_slice"])
    assert model.share_of_volume([0, 1, 5], geometry) == {3: 2 / 3, 12: 3 / 12}[passes]


@pytest.mark.slow
@pytest.mark.integration
def test_many_scans_in_one_call_without_mlflow(trained, tmp_path):
    scans = [
        save(tmp_path / name, k * LR, LR_AFFINE)
        for k, name in enumerate(("a/t1.nii", "b=1/t1.nii"), 1)
    ]
    (tmp_path / "b=1/cut.nii").write_bytes(scans[0].read_bytes()[:999])
    command = [sys.executable, "-c", WITHOUT_HEAVY_IMPORTS, "predict", trained, scans[0]]
    command += ["b=1/cut.nii", scans[1], "sample.steps=1", "--out", "high"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert "loaded: ['torch']" in result.stdout and result.returncode == 2
    assert "2 of 3" in result.stderr and lines_naming(result.stderr, "cut.nii", "truncated")
    model = load_model(trained, load_config(None, ["sample.steps=1"]))
    for k, name in enumerate(("a_t1", "b=1_t1"), 1):
        written = nib.load(f"high/{name}.nii.gz").get_fdata()
        np.testing.assert_array_equal(written, model.upsample(k * LR))


def test_many_scans_are_checked_before_any_is_written(cli, tmp_path):
    for name in ("a.nii.gz", "a.nii", "b.nii.gz"):
        save(tmp_path / name, LR)
    for words, names in {
        "a.nii b.nii.gz --out high.nii": ("high.nii", "folder"),
        "a.nii a.nii.gz --out high": ("a.nii ", "a.nii.gz"),
        "a.nii c.nii --out high": ("c.nii",),
        "a.nii b.nii.gz --out .": ("b.nii.gz", "input"),
    }.items():
        output = cli("predict", "tricubic", *words.split(), code=2)
        assert lines_naming(output, *names), output
    assert len(list(tmp_path.iterdir())) == 3
    cli("predict", "tricubic", "a.nii", "--out", "high/")
    assert nib.load("high/a.nii.gz").shape == (36, 44, 24)
