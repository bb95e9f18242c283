"""Reading every supported format, and refusing files that cannot be used."""

import gzip
import os
import shutil

import nibabel as nib
import numpy as np
import pytest
import SimpleITK

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.io.scan import ScanError, check_size
from tests.io import dicom_writer
from tests.io.known_scan import AFFINE, VOXELS, assert_reads_as, read, write_with_itk
from tests.support import save


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (nib.Nifti1Image, "a.nii"),
        (nib.Nifti2Image, "a.nii.gz"),
        (nib.Nifti1Pair, "a.hdr"),
        (nib.Nifti1Pair, "a.img.gz"),
        (nib.MGHImage, "a.mgz"),
    ],
)
@pytest.mark.parametrize("recase", [str.lower, str.upper, str.title])
def test_nibabel_formats_in_any_letter_case(tmp_path, kind, name, recase):
    nib.save(kind(VOXELS, AFFINE), tmp_path / name)
    for path in list(tmp_path.iterdir()):
        path.rename(recase(path.name))
    assert_reads_as(tmp_path / recase(name))


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr", "a.mha", "a.mhd"])
@pytest.mark.parametrize("recase", [str.lower, str.upper])
def test_itk_formats_in_any_letter_case(tmp_path, name, recase):
    assert_reads_as(write_with_itk(tmp_path / name).rename(tmp_path / recase(name)))


