"""--spacing, --like and --thickness: results lie where they should, in the scan's units."""

import json

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.spatial.transform import Rotation

from srdbm_dist import load_config, load_model, predict_scan, prepare_store, train_model
from srdbm_dist.errors import UserError
from tests.io.dicom_writer import write_series
from tests.messages import lines_naming
from tests.support import SLAB, phantom, save

pytestmark = pytest.mark.integration

ANGLES = st.tuples(*[st.floats(-0.3, 0.3)] * 3)
STORAGE = st.sampled_from(
    [[[0, 1], [1, 1], [2, 1]], [[2, -1], [0, 1], [1, -1]], [[1, 1], [2, -1], [0, 1]]]
)


def world(image):
    """Return the position of each voxel in millimetres, along a last axis."""
    x, y, z = (index[..., None] for index in np.indices(image.shape, sparse=True))
    along_x, along_y, along_z, origin = image.affine[:3].T
    return origin + x * along_x + y * along_y + z * along_z


def squared_length(vectors):
    return np.einsum("...i,...i", vectors, vectors)


def hill(places):
    """Wide enough for slices of 4 mm to catch all of it."""
    return 100 + 900 * np.exp(-squared_length(places - [2, -1, 3]) / (2 * 9**2))


def grid_of(spacing, angles, extent):
    """Return a blank cube of `extent` millimetres around the origin."""
    shape = np.round(extent / np.array(spacing)).astype(int)
    matrix = Rotation.from_rotvec(angles).as_matrix() * spacing
    affine = nib.affines.from_matvec(matrix, -matrix @ (shape - 1) / 2)
    return nib.Nifti1Image(np.zeros(shape, np.uint8), affine)


def scan_of(spacing, angles=(0, 0, 0), extent=56):
    """Return the hill, sampled on such a grid."""
    grid = grid_of(spacing, angles, extent)
    return nib.Nifti1Image(np.float32(hill(world(grid))), grid.affine)


def assert_is_the_hill(result):
    """Interpolation errs by 2% here, but evenly all round, so a fit finds any shift."""
    places = world(result)
    inside = squared_length(places) < 18**2
    places, errors = places[inside], result.get_fdata()[inside] - hill(places[inside])
    slopes = np.stack([hill(places + step / 2) - hill(places - step / 2) for step in np.eye(3)], 1)
    assert np.abs(errors).max() < 40 and np.abs(np.linalg.lstsq(slopes, errors)[0]).max() < 0.1


@pytest.fixture(scope="module", params=["tricubic", "any-spacing", "one factor"])
def untrained(request, store, tmp_path_factory):
    """Networks that have not left their cubic interpolation."""
    if request.param == "tricubic":
        return load_model("tricubic")
    preset = "any-spacing" if request.param == "any-spacing" else "fast"
    settings = ["train.steps=1", "train.lr=1e-12", "network.width=4", "network.fine_width=2"]
    settings += [
        "network.blocks=1",
        "train.crop=8",
        "method.uncertainty=none",
        "tracking.enabled=false",
    ]
    return load_model(
        train_model(store, tmp_path_factory.mktemp("run"), load_config(preset, settings))
    )


@pytest.mark.slow
@given(
    st.floats(1.5, 2.5), st.floats(2.6, 4), ANGLES, STORAGE, st.tuples(*[st.floats(1.2, 2.4)] * 3)
)
def test_spacing_is_in_the_scans_own_axis_order(
    tmp_path_factory, untrained, pixel, gap, angles, storage, spacing
):
    folder = tmp_path_factory.mktemp("spacing")
    scan = scan_of((pixel, pixel, gap), angles).as_reoriented(storage)
    nib.save(scan, folder / "lr.nii")
    result = nib.load(
        predict_scan(untrained, folder / "lr.nii", folder / "hr.nii", spacing=spacing)
    )
    assert result.header.get_zooms() == pytest.approx(spacing, rel=1e-5)
    assert nib.aff2axcodes(result.affine) == nib.aff2axcodes(scan.affine)
    extents = [np.multiply(each.shape, each.header.get_zooms()) for each in (result, scan)]
    assert (np.abs(extents[0] - extents[1]) <= np.multiply(spacing, 0.501)).all()
    assert_is_the_hill(result)


