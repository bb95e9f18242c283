"""The any-spacing model, from the acquisitions that it trains on to adapting to a scan."""

import re
import shutil
from collections import Counter

import nibabel as nib
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from srdbm_dist import evaluate_model, load_config, load_model, prepare_store, train_model
from srdbm_dist.config.sections import AcquisitionConfig
from srdbm_dist.imaging.acquisition import AcquisitionProtocol
from srdbm_dist.imaging.augmentation import augment_intensity
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.network_inputs import estimate_noise_level
from srdbm_dist.inference import adaptation
from srdbm_dist.models.methods.any_spacing_examples import AnySpacingExampleBuilder
from srdbm_dist.models.methods.batches import Batch
from tests.figures import skip_figures
from tests.forkserver import run_forked
from tests.messages import lines_naming
from tests.parts import examples_of, method_of
from tests.support import (
    ANY,
    assert_identical,
    assert_same_to_rounding,
    phantom,
    read_json,
    rewind,
    save,
)

PLAIN = dict.fromkeys(("contrast_share", "head_share", "lesion_share", "bias", "max_grain"), 0)
THICK = Degradation((1, 1, 4.5), (1, 1, 4), "box")


def protocol(softness=1.0, noise=0.0, is_masked=False):
    return AcquisitionProtocol(
        Degradation((1, 1, 6), (1, 1, 5), "kspace"), 5, softness, noise, is_masked
    )


def acquired(how, image):
    return how.acquire(image, how.geometry(image.shape), np.random.default_rng(0))


def test_slices_have_their_profile_and_place():
    line = np.random.default_rng(0).random(61, np.float32)
    gaussian, box = (acquired(protocol(s), line[None, None])[0, 0] for s in (1, 0))
    expected = ndimage.gaussian_filter1d(line, np.sqrt(5**2 - 1) / 2.354820)[::6]
    np.testing.assert_allclose(gaussian[2:-2], expected[2:-2], atol=1e-4)
    np.testing.assert_allclose(box[1:-1], ndimage.uniform_filter1d(line, 5)[6:-6:6], atol=1e-5)


def test_noise_is_rician_and_is_estimated():
    image = np.zeros((60, 60, 60), np.float32)
    image[30:] = 1
    raw, masked = (acquired(protocol(noise=0.05, is_masked=each), image) for each in (False, True))
    assert stats.kstest(raw[:30].ravel(), stats.rayleigh(scale=0.05).cdf).statistic < 0.02
    assert not masked[:30].any() and raw[30:].std() == pytest.approx(0.05, rel=0.03)
    assert [estimate_noise_level(raw), estimate_noise_level(masked)] == pytest.approx(
        [0.05] * 2, rel=0.1
    )
    assert estimate_noise_level(raw.repeat(3, 0).repeat(3, 1), (3, 3)) == pytest.approx(
        0.05, rel=0.1
    )


def test_protocols_span_what_is_asked_and_no_more():
    config, rng = AcquisitionConfig(), np.random.default_rng(0)
    drawn = [AcquisitionProtocol.draw(config, rng) for _ in range(3000)]
    pixel, _, spacing = np.transpose([each.stated.ratio for each in drawn])
    gap = spacing / [each.thickness for each in drawn] - 1
    for values, ends in (
        (spacing, (1, 7.5)),
        (pixel, (1, 4.5)),
        (gap, (0, 0.35)),
        ([each.noise for each in drawn], (0, 0.06)),
    ):
        assert ends[0] <= min(values) and max(values) <= ends[1]
        assert np.ptp(values) > 0.9 * np.ptp(ends)
    kernels = Counter(each.stated.kernel for each in drawn if each.softness is None)
    assert len(kernels) == 4 and kernels.total() == pytest.approx(450, rel=0.2)


def test_augmentation_changes_contrast_background_and_bias_only_when_asked():
    image, rng = phantom(0) / 800, np.random.default_rng(0)
    image, inside = np.pad(image, 8), np.pad(image, 8) > 0

    def many(**changes):
        return [
            augment_intensity(image, AcquisitionConfig(**PLAIN | changes), rng) for _ in range(20)
        ]

    assert all((each == image).all() for each, _ in many())
    contrasts = [each for each, _ in many(contrast_share=1)]
    likeness = [stats.spearmanr(each[inside], image[inside])[0] for each in contrasts]
    assert (
        min(likeness) < -0.9 and max(likeness) > 0.9 and not np.any([c[~inside] for c in contrasts])
    )
    heads = many(head_share=1)
    assert all(each[~inside].any() and not is_masked for each, is_masked in heads)
    assert all(np.corrcoef(each[inside], image[inside])[0, 1] > 0.999 for each, _ in heads)
    fields = [np.log(each[inside] / image[inside]) for each, _ in many(bias=0.3)]
    assert 0.02 < max(map(np.std, fields)) < 0.3