@pytest.mark.parametrize("dtype", ["u1", "i1", ">i2", "<u2", ">i4", "i8", ">f8"])
def test_any_type_byte_order_and_scaling(tmp_path, dtype):
    stored = (VOXELS // 8).astype(dtype)
    header = nib.Nifti1Header(endianness=">" if ">" in dtype else "<")
    image = nib.Nifti1Image(stored, AFFINE, header, dtype=stored.dtype)
    image.header.set_slope_inter(2.5, -40)
    nib.save(image, "a.nii")
    assert_reads_as(tmp_path / "a.nii", 2.5 * (VOXELS // 8) - 40)


@pytest.mark.parametrize(("unit", "per_mm"), [("meter", 0.001), ("micron", 1000), ("unknown", 1)])
def test_spatial_units(tmp_path, unit, per_mm):
    image = nib.Nifti1Image(VOXELS, np.diag([per_mm] * 3 + [1]) @ AFFINE)
    image.header.set_xyzt_units(unit, "sec")
    nib.save(image, "a.nii")
    assert_reads_as(tmp_path / "a.nii")


@pytest.mark.parametrize(("qform", "sform", "note"), [(1, 0, None), (0, 1, None), (1, 1, "qform")])
def test_qform_or_sform(tmp_path, qform, sform, note):
    image = nib.Nifti1Image(VOXELS, None)
    image.header.set_qform(np.eye(4) if sform else AFFINE, qform)
    image.header.set_sform(AFFINE if sform else np.eye(4), sform)
    nib.save(image, "a.nii")
    assert_reads_as(tmp_path / "a.nii")
    notes = read(tmp_path / "a.nii").notes
    if note:
        assert len(notes) == 1 and note in notes[0] and " mm" in notes[0]
    else:
        assert notes == []


def test_a_trailing_dimension_nan_and_a_misnamed_gzip(tmp_path):
    voxels = VOXELS.copy()
    voxels[VOXELS == 0] = np.nan
    path = save(tmp_path / "a.nii.gz", voxels[..., None], AFFINE).rename(tmp_path / "a.nii")
    assert_reads_as(path)
    assert "NaN" in read(path).notes[0]


def test_4d_needs_a_chosen_volume(tmp_path):
    path = save(tmp_path / "a.nii", np.stack([VOXELS + 1, VOXELS], axis=-1), AFFINE)
    for options in ({}, {"volume": 2}):
        with pytest.raises(ScanError, match=r"2 volumes.*input\.volume"):
            read(path, **options)
    assert_reads_as(path, volume=1)


def test_an_implausible_header_is_flagged(tmp_path):
    assert (
        "0.001 × 0.001 × 0.001 mm"
        in read(save(tmp_path / "a.nii", VOXELS, np.diag([0.001] * 3 + [1]))).notes[0]
    )


@pytest.mark.parametrize(
    ("voxels", "cause"),
    [
        (VOXELS.astype(np.complex64), "complex"),
        (np.zeros((4, 4, 4), [(c, "u1") for c in "RGB"]), "colou?r"),
        (np.full((4, 4, 4), 7, np.int16), "blank"),
        (np.full((4, 4, 4), np.nan), "blank"),
    ],
)
def test_unusable_content_is_refused(tmp_path, voxels, cause):
    with pytest.raises(ScanError, match=rf"a\.nii.*{cause}"):
        read(save(tmp_path / "a.nii", voxels))


def test_colour_is_refused_through_itk_too(tmp_path):
    SimpleITK.WriteImage(
        SimpleITK.GetImageFromArray(np.ones((4, 4, 4, 3), np.uint8), True), "a.mha"
    )
    with pytest.raises(ScanError, match=r"a\.mha.*colou?r"):
        read(tmp_path / "a.mha")


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.mgz", "a.nrrd", "a.mha"])
@pytest.mark.parametrize("share", [0, 0.02, 0.7])
def test_truncated_files_are_refused(tmp_path, name, share):
    path = (
        write_with_itk(tmp_path / name)
        if name[2:] in ("nrrd", "mha")
        else save(tmp_path / name, VOXELS)
    )
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ScanError, match=f"{name}.*truncated"):
        read(path)


def test_a_flipped_bit_in_a_gzip_is_refused(tmp_path):
    content = bytearray(
        gzip.compress(save(tmp_path / "a.nii", VOXELS).read_bytes(), compresslevel=0)
    )
    content[-500] ^= 1
    (tmp_path / "a.nii.gz").write_bytes(content)
    with pytest.raises(ScanError, match="damaged"):
        read(tmp_path / "a.nii.gz")


def test_size_is_refused_from_the_header(tmp_path):
    header = nib.Nifti1Header()
    header.set_data_shape((30000, 30000, 30000))
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(4))
    with pytest.raises(ScanError, match=r"input\.max_voxels"):
        read(tmp_path / "a.nii")
    check_size(tmp_path, (1000, 1000, 1000), InputConfig())  # a 300 mm cube at 0.3 mm


@pytest.mark.parametrize("compress", [False, True])
def test_dicom_among_stray_files_and_copies(tmp_path, compress):
    files = dicom_writer.write_series(tmp_path / "series", VOXELS, compress=compress)
    (tmp_path / "series" / "notes.txt").write_text("not an image")
    shutil.copy(files[3], tmp_path / "series" / "copy")
    for path in (tmp_path / "series", files[4]):
        assert_reads_as(path, 2 * VOXELS - 10, dicom_writer.AFFINE)


def test_a_missing_dicom_slice_is_named(tmp_path):
    dicom_writer.write_series(tmp_path, VOXELS)[4].unlink()
    with pytest.raises(ScanError, match=r"6\.00 mm.* 4 of 9.*3\.00 mm"):
        read(tmp_path)


@pytest.mark.parametrize("compress", [False, True])
def test_a_truncated_last_dicom_slice_is_named(tmp_path, compress):
    last = dicom_writer.write_series(tmp_path, VOXELS + 300, compress=compress)[-1]
    last.write_bytes(last.read_bytes()[:-30])
    with pytest.raises(ScanError, match=f"{last.name}.*truncated"):
        read(tmp_path)


def test_several_dicom_series_need_a_choice(tmp_path):
    dicom_writer.write_series(tmp_path, VOXELS + 5, "t2_tse_sag", 2)
    dicom_writer.write_series(tmp_path, VOXELS, "t2_tse_tra", 3)
    with pytest.raises(ScanError, match=r"(?s)input\.series.*t2_tse_sag.*t2_tse_tra"):
        read(tmp_path)
    for choice in ({"series": "*TRA"}, {"series": "3"}, {"pick": "last"}):
        assert_reads_as(tmp_path, 2 * VOXELS - 10, dicom_writer.AFFINE, **choice)


@pytest.mark.integration
@pytest.mark.parametrize("name", ["scan.nrrd", "scan.nhdr", "scan.mhd"])
def test_itk_formats_are_read_from_a_folder_whose_name_is_not_utf8(tmp_path, name):
    (tmp_path / "plain").mkdir()
    write_with_itk(tmp_path / "plain" / name)
    folder = (tmp_path / "plain").rename(tmp_path / os.fsdecode("Müller".encode("latin-1")))
    assert_reads_as(folder / name)
