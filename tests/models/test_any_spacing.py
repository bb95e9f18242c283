"""The any-spacing model, from its loss to adapting to a scan."""

import re
import shutil
import tracemalloc
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch

from srdbm_dist import evaluate_model, load_config, load_model, prepare_store, train_model
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.inference import adaptation
from srdbm_dist.models.methods.batches import Batch
from tests.figures import skip_figures
from tests.forkserver import run_forked
from tests.messages import lines_naming
from tests.parts import method_of
from tests.support import (
    ANY,
    assert_identical,
    assert_same_to_rounding,
    phantom,
    read_json,
    rewind,
    save,
)

THICK = Degradation((1, 1, 4.5), (1, 1, 4), "box")


@pytest.mark.slow
def test_the_loss_evens_out_depth_and_difficulty():
    method = method_of("any-spacing", "method.uncertainty=none")
    lr = (
        torch.arange(5.0).view(5, 1, 1).expand(2, 1, 5, 5, 5)
    )  # 2 at the one pixel within the margin
    hr = torch.tensor([2.3, 2.9]).view(2, 1, 1, 1, 1).expand(2, 1, 1, 1, 4)
    is_known = torch.tensor([[1, 1, 0, 0], [1, 1, 1, 1]]).bool().view(hr.shape)
    by = [Degradation.by_factor((1, 1, times), "box") for times in (2, 4)]
    geometries = [Geometry.of_lr((1, 1, 1), each).with_margin(2) for each in by]
    networks = {"generator": lambda lr, facts: torch.full((2, 1, 1, 1, 6), 0.1)}
    batch = Batch({"lr": lr, "hr": hr, "is_known": is_known}, geometries)
    expected = np.mean([0.12 / (error + 0.03) * (error - 0.1 - 0.15 / 2) for error in (0.3, 0.9)])
    assert method.losses("generator", networks, batch)["loss"].item() == pytest.approx(
        4 * expected, rel=1e-4
    )


def test_the_network_is_told_spacing_thickness_pixels_and_noise(any_spacing):
    model, seen = load_model(any_spacing), []
    model.generator.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[1][0]))
    lr = phantom(0, (20, 20, 6))
    noisy = lr + (lr > 0) * np.random.default_rng(0).normal(0, 60, lr.shape)
    for scan, by in (
        (lr, THICK),
        (lr, THICK._replace(ratio=(1, 1, 5.625), width=(1, 1, 5))),
        (lr, THICK._replace(width=(1, 1, 3))),
        (lr, THICK._replace(width=(1.4, 1, 4))),
        (noisy, THICK),
    ):
        model.restore(scan, Geometry.of_lr(lr.shape, by))
    assert ((torch.stack(seen[1:]) - seen[0]).abs() > 0.1).tolist() == np.eye(
        4, dtype=bool
    ).tolist()


def test_tiles_and_skipped_background_change_nothing(any_spacing):
    lr = np.pad(phantom(1, (150, 14, 6)), [(45, 3), (2, 2), (2, 2)])
    geometry = Geometry.of_lr(lr.shape, THICK)
    whole, tiled = (
        load_model(any_spacing, load_config(ANY, more)).restore(lr, geometry)
        for more in ([], ["sample.memory_gb=1e-9"])
    )
    np.testing.assert_allclose(tiled.voxels, whole.voxels, atol=0.01)
    np.testing.assert_allclose(tiled.interval, whole.interval, atol=0.01)
    assert not whole.voxels[:40].any() and whole.voxels.shape == (198, 18, 45)


@pytest.mark.slow
@pytest.mark.integration
@pytest.mark.lpips
@skip_figures()
def test_it_resumes_registers_and_is_scored_on_a_labs_own_protocol(
    cli, client, any_spacing, manifest, store, tmp_path
):
    rewind(shutil.copytree(any_spacing, tmp_path / "resumed"))
    config = load_config(ANY, ["tracking.enabled=true"])
    assert_identical(train_model(store, "resumed", config, register="thick"), any_spacing)
    assert "factor: any\n" in cli("models", "show", "thick")

    protocol = [
        "data.slice_spacing=3.3",
        "data.thickness=3",
        "data.plane=coronal",
        "data.noise=0.01",
    ]
    own = prepare_store(manifest, "own", load_config(ANY, protocol))
    result = evaluate_model("models:/thick/1", own, "eval", load_config(ANY, ["eval.lesions=true"]))
    assert lines_naming((result / "report.html").read_text(), " 3 mm", " 3.3 mm", "box", "1.0%")
    summary = read_json(result / "summary.json")
    assert summary["warnings"] == [] and summary["method_label"] == "Any-spacing regression"
    assert summary["baselines"]["tricubic"]["psnr"]["mean"] > 15
    train_model(own, "on-own", load_config(ANY, ["train.steps=1", "method.uncertainty=none"]))
    assert "-c any-spacing" in cli("train", own, "--out", "fast", code=2)