def augmented_blocks(**changes):
    """Tissue of one brightness in the first half, and masked background in the second."""
    image, rng = np.zeros((60, 30, 30), np.float32), np.random.default_rng(0)
    image[:30] = 0.6
    return [augment_intensity(image, AcquisitionConfig(**PLAIN | changes), rng) for _ in range(40)]


def test_lesions_are_bright_or_dark_and_leave_most_tissue_alone():
    images = np.array([image for image, _ in augmented_blocks(lesion_share=1)])
    assert not images[:, 30:].any()
    assert 0.01 < np.mean(np.abs(images[:, :30] - 0.6) > 1e-6) < 0.2
    assert images[:, :30].min() < 0.2 and images.max() > 1.1


def test_grain_is_as_strong_as_asked_and_stays_out_of_masked_background():
    grainy = [each for each in augmented_blocks(max_grain=0.05) if each[0][:30].std() > 1e-6]
    strengths = [image[:30].std() for image, _ in grainy]
    assert min(strengths) < 0.015 and 0.035 < max(strengths) < 0.055
    assert {(is_masked, image[30:].any()) for image, is_masked in grainy} == {
        (True, False),
        (False, True),
    }


def test_anatomy_is_shrunk_by_no_more_than_is_asked(tmp_path):
    save(tmp_path / "scans/a.nii", np.float32(500 + np.indices((70, 70, 70)).sum(0)))
    store = prepare_store("scans", "store", load_config(ANY, ["data.split=1,0,0"]))
    plain = [f"acquisition.{key}=0" for key in PLAIN]

    def slopes(most):
        examples = examples_of(store, *plain, f"acquisition.max_shrink={most}", preset=ANY)
        steps = (np.abs(np.diff(examples(n)["hr"][0, :, 7, 1])) for n in range(60))
        return np.array([np.median(each) for each in steps])

    usual = np.median(slopes(1))
    ratios = slopes(2) / usual
    assert 1.7 < np.sort(ratios)[-2] < 2.1 and 0.2 < np.mean(ratios > 1.08) < 0.5


@given(st.integers(0, 10**6))
def test_an_examples_geometry_says_where_its_two_images_lie(seed):
    rng, slabs = np.random.default_rng(seed), AnySpacingExampleBuilder(12, 4, 7.5)
    how = AcquisitionProtocol.draw(AcquisitionConfig(max_noise=0, volume_share=0, max_pixel=1), rng)
    ramp = np.tensordot([0.01, -0.02, 0.03], np.indices(slabs.sample_patch_shape(how, rng)), 1) + 1
    example = slabs.build_example(how, np.float32(ramp), ramp > 0, rng)
    geometry, depth = example.geometry, example.geometry.hr_shape[2]
    assert example["lr"].shape[1:] == geometry.lr_shape == (16, 16, 8)
    assert example["is_known"][0, 0, 0].tolist() == [True] * depth + [False] * (30 - depth)
    places = np.meshgrid(*geometry.positions(), indexing="ij")
    seen = ndimage.map_coordinates(example["lr"][0], places, order=1)
    np.testing.assert_allclose(seen, example["hr"][0, :, :, :depth], atol=0.012)  # 0.2 voxels


def test_the_stream_takes_every_plane_and_is_a_function_of_the_position(tmp_path):
    save(tmp_path / "scans/a.nii", phantom(0), np.diag([0.9, 1, 1.1, 1]))
    store = prepare_store("scans", "store", load_config(ANY, ["data.split=1,0,0"]))
    examples = examples_of(store, preset=ANY)
    forward = [examples(position) for position in range(40)]
    assert len({each.geometry.spacing for each in forward}) == 6
    for position in (31, 4):
        again = examples_of(store, preset=ANY)(position)
        assert again.geometry == forward[position].geometry
        assert all((again[name] == forward[position][name]).all() for name in again)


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
