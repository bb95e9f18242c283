"""Results as other tools read them: ITK, DICOM, BIDS, label maps and 4D files."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import dcm2niix
import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK
from scipy import ndimage
from scipy.spatial.transform import Rotation

from srdbm_dist import load_config, predict_scan
from tests.io.dicom_writer import PRIVATE, edit, item, to_enhanced, write_series
from tests.messages import lines_naming, warnings_in
from tests.support import phantom, read_json, save

pytestmark = pytest.mark.integration

LR = phantom(0, (20, 18, 6)).round()
THICK = np.diag([1.0, 1, 4, 1])
FACTOR = "data.factor=1,1,4"


@pytest.fixture
def predict(cli):
    """Runs `srdbm predict` with an interpolation, which writes results as any model does."""

    def call(*arguments, code=0):
        return cli("predict", "tricubic", *arguments, code=code)

    return call


def canonical(path):
    image = nib.as_closest_canonical(nib.load(path))
    return image.get_fdata(), image.affine


def from_itk(image):
    """Return a SimpleITK image's voxels and affine in RAS order."""
    axes = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
    affine = np.diag([-1, -1, 1, 1]) @ np.vstack([np.c_[axes, image.GetOrigin()], [0, 0, 0, 1]])
    voxels = SimpleITK.GetArrayFromImage(image).T.astype(float)
    ras = nib.as_closest_canonical(nib.Nifti1Image(voxels, affine))
    return ras.get_fdata(), ras.affine


def assert_same_image(one, other, tolerance):
    np.testing.assert_allclose(one[1], other[1], atol=2e-3)
    np.testing.assert_allclose(one[0], other[0], atol=tolerance)


def scan_with_sform(change):
    exact = np.eye(4)
    exact[:3, :3] = Rotation.from_euler("xyz", [12, -8, 5], degrees=True).as_matrix() * [
        0.9,
        0.9,
        4,
    ]
    image = nib.Nifti1Image(LR, exact)
    image.set_qform(exact, 1)
    image.set_sform(change(exact), 1)
    nib.save(image, "lr.nii")
    return "lr.nii"


def test_a_rounded_sform_gives_a_result_that_itk_reads_alike(predict):
    scan = scan_with_sform(lambda affine: affine.round(3))
    assert not warnings_in(predict(scan, FACTOR, "--out", "hr.nii"))
    header = nib.load("hr.nii").header
    np.testing.assert_allclose(header.get_qform(coded=True)[0], header.get_sform(), atol=1e-5)
    assert_same_image(from_itk(SimpleITK.ReadImage("hr.nii")), canonical("hr.nii"), 0)


def test_a_sheared_result_opens_in_itk_and_can_be_made_orthogonal(predict):
    shear = np.eye(4)
    shear[1, 2] = 1.5
    scan = scan_with_sform(lambda affine: affine @ shear)
    assert lines_naming(predict(scan, FACTOR, "--out", "hr.nii"), "Warning", "--orthogonal")
    assert SimpleITK.ReadImage("hr.nii").GetSize() == (20, 18, 24)
    assert "sheared" not in predict(scan, FACTOR, "--out", "square.nii", "--orthogonal")
    assert_same_image(from_itk(SimpleITK.ReadImage("square.nii")), canonical("square.nii"), 0)

    def mass_and_centre(path):
        voxels, affine = canonical(path)
        centre = np.indices(voxels.shape).reshape(3, -1) @ voxels.ravel() / voxels.sum()
        return voxels.sum() * np.linalg.det(affine), affine @ [*centre, 1]

    (mass, centre), (square_mass, square_centre) = map(mass_and_centre, ("hr.nii", "square.nii"))
    assert square_mass == pytest.approx(mass, rel=0.02)
    np.testing.assert_allclose(square_centre, centre, atol=0.1)


def dicom_errors(file):
    report = subprocess.run(["dciodvfy", file], capture_output=True, text=True, errors="replace")
    assert "MRImage" in report.stderr
    return set(re.findall(r"(?m)^Error.*", report.stderr))


@pytest.fixture(params=["classic", "enhanced"])
def series(request, tmp_path):
    files = edit(
        write_series(tmp_path / "series", LR + 3),  # its intensities start at -4
        FrameOfReferenceUID="1.2.826.0.1.3680043.8.498.7",
        SpecificCharacterSet="ISO_IR 100",
        PatientName="Müller^Jörg",
        BodyPartExamined="KNEE",
        Laterality="L" if request.param == "classic" else None,
    )
    if request.param == "classic":
        return files[0]
    shared = item(FrameAnatomySequence=[item(FrameLaterality="L")])
    return edit([to_enhanced(files)], SharedFunctionalGroupsSequence=[shared])[0]


@pytest.mark.parametrize("grid", [(FACTOR,), ("--spacing", "0.6,0.9,1.1")])
def test_a_dicom_result_matches_the_nifti_result(predict, series, grid):
    predict("series", *grid, "--out", "hr.nii")
    predict("series", *grid, "--out", "hr", "--format", "dicom")
    expected = canonical("hr.nii")
    files = SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames("hr")
    assert_same_image(from_itk(SimpleITK.ReadImage(files)), expected, 0.02)
    Path("back").mkdir()
    subprocess.run([dcm2niix.bin, "-g", "i", "-f", "hr", "-o", "back", "hr"], check=True)
    assert_same_image(canonical("back/hr.nii"), expected, 0.02)