@pytest.mark.integration
@pytest.mark.slow
@pytest.mark.parametrize("engine", ["ddp", "zero2", "zero3"])
def test_two_ranks_train_it_as_one_does(any_spacing, store, tmp_path, engine):
    run_forked(
        "train", store, "-c", ANY, f"train.engine={engine}", "--ranks-per-node", 2, "--out", "two"
    )
    assert_same_to_rounding(tmp_path / "two", any_spacing)
    factors = [
        read_json(f / "model/config.json")["interval_factor"]
        for f in (tmp_path / "two", any_spacing)
    ]
    assert factors[0] == pytest.approx(factors[1], rel=1e-3)


@pytest.fixture
def ticking(monkeypatch):
    """A clock that moves a second each time that adaptation looks."""
    clock = type("Clock", (), {"monotonic": staticmethod(iter(range(10**6)).__next__)})
    monkeypatch.setattr(adaptation, "time", clock)
    monkeypatch.setattr(adaptation, "CHECK_BATCHES", 4)


@pytest.mark.slow
@pytest.mark.integration
def test_adapting_is_seeded_kept_only_if_better_and_leaves_the_model_alone(
    cli, any_spacing, ticking, tmp_path, monkeypatch
):
    hr = np.float32(600 + 100 * np.sin(np.indices((60, 60, 40)) / 2.3).sum(0))
    save(tmp_path / "lr.nii", hr.reshape(60, 60, 10, 4).mean(3), np.diag([1, 1, 4, 1]))
    weights = (any_spacing / "model/model.safetensors").read_bytes()

    def predicted(*more):
        output = cli("predict", any_spacing, "lr.nii", "--out", "hr.nii", *more)
        return output, nib.load("hr.nii", mmap=False).get_fdata()

    plain = predicted()[1]
    monkeypatch.setattr(adaptation, "LEARNING_RATE", 1e-2)
    output, adapted = predicted("--adapt", 3)
    assert re.search(r" -[\d.]+%", output) and "Warning" not in output
    assert np.square(adapted - hr).mean() < 0.9 * np.square(plain - hr).mean()
    short = [predicted("--adapt", 0.15, f"seed={seed}")[1] for seed in (1, 1, 2)]
    assert (short[0] == short[1]).all() and (short[0] != short[2]).any()
    monkeypatch.setattr(adaptation, "LEARNING_RATE", 30)
    output, dropped = predicted("--adapt", 0.1)
    assert re.search(r" \+([\d.]+|inf|nan)%", output) and (dropped == plain).all()
    assert lines_naming(predicted("--adapt", 1, "--spacing", "0.6,0.6,1")[0], "Warning", "--adapt")
    assert (any_spacing / "model/model.safetensors").read_bytes() == weights


def test_stripes_are_removed_only_by_a_model_that_trained_on_interleaving(cli, any_spacing):
    lr = np.float32(600 + 100 * np.sin(np.indices((20, 20, 16)) / 2.3).sum(0))
    striped = lr * np.resize(np.float32([1.04, 0.96]), 16)
    model, geometry = load_model(any_spacing), Geometry.of_lr(lr.shape, THICK)

    def change(model):
        return np.std(model.upsample(striped, None, geometry) - model.upsample(lr, None, geometry))

    limits = model.acquisition.model_copy(update={"interleave_share": 0})
    domain = model.card.domain.model_copy(update={"acquisition": limits})
    plain = replace(model, card=model.card.model_copy(update={"domain": domain}))
    assert change(model) < 0.1 * change(plain)
    save(Path("lr.nii"), striped, np.diag([1, 1, 4, 1]))
    assert lines_naming(cli("predict", any_spacing, "lr.nii", "--out", "hr.nii"), "odd", "8.0%")


def test_the_memory_limit_counts_the_volumes_and_the_result_is_not_copied(any_spacing):
    lr = np.float32(1 + np.random.default_rng(0).random((96, 96, 20)))
    geometry = Geometry.of_lr(lr.shape, Degradation((1, 1, 10), (1, 1, 10), "box"))

    def tiles(gigabytes):
        model, seen = (
            load_model(any_spacing, load_config(ANY, [f"sample.memory_gb={gigabytes}"])),
            [],
        )
        model.generator.register_forward_pre_hook(lambda *_: seen.append(1))
        tracemalloc.start()  # which sees NumPy's arrays, and not torch's
        try:
            size = model.upsample(lr, None, geometry).nbytes
            assert tracemalloc.get_traced_memory()[1] < 1.6 * size
        finally:
            tracemalloc.stop()
        return len(seen)

    assert tiles(0.5) == 1 < tiles(0.15)  # one tile would take 0.1 GB
