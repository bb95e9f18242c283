"""The simulated scans on which the any-spacing model trains."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from srdbm_dist import load_config, prepare_store
from srdbm_dist.config.sections import AcquisitionConfig
from srdbm_dist.imaging.acquisition import AcquisitionProtocol, Interleaving
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.imaging.network_inputs import estimate_noise_level, resample_in_plane
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.simulation.augmentation import augment_intensity
from srdbm_dist.models.simulation.examples import AnySpacingExampleBuilder, source_shape
from srdbm_dist.models.simulation.fields import smooth_noise
from tests.parts import examples_of
from tests.support import ANY, phantom, save

CPU = torch.device("cpu")
PLAIN = dict.fromkeys(("contrast_share", "head_share", "lesion_share", "bias", "max_grain"), 0)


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


def test_the_usual_spacing_is_the_most_frequent():
    config, rng = AcquisitionConfig(max_spacing=10, usual_spacing=3.5), np.random.default_rng(0)
    spacings = [AcquisitionProtocol.draw(config, rng).stated.ratio[2] for _ in range(3000)]
    assert np.bincount(np.int64(spacings)).argmax() == 3
    assert min(spacings) == 1 and 9 < max(spacings) < 10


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


def largest_piece(mask):
    return np.bincount(ndimage.label(mask, np.ones((3, 3, 3)))[0][mask], minlength=1).max()


def test_tumours_are_far_larger_than_lesions():
    lesions, tumours = (
        np.median([largest_piece(np.abs(image[:30] - 0.6) > 1e-6) for image, _ in images])
        for images in (augmented_blocks(lesion_share=1), augmented_blocks(tumour_share=1))
    )
    assert tumours > 4 * lesions > 0


def test_vessels_are_long_and_thin_and_stay_within_the_tissue():
    images = [image for image, _ in augmented_blocks(vessel_share=1)]
    vessels = [np.abs(image[:30] - 0.6) > 0.2 for image in images]
    assert not np.any([image[30:] for image in images]) and 0.001 < np.mean(vessels) < 0.03
    assert np.median([ndimage.distance_transform_edt(each).max() for each in vessels]) < 2.5
    assert np.median([*map(largest_piece, vessels)]) > 30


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


def simulate(slabs, how, image_of, seed=0, shrink=1):
    """Return the HR patch that a function makes for a shape, and its finished example."""
    rng = np.random.default_rng(seed)
    shape = slabs.sample_patch_shape(how, rng)
    source = np.float32(image_of(source_shape(shape, shrink)))
    is_known = [np.ones(side, bool) for side in source.shape]
    example = slabs.build_example(how, shape, 2 * source - 1, is_known, rng, shrink)
    batch = Batch.of([example]).to(CPU)
    images = {name: (batch[name][0, 0].numpy() + 1) / 2 for name in ("lr", "hr")}
    others = {"is_known": batch["is_known"][0, 0].numpy(), "noise": batch["noise"].item() / 2}
    return source, images | others, example.geometry


def ramp(shape):
    return np.tensordot([0.01, -0.02, 0.03], np.indices(shape), 1) + 1


@given(st.integers(0, 10**6), st.sampled_from([1, 0.7, 1.4]))
def test_an_examples_geometry_says_where_its_two_images_lie(seed, shrink):
    limits = AcquisitionConfig(max_noise=0, volume_share=0, max_pixel=1)
    how = AcquisitionProtocol.draw(limits, np.random.default_rng(seed))
    _, example, geometry = simulate(
        AnySpacingExampleBuilder(12, 4, 7.5, 1.4), how, ramp, seed, shrink
    )
    depth = geometry.hr_shape[2]
    assert example["lr"].shape == geometry.lr_shape == (16, 16, 8)
    assert example["is_known"][0, 0].tolist() == [True] * depth + [False] * (30 - depth)
    places = np.meshgrid(*geometry.positions(), indexing="ij")
    seen = ndimage.map_coordinates(example["lr"], places, order=1)
    np.testing.assert_allclose(seen, example["hr"][:, :, :depth], atol=0.006 * shrink + 0.002)
    assert example["hr"][0, 0, 0] - example["hr"][0, 11, 0] == pytest.approx(
        0.22 * shrink, abs=0.003
    )


@given(st.integers(0, 10**6))
def test_the_device_acquires_a_patch_as_the_host_acquires_a_scan(seed):
    rng = np.random.default_rng(seed)
    how = AcquisitionProtocol.draw(AcquisitionConfig(max_noise=0, volume_share=0.5), rng)
    hr, example, _ = simulate(
        AnySpacingExampleBuilder(12, 3, 7.5), how, lambda s: 0.1 + rng.random(s)
    )
    geometry = how.geometry(hr.shape, 7)
    expected, _ = resample_in_plane(how.acquire(hr, geometry, rng), geometry)
    np.testing.assert_allclose(example["lr"], expected, atol=1e-5)


@pytest.mark.parametrize("pixel", [1, 2])
def test_the_devices_noise_is_rician_and_is_estimated_as_in_prediction(pixel):
    slabs, stated = AnySpacingExampleBuilder(76, 8, 2), Degradation(*[(pixel, pixel, 2)] * 2, "box")

    def half_filled(shape):
        return np.indices(shape)[0] >= 40

    raw, masked = (
        simulate(slabs, AcquisitionProtocol(stated, 2, None, 0.05, is_masked), half_filled)[1]
        for is_masked in (False, True)
    )
    if pixel == 1:
        assert stats.kstest(raw["lr"][:40].ravel(), stats.rayleigh(scale=0.05).cdf).statistic < 0.02
        assert raw["lr"][40:].std() == pytest.approx(0.05, rel=0.03)
    assert not masked["lr"][:34].any()
    for each in (raw, masked):
        in_prediction = estimate_noise_level(each["lr"], stated.width)
        assert each["noise"] == pytest.approx(in_prediction, rel=0.07)


def test_odd_slices_differ_in_brightness_and_place_and_the_target_does_not():
    slabs, plain = AnySpacingExampleBuilder(12, 4, 7.5), protocol(softness=0)
    before = simulate(slabs, plain, ramp)[1]
    signs, inner = np.resize([-0.5, 0.5], 8), np.s_[2:-2, 2:-2, 1:-1]
    for change, expected in (
        (Interleaving(gain=0.05), before["lr"] * (1 + 0.05 * signs)),
        (Interleaving(shift=(1, 0, 0)), before["lr"] - 0.01 * signs),
        (Interleaving(shift=(0, 1, 0)), before["lr"] + 0.02 * signs),
        (Interleaving(shift=(0, 0, 1)), before["lr"] - 0.03 * signs),
    ):
        after = simulate(slabs, replace(plain, interleaving=change), ramp)[1]
        np.testing.assert_allclose(after["lr"][inner], expected[inner], atol=1e-4)
        assert (after["hr"] == before["hr"]).all()


@pytest.mark.parametrize(("sigma", "stride"), [(1, 1), (1.4, 2), (5, 6)])
def test_a_smooth_field_has_unit_variance_and_a_gaussians_correlation(sigma, stride):
    starts = torch.arange(8.0) * 200_000
    field = smooth_noise([round(12 * sigma)] * 3, starts, torch.full((8,), sigma), stride).numpy()
    assert field.std() == pytest.approx(1, abs=0.08)
    for axis in (1, 2, 3):
        steps = np.diff(field, axis=axis)
        assert steps.var() / 2 == pytest.approx(1 - np.exp(-1 / (2 * sigma) ** 2), rel=0.2)


def test_a_sample_is_the_same_in_every_batch(store):
    shares = [f"acquisition.{key}_share=0.5" for key in ("tumour", "vessel", "interleave", "head")]
    examples = examples_of(store, *shares, "acquisition.max_enlargement=1.5", preset=ANY)
    together = Batch.of([*map(examples.examples, range(12))]).to(CPU)
    assert sorted(together) == ["hr", "is_known", "lr", "noise"]
    for position in range(12):
        for name, alone in examples(position).items():
            # Rounding can move a voxel to the next entry of a look-up table.
            assert np.mean(np.isclose(together[name][position], alone, atol=1e-4)) > 0.99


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
