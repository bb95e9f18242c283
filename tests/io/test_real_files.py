"""Files from scanners and other tools, against their known answers."""

import nibabel as nib
import numpy as np
import pydicom
import pytest

from srdbm_dist import load_config, predict_scan
from srdbm_dist.config.sections import InputConfig
from srdbm_dist.io.reader import read_scan
from srdbm_dist.io.scan import ScanError
from tests.support import REAL_DATA, needs_real_data

pytestmark = needs_real_data
FORMATS = REAL_DATA / "formats"

THREE_D = [
    "minc/minc1_tiny.mnc",
    "nifti/pair/ras.hdr",
    "nifti/pair/ras.img",
    "nifti/bigendian_anatomical.nii",
    "nifti/resampled_anat_moved.nii",
    "nifti/negative_values_qform_only_T2w.nii.gz",
]
FOUR_D = [
    "minc/minc1_4d.mnc",
    "nifti/scaled_4d_functional.nii",
    "nifti/nifti2_example.nii.gz",
    "nifti/oblique_4d_example4d.nii.gz",
    "parrec/phantom_varscale.PAR",
    "parrec/phantom_EPI_asc_CLEAR_2_1.REC",
]


def assert_matches(name, reference, **options):
    volume = read_scan(FORMATS / name, InputConfig(**options)).volume.in_plane("axial")
    reference = nib.as_closest_canonical(reference)
    np.testing.assert_allclose(
        volume.voxels, np.nan_to_num(reference.get_fdata()), rtol=1e-5, atol=1e-4
    )
    np.testing.assert_allclose(volume.affine, reference.affine, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "reference"),
    [
        *((name, name) for name in THREE_D),
        *(
            (f"nifti/orient_{axes}.nii.gz", "nifti/orient_RAS.nii.gz")
            for axes in ("RAS", "LPS", "PIR")
        ),
        *(
            (f"same_volume/{name}", "same_volume/mgh.mgz")
            for name in ("dicom", "mgh.mgz", "mha.mha", "nrrd.nhdr")
        ),
        *(
            (f"dicom/philips_{kind}_T1/series", f"dicom/philips_{kind}_T1/ref.nii.gz")
            for kind in ("classic", "enhanced")
        ),
    ],
)
def test_a_file_gives_its_known_answer(name, reference):
    image = nib.load(FORMATS / reference)
    assert_matches(name, nib.Nifti1Image(image.get_fdata(), image.affine))


@pytest.mark.parametrize("name", FOUR_D)
def test_a_4d_file_is_refused_until_a_volume_is_chosen(name):
    with pytest.raises(ScanError, match=r"input\.volume"):
        read_scan(FORMATS / name, InputConfig())
    image = nib.load(FORMATS / name)
    second = image.get_fdata().take(1, axis=0 if name.endswith(".mnc") else 3)
    assert_matches(name, nib.Nifti1Image(second, image.affine), volume=1)


@pytest.mark.integration
@pytest.mark.parametrize("series", ["ProstateX-0000", "Prostate3T-03-0002"])
def test_a_prediction_overlays_its_oblique_dicom_source(tmp_path, series):
    source = REAL_DATA / "prostate" / series
    config = load_config(None, ["data.factor=[1,1,3]"])
    output = nib.load(predict_scan("tricubic", source, tmp_path / "out.nii", config))
    voxels = output.get_fdata()
    for file in source.iterdir():
        header = pydicom.dcmread(file)
        along_row, along_column = np.reshape(header.ImageOrientationPatient, (2, 3))
        for row, column in [(0, 0), (header.Rows - 1, header.Columns - 1), (150, 170)]:
            lps = header.ImagePositionPatient + header.PixelSpacing[1] * column * along_row
            lps += header.PixelSpacing[0] * row * along_column
            index = np.linalg.solve(output.affine, [-lps[0], -lps[1], lps[2], 1])[:3]
            assert np.linalg.norm(output.affine[:3, :3] @ (index - index.round())) < 0.01
            value = voxels[tuple(index.round().astype(int))]
            assert value == pytest.approx(header.pixel_array[row, column], abs=0.01)
