"""Background, outliers and storage order do not change a result anywhere else."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from srdbm_dist import load_config, load_model, predict_scan, prepare_store, train_model
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.normalisation import WindowRule, volume_window
from srdbm_dist.imaging.outliers import SeparatedOutliers
from srdbm_dist.inference.cropping import CropBox
from srdbm_dist.models.factory import build_method
from tests.data.folders import scans_of
from tests.support import MICRO, SLAB, make_cohort, phantom, stock_samples

pytestmark = pytest.mark.integration

FEW = settings(max_examples=4)
SEEDS = st.integers(0, 99)
PADDING = st.tuples(*[st.tuples(st.integers(0, 9), st.integers(0, 9))] * 3)
SHAPE = (15, 14, 6)
EXACT = "sample.precision=fp32"


@pytest.fixture(scope="module")
def models(store, trained, any_spacing, tmp_path_factory):
    """One newly trained model of each kind."""
    slab = train_model(store, tmp_path_factory.mktemp("slab") / "run", load_config(SLAB))
    return {
        "whole slices": load_model(trained, load_config(None, [EXACT, "sample.steps=1"])),
        "tiles": load_model(
            trained, load_config(None, [EXACT, "sample.steps=1", "sample.tile=72"])
        ),
        "slabs": load_model(slab, load_config(None, [EXACT])),
        "any spacing": load_model(any_spacing, load_config(None, [EXACT])),
    }


@pytest.fixture(scope="module")
def builtin():
    return load_model("builtin", load_config(None, [EXACT]))


@pytest.fixture(scope="module")
def released(builtin):
    """A trained model without a record of its preprocessing, like the models of srdbm 0.1."""
    return replace(builtin, preprocessing=None)


KINDS = pytest.mark.parametrize("kind", ["whole slices", "tiles", "slabs", "any spacing"])


def enlarge(model, lr):
    """Return the result and the factor, which for an any-spacing model is across the slices."""
    factor = (1, 1, 3) if model.acquisition else model.factor
    geometry = Geometry.of_lr(lr.shape, Degradation.by_factor(factor, "box"), (1, 1, 1))
    return model.restore(lr, geometry).voxels, factor


def blocks(lr, factor):
    return np.kron(lr, np.ones(factor, lr.dtype))


@KINDS
@FEW
@given(seed=SEEDS, padding=PADDING, value=st.sampled_from([0, 0, -32768]), is_masked=st.booleans())
def test_added_background_changes_nothing(models, kind, seed, padding, value, is_masked):
    lr = phantom(seed, SHAPE) + (not is_masked) * np.float32(20)
    plain, factor = enlarge(models[kind], lr)
    padded, _ = enlarge(models[kind], np.pad(lr, padding, constant_values=value))
    starts = np.multiply(factor, [before for before, _ in padding])
    inside = tuple(map(slice, starts, starts + plain.shape))
    np.testing.assert_allclose(padded[inside], plain, atol=0.01)
    assert plain.min() >= 0 and padded.min() == pytest.approx(value * np.any(padding), abs=700)


@KINDS
@FEW
@given(seed=SEEDS, value=st.sampled_from([2e4, 1e7, 3e37, -32768]))
def test_an_outlier_keeps_its_value_and_changes_nothing_far_away(models, kind, seed, value):
    lr = phantom(seed, SHAPE)
    spoilt, place = lr.copy(), (5 + seed % 3, 6, 3)
    spoilt[place] = value
    (plain, factor), (result, _) = (enlarge(models[kind], each) for each in (lr, spoilt))
    is_outlier = blocks(spoilt != lr, factor)
    is_near = blocks(ndimage.maximum_filter(spoilt != lr, 7), factor)
    assert result[is_outlier].mean(dtype=float) == pytest.approx(value, rel=0.02)
    assert np.abs(result - plain)[~is_near].max() < 12  # of a range of about 800
    assert result[~is_outlier].min() >= 0 and result[~is_outlier].max() < 1.5 * plain.max()


@KINDS
@settings(max_examples=2)
@given(order=st.permutations(range(3)), signs=st.tuples(*[st.sampled_from([1, -1])] * 3))
def test_the_storage_order_changes_nothing(models, kind, tmp_path_factory, order, signs):
    folder, lr = tmp_path_factory.mktemp("order"), np.pad(phantom(1, SHAPE), (1, 2))
    lr[8, 8, 4] = 1e5
    image = nib.Nifti1Image(lr, np.diag([1, 1, 3, 1] if kind == "any spacing" else [4, 4, 4, 1]))
    results = []
    for each in (image, image.as_reoriented(np.c_[order, signs])):
        nib.save(each, folder / "lr.nii")
        out = predict_scan(models[kind], folder / "lr.nii", folder / f"{len(results)}.nii")
        results.append(nib.as_closest_canonical(nib.load(out)))
    np.testing.assert_allclose(*(result.affine for result in results), atol=1e-4)
    np.testing.assert_allclose(*(result.get_fdata() for result in results), atol=0.01)


def test_some_slices_equal_those_of_the_whole_result(models):
    lr = np.pad(phantom(0, SHAPE), [(6, 0), (0, 2), (7, 0)])
    lr[12, 8, 10] = 1e5
    model, slices = models["whole slices"], [45, 0, 30, 51]
    expected = model.restore(lr).voxels[..., slices]
    np.testing.assert_allclose(model.upsample(lr, slices), expected, atol=0.01)


@pytest.mark.parametrize("name", ["released", "tricubic"])
def test_a_released_model_and_an_interpolation_keep_outliers_local(released, name):
    model = released if name == "released" else load_model(name)
    lr = phantom(0, (30, 30, 8))
    spoilt = lr.copy()
    spoilt[12, 12, 3], spoilt[-1] = 2e5, -32768
    (plain, factor), (result, _) = (enlarge(model, each) for each in (lr, spoilt))
    is_outlier = blocks(spoilt != lr, factor)
    assert np.abs(result - plain)[~is_outlier].max() < 80
    assert plain.min() == result[~is_outlier].min() == 0 and (result[-1] < -32000).all()


def test_a_large_bright_structure_is_not_taken_for_the_anatomy():
    lr = phantom(0, (64, 64, 24))
    lr[24:40, 24:40, 8:16] *= 30  # 2,048 voxels
    split = SeparatedOutliers.of(lr)
    np.testing.assert_array_equal(split.excess != 0, lr > 2000)
    assert 600 < WindowRule().window_of(split.ordinary).high < 900


@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.parametrize("cause", ["spline", "k-space"])
def test_the_ringing_around_a_masked_scan_is_not_taken_for_the_anatomy(cause, offset):
    anatomy = phantom(0, (24, 24, 12))
    lr = np.pad(anatomy, [(12, 12), (12, 12), (6, 6)])
    if cause == "spline":
        lr = ndimage.shift(lr, 0.4)
    else:
        lr = np.fft.ifftn(ndimage.fourier_shift(np.fft.fftn(lr), 0.4)).real
    assert SeparatedOutliers.of(np.float32(lr + offset)).excess is None
    high = WindowRule().window_of(np.float32(lr + offset)).high - offset
    assert high == pytest.approx(np.percentile(anatomy[anatomy > 0], 95), rel=0.15)


@given(seed=SEEDS, side=st.integers(0, 60), noise=st.sampled_from([0, 5, 15]))
def test_the_window_is_the_anatomys_in_any_amount_of_air(seed, side, noise):
    anatomy = phantom(seed, (24, 24, 12))
    lr = np.pad(anatomy, [(side, side), (side, side), (2, 2)])
    lr = np.where(
        lr > 0, lr, np.hypot(*np.random.default_rng(seed).normal(0, noise, (2, *lr.shape)))
    )
    tissue = anatomy[anatomy > 0]
    assert SeparatedOutliers.of(lr).excess is None
    assert WindowRule().window_of(lr) == pytest.approx((0, np.percentile(tissue, 95)), abs=8)
    if len(tissue) > 0.04 * lr.size:  # earlier models keep the window that they had
        assert volume_window(lr) == pytest.approx(np.percentile(lr, [1, 99]))
    assert volume_window(lr).high > np.percentile(tissue, 65)


def test_a_released_model_copes_with_small_anatomy(released):
    lr = np.pad(phantom(0, (20, 20, 6)), [(8, 8), (8, 8), (1, 1)])
    wide = np.pad(lr, [(0, 62), (0, 62), (0, 0)])
    assert 0.01 < (wide > 0).mean() < 0.0125  # where the 99th percentile is the anatomy's darkest
    wide[20:22, 5:14, 3] = lr[20:22, 5:14, 3] = 3
    results = [enlarge(released, each)[0][:36, :36] for each in (lr, wide)]
    assert np.abs(results[0] - results[1]).max() < 25


def test_a_store_of_small_anatomy_with_outliers_is_fit_for_training(tmp_path):
    def scan(seed):
        voxels = np.pad(phantom(seed, (24, 24, 20)), [(0, 112), (0, 112), (0, 0)])
        voxels[12, 12, 10] = 1e7
        return voxels

    manifest = make_cohort(tmp_path, ["train", "test"], scan=scan)
    store = prepare_store(manifest, "store", load_config(MICRO, ["data.max_background=0.99"]))
    for record in scans_of(store).values():
        assert 550 < record["window"][1] < 900 and "extreme" in record["notes"][0]
    assert max(sample["hr.npy"].max() for sample in stock_samples(store)) == 11


@pytest.mark.parametrize("kernel", ["box", "gaussian"])
def test_a_consistent_result_is_not_negative(builtin, kernel):
    hr = phantom(0, (20, 20, 24))
    geometry = Geometry.of_hr(hr.shape, Degradation.by_factor((1, 1, 4), kernel), (1, 1, 1))
    matrix = geometry.matrix(2).astype(np.float32)
    model = load_model("builtin", load_config(None, [EXACT, "sample.consistent=true"]))
    errors = []
    for each in (builtin, model):
        result = each.restore(hr @ matrix.T, geometry).voxels
        assert result.min() == 0
        errors.append(np.sqrt(np.square((result - hr) @ matrix.T).mean()))
    assert errors[1] < (0.01 if kernel == "box" else 0.2 * errors[0])


@pytest.mark.parametrize(("version", "empty_slices"), [(1, 4), (2, 1)])
def test_only_the_new_any_spacing_network_is_given_fewer_empty_slices(version, empty_slices):
    lr = np.zeros((30, 30, 20))
    lr[10:20, 10:20, 9:11] = lr[8:22, 15, 10] = lr[15, 8:22, 10] = lr[15, 15, 8:12] = 1
    method = build_method(load_config("any-spacing", [f"network.version={version}"]))
    geometry = Geometry.of_lr(lr.shape, Degradation.by_factor((1, 1, 3), "box"))
    box = CropBox.of_anatomy(lr, geometry, method, (2, 2))
    assert box.lr == (slice(4, 26), slice(4, 26), slice(8 - empty_slices, 12 + empty_slices))