@pytest.mark.slow
@given(ANGLES, st.booleans(), STORAGE, st.sampled_from([40, 76]))
def test_like_gives_that_grid_even_if_oblique_smaller_or_larger(
    tmp_path_factory, untrained, angles, is_parallel, storage, extent
):
    folder = tmp_path_factory.mktemp("like")
    nib.save(scan_of((2, 2, 3.7), angles), folder / "lr.nii")
    grid = grid_of((1.7, 2.1, 1.6), angles if is_parallel else (0.2, 0, 0), extent).as_reoriented(
        storage
    )
    save(folder / "blank.nii", np.zeros((*grid.shape, 2), np.uint8), grid.affine)
    paths = folder / "lr.nii", folder / "hr.nii"
    result = nib.load(predict_scan(untrained, *paths, like=folder / "blank.nii"))
    assert result.shape == grid.shape
    np.testing.assert_allclose(result.affine, grid.affine, atol=1e-4)
    assert_is_the_hill(result)
    is_outside = squared_length(world(result)) > 56**2
    assert is_outside.any() == (extent > 56) and not result.get_fdata()[is_outside].any()


def test_pixels_finer_than_the_output_are_smoothed_before_they_are_sampled(untrained, tmp_path):
    stripes = 500 + 100 * np.cos(2 * np.pi * np.arange(60) / 3)  # every third pixel is 600
    save(
        tmp_path / "lr.nii",
        np.float32(stripes[:, None, None] * np.ones((9, 6))),
        np.diag([0.4, 1, 4, 1]),
    )
    result = nib.load(predict_scan(untrained, "lr.nii", "hr.nii", spacing=1.2))
    np.testing.assert_allclose(result.get_fdata()[2:-2], 500, atol=10)


def test_data_spacing_has_the_through_plane_axis_last(cli, tmp_path):
    nib.save(scan_of((5, 1, 1)), "lr.nii")
    assert "Warning" not in cli(
        "predict", "tricubic", "lr.nii", "-o", "hr.nii", "data.spacing=1,1,2"
    )
    assert nib.load("hr.nii").header.get_zooms() == (2, 1, 1)
    both = ("data.spacing=2", "data.factor=2", "--spacing", "3,1,1", "--thickness", 4)
    output = cli("predict", "tricubic", "lr.nii", "-o", "hr.nii", *both)
    assert nib.load("hr.nii").header.get_zooms() == (3, 1, 1)
    for key in ("data.spacing", "data.factor", "--thickness"):
        assert lines_naming(output, "Warning", key)


def test_a_model_of_one_factor_enlarges_the_thick_axis_and_says_so(cli, manifest):
    config = load_config(SLAB, ["data.factor=1,1,4", "train.steps=1", "method.uncertainty=none"])
    run = train_model(prepare_store(manifest, "store", config), "run", config)
    for spacing, factor in {
        (0.45, 4.4, 0.45): (1, 4, 1),
        (5, 0.9, 0.9): (4, 1, 1),
        (0.9, 0.9, 5): (1, 1, 4),
        (2, 2, 2): (1, 1, 4),
    }.items():
        nib.save(scan_of(spacing, extent=20), "lr.nii")
        output = cli("predict", run, "lr.nii", "--out", "hr.nii")
        assert nib.load("hr.nii").header.get_zooms() == pytest.approx(np.divide(spacing, factor))
        assert lines_naming(output, "lr.nii", " {} × {} × {}".format(*factor))


def test_thickness_comes_from_the_flag_the_sidecar_dicom_or_the_spacing(cli, any_spacing, tmp_path):
    def predicted(scan, *more):
        output = cli("predict", any_spacing, scan, "--out", "hr.nii", *more)
        return output, nib.load("hr.nii", mmap=False).get_fdata()

    save(tmp_path / "lr.nii.gz", phantom(0, (16, 14, 6)), np.diag([1, 1, 5, 1]))
    output, assumed = predicted("lr.nii.gz")
    assert lines_naming(output, " 5 mm", "thick") and "Warning" not in output
    (tmp_path / "lr.json").write_text(json.dumps({"SliceThickness": 4}), encoding="utf-8-sig")
    output, stated = predicted("lr.nii.gz")
    assert lines_naming(output, " 4 mm", "thick") and (stated != assumed).any()
    np.testing.assert_array_equal(predicted("lr.nii.gz", "--thickness", 5)[1], assumed)
    for content, said in {
        "{": "SliceThickness",
        '{"SliceThickness": 50}': "50 mm",
    }.items():
        (tmp_path / "lr.json").write_text(content)
        output, result = predicted("lr.nii.gz")
        assert lines_naming(output, "Warning", "lr.nii.gz", said) and (result == assumed).all()
    write_series(tmp_path / "series", phantom(0, (16, 14, 6)), thickness=2.4)
    assert lines_naming(predicted("series")[0], " 2.4 mm", "thick")


