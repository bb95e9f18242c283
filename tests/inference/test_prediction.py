"""Predicting one scan keeps its position, orientation and units."""

import itertools
import shutil

import nibabel as nib
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from srdbm_dist import load_config, load_model, predict_scan
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.imaging.outliers import SeparatedOutliers
from tests.messages import lines_naming
from tests.parts import degraded
from tests.support import phantom, save

LR = phantom(5, (9, 11, 6))
LR_AFFINE = np.diag([4.0, 4, 4, 1])
ORIENTATIONS = [
    np.c_[order, signs]
    for order in itertools.permutations(range(3))
    for signs in itertools.product((1, -1), repeat=3)
]


def centre_in_mm(voxels, affine):
    return nib.affines.apply_affine(affine, ndimage.center_of_mass(voxels))


@pytest.mark.integration
@given(
    orientation=st.sampled_from(ORIENTATIONS),
    shape=st.tuples(*[st.integers(44, 55)] * 3),
    factor=st.tuples(st.integers(2, 4), st.integers(1, 4), st.integers(1, 4)),
    spacing=st.tuples(*[st.floats(0.4, 3)] * 3),
    angles=st.tuples(*[st.floats(-0.4, 0.4)] * 3),
    offset=st.tuples(*[st.floats(-2, 2)] * 3),
    kernel=st.sampled_from(["box", "linear", "gaussian", "kspace"]),
    plane=st.sampled_from(["axial", "coronal", "sagittal"]),
)
def test_a_landmark_keeps_its_place_through_degrade_and_predict(
    tmp_path_factory, orientation, shape, factor, spacing, angles, offset, kernel, plane
):
    folder = tmp_path_factory.mktemp("landmark")
    affine = nib.affines.from_matvec(
        Rotation.from_rotvec(angles).as_matrix() * spacing, [-30, 12, 7]
    )
    centre = np.array(shape) / 2 + offset
    blob = np.exp(-((np.indices(shape).T - centre) ** 2).sum(-1).T / (2 * 4.5**2))
    landmark = nib.affines.apply_affine(affine, centre)

    lr = degraded(Volume(blob, affine).in_plane(plane), factor, kernel)
    np.testing.assert_allclose(centre_in_mm(lr.voxels, lr.affine), landmark, atol=0.01)
    # On some grids the blob's peak counts as an outlier, which ramps enlarge in place of a spline.
    assume(SeparatedOutliers.of(lr.voxels).excess is None)
    stored = nib.Nifti1Image(lr.voxels, lr.affine).as_reoriented(orientation)
    nib.save(stored, folder / "lr.nii")
    config = load_config(None, [f"data.factor={list(factor)}", f"data.plane={plane}"])
    result = nib.load(predict_scan("tricubic", folder / "lr.nii", folder / "hr.nii", config))
    np.testing.assert_allclose(centre_in_mm(result.get_fdata(), result.affine), landmark, atol=0.01)
    assert nib.aff2axcodes(result.affine) == nib.aff2axcodes(stored.affine)
    np.testing.assert_allclose(result.get_qform(), result.get_sform(), atol=1e-2)


@pytest.fixture(scope="module")
def model_and_answer(trained):
    """A loaded model, and what it makes of LR."""
    model = load_model(trained)
    return model, model.upsample(LR)


@pytest.mark.integration
@given(st.sampled_from(ORIENTATIONS))
def test_a_network_gives_one_answer_in_any_storage_order(
    tmp_path_factory, model_and_answer, orientation
):
    model, expected = model_and_answer
    folder = tmp_path_factory.mktemp("order")
    nib.save(nib.Nifti1Image(LR, LR_AFFINE).as_reoriented(orientation), folder / "lr.nii")
    result = nib.as_closest_canonical(
        nib.load(predict_scan(model, folder / "lr.nii", folder / "hr.nii.gz"))
    )
    np.testing.assert_array_equal(result.get_fdata(), expected)
    np.testing.assert_allclose(result.affine, nib.affines.from_matvec(np.eye(3), [-1.5] * 3))


def test_output_is_in_the_inputs_units(trained, tmp_path):
    config = load_config(None, ["sample.precision=fp32"])
    image = nib.Nifti1Image(275 * LR, np.diag([0.004] * 3 + [1]))
    image.header.set_xyzt_units("meter")
    nib.save(image, "lr.nii")
    result = nib.load(predict_scan(trained, "lr.nii", "hr.nii", config))
    expected = load_model(trained, config).upsample(LR)
    np.testing.assert_allclose(result.get_fdata() / 275, expected, atol=0.01)
    # An offset changes nothing either, among scans whose background is neither 0 nor padding.
    model = load_model(trained, config)
    shifted = (model.upsample(275 * LR + 300_000) - 300_000) / 275
    np.testing.assert_allclose(200 * model.upsample(LR / 200 + 3) - 600, shifted, atol=0.01)
    assert result.header.get_xyzt_units()[0] == "meter"
    np.testing.assert_allclose(result.header.get_zooms(), 0.001, rtol=1e-5)
    assert expected.mean() == pytest.approx(LR.mean(), rel=0.2)


@pytest.mark.parametrize(("spacing", "warns"), [(4, False), (4.2, False), (1, True), (6, True)])
def test_an_unfamiliar_spacing_is_warned_of(cli, trained, tmp_path, spacing, warns):
    save(tmp_path / "lr.nii", LR, np.diag([spacing] * 3 + [1]))
    output = cli("predict", trained, "lr.nii", "--out", "hr.nii")
    assert bool(lines_naming(output, "Warning", "4 × 4 × 4 mm")) == warns


def test_the_input_is_never_overwritten(tmp_path):
    path = save(tmp_path / "lr.nii", LR)
    with pytest.raises(UserError, match=r"lr\.nii.*input"):
        predict_scan("tricubic", path, "./lr.nii")


def test_a_model_can_be_moved_but_not_altered(trained, tmp_path):
    moved = shutil.copytree(trained / "model", tmp_path / "elsewhere")
    np.testing.assert_array_equal(load_model(moved).upsample(LR), load_model(trained).upsample(LR))
    card = moved / "config.json"
    whole = card.read_text()
    card.write_text(whole.replace('"srdbm"', '"invented-later"'))
    with pytest.raises(UserError, match=r"config\.json.*method\.name"):
        load_model(moved)
    card.write_text(whole)
    weights = moved / "model.safetensors"
    weights.write_bytes(weights.read_bytes()[:-4] + b"\0\0\0\1")
    with pytest.raises(UserError, match="checksum"):
        load_model(moved)
