"""What `predict` says about a scan's kind, header and output grid."""

import json
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from srdbm_dist import load_model, predict_scan
from srdbm_dist.inference.base import Restoration
from srdbm_dist.inference.loading import Interpolation
from tests.io.dicom_writer import edit, write_series
from tests.messages import lines_naming, warnings_in
from tests.support import phantom, save

pytestmark = pytest.mark.integration

LR = phantom(0, (20, 20, 6))
THICK = np.diag([1.0, 1, 4, 1])


@pytest.fixture
def check(cli):
    """Checks a scan as `predict builtin` does, without running the model."""

    def call(scan, *arguments, code=0):
        command = ("predict", "builtin", scan, "--out", "hr.nii", "--dry-run", *arguments)
        return cli(*command, code=code)

    return call


def scan_with(voxels=LR, affine=THICK, name="lr.nii", **sidecar):
    if sidecar:
        Path(name).with_suffix(".json").write_text(json.dumps(sidecar))
    return save(Path(name), np.float32(voxels), affine)


def test_an_ordinary_scan_gets_no_warning(check):
    assert not warnings_in(check(scan_with(np.pad(phantom(0, (40, 40, 20))[..., ::3], 2))))


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        ({"voxels": np.digitize(LR, [1, 550, 650])}, "--labels"),
        ({"voxels": 1000 * (LR > 0)}, "--labels"),
        ({"name": "lr_probseg.nii"}, "label maps"),
        ({"voxels": LR / 10 - 1000 * (LR == 0)}, "CT"),
        ({"Modality": "CT"}, "CT"),
        ({"voxels": np.angle(np.exp(1j * LR))}, "phase"),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "P"]}, "phase"),
        ({"name": "sub-1_part-phase_T2w.nii"}, "phase"),
        ({"affine": np.eye(4)}, "identity"),
        ({"affine": np.diag([0.001, 0.001, 0.004, 1])}, "units"),
        ({"affine": np.diag([0.25, 0.25, 1, 1])}, "--spacing 0.25"),
        ({"affine": np.diag([4, 0.5, 0.5, 1])}, "--spacing 1,0.5,0.5"),
        ({"SliceThickness": 0.4}, "--thickness"),
        ({"SliceThickness": 3, "SpacingBetweenSlices": 3}, "resampled"),
        ({"SliceEncodingDirection": "i"}, "data.plane"),
    ],
)
def test_a_doubtful_scan_gets_a_warning(check, arguments, word):
    scan = scan_with(**arguments)
    assert lines_naming(check(scan), "Warning", scan.name, word)


def test_a_ct_series_gets_a_warning(check, tmp_path):
    edit(write_series(tmp_path / "series", LR), Modality="CT")
    assert lines_naming(check("series"), "Warning", "CT")


def test_an_outlier_is_named_by_its_index_in_the_file(check):
    voxels = LR.transpose(2, 0, 1).copy()
    voxels[3, 8, 11] = 1e6
    affine = np.array([[0, -1, 0, 50], [0, 0, 1, 0], [4, 0, 0, 0], [0, 0, 0, 1]])
    assert lines_naming(
        check(scan_with(voxels, affine)), "Warning", "(3, 8, 11)", "(42, 11, 12) mm"
    )


@dataclass(frozen=True, kw_only=True)
class Hallucinating(Interpolation):
    """Adds a small bright spot, too small to raise the RMS of the whole volume."""

    def _restore_ordinary(self, lr, geometry):
        voxels = super()._restore_ordinary(lr, geometry).voxels
        voxels[20:23, 30:33, 16:20] += 400
        return Restoration(voxels)


def test_a_local_fault_gets_a_warning_with_its_position(caplog, monkeypatch):
    monkeypatch.setattr("srdbm_dist.utils.console.log.propagate", True)
    card, scan = load_model("builtin").card, scan_with(phantom(0, (48, 48, 9)))
    for kind in (Interpolation, Hallucinating):
        model = kind(degradation=card.domain.degradation, card=card, orders=(3, 3, 3))
        predict_scan(model, scan, "hr.nii")
        found = {line for line in caplog.messages if "disagrees" in line}
        assert len(found) == (kind is Hallucinating)
    assert "voxel (21, 31, 4)" in found.pop()


def test_the_share_of_the_anatomy_in_the_like_grid_is_reported(check):
    def like(shape, corner, degrees=0):
        affine = np.eye(4)
        affine[:3] = np.c_[Rotation.from_euler("z", degrees, degrees=True).as_matrix(), corner]
        return "--like", save(Path("like.nii"), np.zeros(shape, np.uint8), affine)

    scan = scan_with()
    assert lines_naming(check(scan, *like((20, 20, 24), (0, 0, -1.5))), "like.nii", "100%")
    assert lines_naming(check(scan, *like((10, 20, 24), (0, 0, -1.5))), "Warning", "50%")
    assert lines_naming(check(scan, *like((1, 1, 1), (9, 9, 9))), "Warning", "like.nii")
    assert "outside" in check(scan, *like((9, 9, 9), (18, 18, 18)), code=2)
    assert "outside" in check(scan, *like((20, 20, 24), (30, 16, 0), 45), code=2)


@pytest.mark.parametrize("source", ["dim_info", "direction", "orientation", "dicom"])
def test_the_stated_slice_axis_comes_before_the_spacing(check, tmp_path, source):
    """The pixels are longer than the slices are thick, as with a low phase resolution."""
    sidecars = {
        "direction": {"SliceEncodingDirection": "j-"},
        "orientation": {"ImageOrientationPatientDICOM": [1, 0, 0, 0, 0, -1]},
    }
    scan = scan_with(LR, np.diag([1, 3, 3.6, 1]), **sidecars.get(source, {}))
    if source == "dim_info":
        assert "axial slices" in check(scan)
        image = nib.load(scan, mmap=False)
        image.header.set_dim_info(slice=1)
        nib.save(image, scan := "stated.nii")
    elif source == "dicom":
        edit(
            write_series(scan := tmp_path / "series", LR),
            ImageOrientationPatient=[1, 0, 0, 0, 0, -1],
            ImagePositionPatient=lambda n: [0, 3 * n, 0],
            PixelSpacing=[3.6, 1],
        )
    assert lines_naming(check(scan), "coronal slices", "3 mm")
    assert "axial slices" in check(scan, "data.plane=axial")


@pytest.mark.parametrize("name", ["Lr.JSON", "Lr.nii.gz.json", "Lr.nii.json", "lr.json"])
def test_a_sidecar_is_found_under_any_usual_name(check, name):
    Path(name).write_text('{"Note": "a\tb", "SliceThickness": "2.5"}', "utf-16")
    scan = scan_with(name="Lr.nii.gz")
    Path("gathered.nii.gz").symlink_to(scan)
    assert "2.5 mm thick" in check(scan) and "2.5 mm thick" in check("gathered.nii.gz")


def test_a_sidecar_that_was_not_fetched_gets_a_warning(check):
    Path("lr.json").symlink_to(".git/annex/objects/missing")
    assert lines_naming(check(scan_with()), "Warning", "lr.json")
