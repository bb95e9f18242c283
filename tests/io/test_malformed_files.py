"""Files that are not what their names or headers say."""

import gzip
import shutil
import tempfile
import tracemalloc

import nibabel as nib
import numpy as np
import pytest

from srdbm_dist.io.scan import ScanError
from tests.io.dicom_writer import write_series
from tests.io.known_scan import AFFINE, VOXELS, assert_reads_as, read, write_with_itk
from tests.messages import lines_naming
from tests.support import save

ANNEX = "../.git/annex/objects/aa/bb/MD5E-s1--0.nii.gz"


@pytest.mark.parametrize("recase", [str.lower, str.upper])
def test_spms_mat_file_places_an_analyze_scan(tmp_path, recase):
    nib.save(nib.Spm2AnalyzeImage(VOXELS, AFFINE), "a.img")
    for path in list(tmp_path.iterdir()):
        path.rename(recase(path.name))
    assert_reads_as(tmp_path / recase("a.hdr"))
    (tmp_path / recase("a.mat")).write_text("1 0 0 0")
    with pytest.raises(ScanError, match=r"(?i)a\.mat\b.*SPM"):
        read(tmp_path / recase("a.img"))


def test_two_spacings_in_a_header_are_both_named(tmp_path):
    image = nib.Nifti1Image(VOXELS, np.eye(4))
    image.header["pixdim"][3] = 4
    nib.save(image, "a.nii")
    (note,) = read(tmp_path / "a.nii").notes
    assert lines_naming(note, "1 × 1 × 4 mm", "pixdim", "1 × 1 × 1 mm", "sform")


def test_a_cifti_file_is_refused(cli):
    axes = (
        nib.cifti2.ScalarAxis(["a"]),
        nib.cifti2.BrainModelAxis.from_mask(np.ones(9), "cortex_left"),
    )
    nib.save(nib.Cifti2Image(np.ones((1, 9), np.float32), axes), "a.nii")
    assert "CIFTI" in cli("predict", "tricubic", "a.nii", "--out", "b.nii", code=2)


@pytest.mark.parametrize("name", ["a.nii.gz", "a.nrrd", "a.img", "1.dcm"])
@pytest.mark.parametrize(
    ("link", "text", "cure"),
    [
        (ANNEX, None, "datalad get"),
        ("/unmounted/a", None, "/unmounted/a"),
        (None, "/annex/objects/MD5E-s1--0\n", "datalad get"),
        (None, "version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    ],
)
def test_content_that_was_not_fetched(cli, tmp_path, name, link, text, cure):
    file = tmp_path / "scans" / "p1" / name
    file.parent.mkdir(parents=True)
    file.symlink_to(link) if link else file.write_text(text)
    assert cure in cli("prepare", "scans", "--out", "store", code=2)
    assert cure in cli("predict", "tricubic", file, "--out", "b.nii", code=2)
    assert cure in cli("predict", "tricubic", file, "scans", "--out", "results", code=2)


def test_an_unfetched_last_slice_is_noticed(tmp_path):
    last = write_series(tmp_path, VOXELS)[-1]
    last.unlink()
    last.symlink_to(ANNEX)
    with pytest.raises(ScanError, match=f"{last.name}.*datalad get"):
        read(tmp_path)


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar"])
def test_archives_are_to_be_unpacked(cli, tmp_path, kind):
    write_series(tmp_path / "series", VOXELS)
    archive = shutil.make_archive("scans/p0", kind, "series")
    for given in (archive, "scans"):
        assert " unpack" in cli("prepare", given, "--out", "store", code=2).lower()
        assert " unpack" in cli("predict", "tricubic", given, "--out", "b.nii", code=2).lower()
    save(tmp_path / "scans" / "p1.nii", VOXELS)
    output = cli("prepare", "scans", "--write-manifest", "m.csv")
    assert lines_naming(output.lower(), "warning", "archive") and "p0." in output


@pytest.mark.parametrize("name", ["a.nii", "A.NII.GZ", "a.nrrd", "A.MHA", "a.mhd"])
def test_a_header_larger_than_its_file_is_refused_before_allocating(tmp_path, name):
    if "nii" in name.lower():
        header = nib.Nifti1Header()
        header.set_data_shape((1000, 1000, 1000))
        content = header.binaryblock + bytes(4) + np.random.default_rng(0).bytes(5000)
        (tmp_path / name).write_bytes(gzip.compress(content) if "GZ" in name else content)
    else:
        content = write_with_itk(tmp_path / name.lower()).read_bytes()
        (tmp_path / name).write_bytes(content.replace(b"14 12 10", b"1000 1000 1000"))
    tracemalloc.start()
    with pytest.raises(ScanError, match=rf"{name}.*4,000,000,\d\d\d bytes"):
        read(tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.parametrize("name", ["a.nii", "a.mgz", "a.mnc", "A.NRRD", "A.MHA"])
def test_messages_quote_the_users_path(tmp_path, monkeypatch, name):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    (tmp_path / name).write_text("nonsense " * 200)
    with pytest.raises(ScanError, match="damaged") as refusal:
        read(tmp_path / name)
    assert "scratch" not in str(refusal.value)