def test_a_dicom_result_is_a_new_derived_series_of_the_same_study(predict, series):
    told = predict("series", FACTOR, "--out", "hr", "--format", "dicom", "--picture", "hr.png")
    source, results = pydicom.dcmread(series), [*map(pydicom.dcmread, Path("hr").iterdir())]
    for name in ("PatientID", "PatientBirthDate", "StudyInstanceUID", "FrameOfReferenceUID"):
        assert {str(result[name].value) for result in results} == {str(source[name].value)}
    assert len({each.SeriesInstanceUID for each in (source, *results)}) == 2
    assert len({each.SOPInstanceUID for each in (source, *results)}) == 25
    first = results[0]
    assert first.PatientName == "Müller^Jörg" and first.ImageType[:2] == ["DERIVED", "SECONDARY"]
    assert re.search(r"(?i)synthetic.*research", first.SeriesDescription)
    assert not any(secret in told for secret in (*PRIVATE.values(), "Müller", "Secretid"))


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="needs Debian's dicom3tools")
def test_a_dicom_result_conforms_to_the_standard(predict, series):
    predict("series", FACTOR, "--out", "hr", "--format", "dicom")
    assert dicom_errors(series) and not dicom_errors(min(Path("hr").iterdir()))


def test_a_dicom_result_replaces_only_an_earlier_result(predict, tmp_path):
    write_series(tmp_path / "series", LR)
    command = ("series", "--format", "dicom", "--out")
    predict(*command, "hr", "data.factor=1,1,4")
    predict(*command, "hr", "data.factor=1,1,2")
    assert len([*Path("hr").iterdir()]) == 12
    Path("hr/notes.txt").touch()
    for out in ("hr", "series", "series/hr", "hr.dcm"):
        assert out in predict(*command, out, code=2)
    assert len([*Path("hr").iterdir()]) == 13 and len([*Path("series").iterdir()]) == 6
    assert "not DICOM" in predict(save(Path("a.nii"), LR, THICK), *command[1:], "new", code=2)

    predict(*command, "many/", FACTOR)
    assert "is finished" in predict(*command, "many/", FACTOR)
    max(Path("many/series").iterdir()).unlink()
    assert "is finished" not in predict(*command, "many/", FACTOR)
    assert len([*Path("many/series").iterdir()]) == 24


@pytest.fixture
def bids(tmp_path):
    names = ["sub-01/ses-a/anat/sub-01_ses-a_acq-2d_T2w", "sub-02/anat/sub-02_desc-n4_FLAIR"]
    for seed, name in enumerate(names):
        save(tmp_path / "raw" / f"{name}.nii.gz", phantom(seed, LR.shape), THICK)
    Path("raw/dataset_description.json").write_text('{"Name": "x", "BIDSVersion": "1.10.0"}')
    Path("raw/T2w.json").write_text('{"EchoTime": 0.09, "SliceThickness": 4, "PatientID": "x"}')
    return [Path("raw", f"{name}.nii.gz").resolve() for name in names]


def test_a_bids_derivative_is_valid_and_names_its_sources(predict, bids):
    from bidsschematools.schema import load_schema
    from bidsschematools.validator import validate_bids

    root = Path("raw/derivatives/srdbm")
    predict("raw", FACTOR, "--out", root, "--format", "bids")
    results = sorted(root.rglob("*.nii.gz"))
    assert [str(path.relative_to(root)) for path in results] == [
        "sub-01/ses-a/anat/sub-01_ses-a_acq-2d_desc-srdbm_T2w.nii.gz",
        "sub-02/anat/sub-02_desc-n4Srdbm_FLAIR.nii.gz",
    ]
    validation = validate_bids(str(root))
    assert not validation["path_tracking"] and len(validation["match_listing"]) == 5
    description = read_json(root / "dataset_description.json")
    fields = load_schema().rules.json.dataset.dataset_description.fields
    assert {key for key in fields if fields[key] == "required"} <= description.keys()
    assert description["DatasetType"] == "derivative"
    for result, source in zip(results, bids, strict=True):
        sidecar = read_json(result.with_suffix("").with_suffix(".json"))
        _, link, path = sidecar["Sources"][0].split(":")
        assert (root / description["DatasetLinks"][link] / path).resolve() == source
        assert sidecar["Model"]["Name"] == "tricubic" and sidecar["SkullStripped"] is True
        assert sidecar.get("EchoTime") == (0.09 if "T2w" in result.name else None)
        assert not {"SliceThickness", "PatientID"} & sidecar.keys()

    (root / "dataset_description.json").write_text(json.dumps(description | {"License": "CC0"}))
    other = save(Path("other/sub-03_T1w.nii"), LR, THICK)
    assert predict_scan(
        "tricubic", other, root, load_config(None, [FACTOR]), format="bids"
    ).exists()
    description = read_json(root / "dataset_description.json")
    assert description["License"] == "CC0" and len(description["DatasetLinks"]) == 2