def test_thickness_is_inherited_within_a_bids_tree(cli, any_spacing, tmp_path):
    scan = "bids/sub-01/anat/sub-01_acq-fast_FLAIR.nii"
    save(tmp_path / scan, phantom(0, (16, 14, 6)), np.diag([1, 1, 5, 1]))
    for name, content, expected in (
        ("FLAIR.json", {"SliceThickness": 1.5}, 5),
        ("bids/FLAIR.json", {"SliceThickness": 2}, 5),  # not yet a BIDS tree
        ("bids/dataset_description.json", {}, 2),
        ("bids/acq-fast_FLAIR.json", {"SliceThickness": 3}, 3),
        ("bids/sub-01/sub-01_T1w.json", {"SliceThickness": 1.5}, 3),
        ("bids/sub-01/sub-01_acq-slow_FLAIR.json", {"SliceThickness": 1.5}, 3),
        ("bids/sub-01/sub-01_FLAIR.json", {"SliceThickness": 4}, 4),
        (scan.replace(".nii", ".json"), {"EchoTime": 0.1}, 4),
        (scan.replace(".nii", ".json"), {"SliceThickness": 4.5}, 4.5),
    ):
        (tmp_path / name).write_text(json.dumps(content))
        output = cli("predict", any_spacing, scan, "--out", "hr.nii")
        assert lines_naming(output, f" {expected} mm", "thick")


def test_the_picture_shows_three_planes_of_input_and_output(tmp_path):
    nib.save(scan_of((1, 5, 1)).as_reoriented([[2, -1], [0, 1], [1, 1]]), "lr.nii")
    predict_scan("tricubic", "lr.nii", "hr.nii", spacing=1, picture="both.png")
    picture = np.asarray(Image.open("both.png").convert("L"), float)
    side = len(picture) // 2
    assert picture.shape == (2 * side, 3 * side)
    steps = np.abs(np.diff(picture[:, side // 2 + 10])).reshape(-1)  # down the axial views
    assert steps[30 : side - 5].max() > 3 * steps[side + 30 : -5].max() > 0


@pytest.mark.parametrize(
    ("words", "names"),
    [
        ("--spacing 0", ["--spacing", 0]),
        ("--spacing 1,1", ["--spacing", "1,1"]),
        ("--spacing nan", ["--spacing", "nan"]),
        ("--spacing 0.001", ["input.max_voxels"]),
        ("--spacing 1 --like far.nii", ["--spacing", "--like"]),
        ("--like nowhere.nii", ["--like", "nowhere.nii"]),
        ("--like far.nii", ["far.nii", "outside"]),
        ("--like far.nii --out far.nii", ["far.nii", "input"]),
        ("--thickness -1", ["--thickness", "-1"]),
        ("--thickness 5000", ["--thickness", 5000]),
        ("--adapt nan", ["--adapt", "nan"]),
        ("--picture a.jpg", ["--picture", ".png"]),
    ],
)
def test_a_mistake_is_refused_and_writes_nothing(cli, any_spacing, tmp_path, words, names):
    nib.save(scan_of((2, 2, 5)), "lr.nii")
    save(tmp_path / "far.nii", np.ones((4, 4, 4)), nib.affines.from_matvec(np.eye(3), [200, 0, 0]))
    output = cli("predict", any_spacing, "lr.nii", "--out", "hr.nii", *words.split(), code=2)
    assert lines_naming(output, *names), output
    assert not (tmp_path / "hr.nii").exists()


def test_only_an_any_spacing_model_adapts(trained):
    nib.save(scan_of((2, 2, 5)), "lr.nii")
    with pytest.raises(UserError, match=r"--adapt.*any-spacing"):
        predict_scan(trained, "lr.nii", "hr.nii", adapt=1)