def test_bids_output_refuses_other_names_and_other_data_sets(predict, bids):
    before = Path("raw/dataset_description.json").read_text()
    assert "derivatives" in predict(bids[0], "--out", "raw", "--format", "bids", code=2)
    assert Path("raw/dataset_description.json").read_text() == before
    scan = save(Path("flair.nii"), LR, THICK)
    assert "sub-01_" in predict(scan, "--out", "out", "--format", "bids", code=2)
    assert "dicom" in predict(scan, "--out", "out", "--format", "png", code=2)


def spheres(shape, affine, large_label):
    """Return two balls and a small one, sampled at the voxel centres of a grid."""
    places = np.moveaxis(np.indices(shape), 0, -1) @ affine[:3, :3].T + affine[:3, 3]
    labels = np.zeros(shape, np.int32)
    for value, centre, radius in [(7, 19, 15), (large_label, 17, 8), (-2, (35, 35, 4), 2.2)]:
        labels[np.linalg.norm(places - centre, axis=-1) < radius] = value
    return labels


@pytest.mark.parametrize("degrees", [0, 20])
def test_labels_get_smooth_boundaries_and_keep_their_values(predict, degrees):
    large = 614_454_277  # an id of the Allen atlas, which float32 cannot hold
    grid = np.eye(4)
    grid[:3] = np.c_[
        Rotation.from_euler("x", degrees, degrees=True).as_matrix(), [0, 0, -degrees / 2]
    ]
    save(Path("like.nii"), np.zeros((40, 46, 46), np.uint8), grid)
    save(Path("lr.nii"), phantom(0, (40, 40, 10)), THICK)
    thick = spheres((40, 40, 10), THICK, large)
    stored = nib.Nifti1Image(thick, THICK).as_reoriented([[2, -1], [0, 1], [1, 1]])
    nib.save(stored, "seg.nii")
    labels = ("--labels", "seg.nii", "--labels-out", "seg_hr.nii.gz")
    predict("lr.nii", "--out", "hr.nii", "--like", "like.nii", *labels)
    image, truth = nib.load("seg_hr.nii.gz"), spheres((40, 46, 46), grid, large)
    result = np.asarray(image.dataobj)
    np.testing.assert_array_equal(image.affine, nib.load("hr.nii").affine)
    assert result.dtype.kind == "i" and set(np.unique(result)) == {-2, 0, 7, large}
    mapping = np.linalg.inv(THICK) @ grid
    nearest = ndimage.affine_transform(thick, mapping, output_shape=truth.shape, order=0)
    assert (result != truth).sum() < 0.6 * (nearest != truth).sum()
    assert (result == -2).sum() == pytest.approx(4 * (thick == -2).sum(), rel=0.2)


def test_unusable_labels_are_refused_before_anything_is_written(predict):
    scan, far = save(Path("lr.nii"), LR, THICK), THICK + np.diag([500], 3)
    save(Path("soft.nii"), LR / 1000, THICK)
    save(Path("far.nii"), np.uint8(LR > 0), far)
    for arguments, word in [
        (("--labels", "soft.nii", "--labels-out", "out.nii"), "whole numbers"),
        (("--labels", "far.nii", "--labels-out", "out.nii"), "outside"),
        (("--labels", "far.nii", "--labels-out", "far.nii"), "--labels-out"),
        (("--labels", "far.nii", "--labels-out", "hr.nii"), "--labels-out"),
        (("--labels", "far.nii"), "--labels-out"),
    ]:
        assert word in predict(scan, "--out", "hr.nii", *arguments, code=2)
    assert not Path("hr.nii").exists()


def test_every_volume_of_a_4d_scan_goes_into_one_result(cli, any_spacing):
    volumes = np.stack([LR, 0 * LR, 50 * phantom(1, LR.shape)], -1)
    image = nib.Nifti1Image(volumes, THICK)
    image.header.set_xyzt_units("mm", "msec")
    image.header["pixdim"][4] = 2500
    nib.save(image, "lr.nii.gz")
    command = ("predict", any_spacing, "lr.nii.gz", "--out")
    assert "input.volume=all" in cli(*command, "all.nii", code=2)
    told = cli(*command, "all.nii", "input.volume=all", "--uncertainty", "interval.nii")
    assert "nan%" not in told and "volume 1," not in told  # the blank volume is no fault
    result = nib.load("all.nii")
    assert result.shape == nib.load("interval.nii").shape == (20, 18, 24, 3)
    assert (result.header.get_zooms()[3], result.header.get_xyzt_units()[1]) == (2.5, "sec")
    assert not result.get_fdata()[..., 1].any()
    for number in (0, 2):
        cli(*command, f"{number}.nii", f"input.volume={number}")
        np.testing.assert_array_equal(
            result.dataobj[..., number], nib.load(f"{number}.nii").dataobj
        )
    assert "predict" in cli("prepare", ".", "--out", "store", "input.volume=all", code=2)
