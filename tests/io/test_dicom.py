"""Reading DICOM series as scanners, archives and anonymisers leave them."""

import bz2
import gzip
import lzma
import shutil

import numpy as np
import pydicom
import pytest
from pydicom.uid import generate_uid
from scipy.spatial.transform import Rotation

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.data.discovery.discover import discover_scans
from srdbm_dist.io.scan import ScanError
from tests.io.dicom_writer import AFFINE, LPS_AXES, ORIGIN, edit, to_enhanced, write_series
from tests.io.known_scan import assert_reads_as, read

pytestmark = pytest.mark.integration

VOXELS = np.random.default_rng(0).integers(10, 900, (14, 12, 6)).astype(np.float32)
TRUE = 2 * VOXELS - 10
UIDS = ("SeriesInstanceUID", "StudyInstanceUID", "SOPInstanceUID")
ANONYMISERS = {
    "a UID a file": dict.fromkeys(UIDS, lambda _: generate_uid()),
    "one UID for all": dict.fromkeys(UIDS, "1.2.3"),
    "no UIDs": dict.fromkeys(UIDS[:2]),
    "empty UIDs": dict.fromkeys(UIDS[:2], ""),
}


def one_series(folder, volumes):
    """Write a series with one volume for each dict of tags. Volume n holds VOXELS + n."""
    for n, tags in reversed(list(enumerate(volumes))):
        files = write_series(folder, VOXELS + n, number=20 - n)
        edit(files, SeriesInstanceUID="1.2.3", SeriesNumber=1, **tags)


def positions(offsets):
    return lambda n: [f"{x:.5f}" for x in ORIGIN + LPS_AXES @ offsets[n]]


@pytest.mark.slow
@pytest.mark.parametrize(
    "volumes",
    [
        [{"EchoTime": 4 * n, "EchoNumbers": n} for n in range(1, 12)],
        [{"EchoTime": 15, "EchoNumbers": 0}, {"EchoTime": 90, "EchoNumbers": 1}],
        [{"EchoTime": time} for time in (5, 12.7, 100)],
        [{"EchoTime": time, "AcquisitionNumber": n} for time in (4, 8) for n in (2, 10)],
        [{"EchoTime": 9}, {"EchoTime": 4, "ImageType": ["ORIGINAL", "PRIMARY", "P"]}],
    ],
)
def test_volumes_go_by_echo_time_and_acquisition(tmp_path, volumes):
    one_series(tmp_path, volumes)
    for n in {0, 1, len(volumes) - 1}:
        assert_reads_as(tmp_path, TRUE + 2 * n, AFFINE, volume=n)
    with pytest.raises(ScanError, match=f"(?s){len(volumes)} volumes.*1: .* ms") as refusal:
        read(tmp_path)
    assert f" {volumes[-1]['EchoTime']} ms" in str(refusal.value).splitlines()[-1]


def test_an_overlay_is_not_a_volume(tmp_path):
    for file in write_series(tmp_path, VOXELS):
        image = pydicom.dcmread(file)
        sizes = [(0x10, "US", 12), (0x11, "US", 14), (0x100, "US", 1), (0x102, "US", 0)]
        for tag, kind, value in [*sizes, (0x50, "SS", [1, 1]), (0x3000, "OW", b"\x0f" * 22)]:
            image.add_new((0x6000, tag), kind, value)
        image.save_as(file)
    assert_reads_as(tmp_path, TRUE, AFFINE)
    assert_reads_as(tmp_path, TRUE, AFFINE, volume=1)


@pytest.mark.parametrize(
    "odd",
    [
        {"ImageOrientationPatient": [0, 1, 0, 0, 0, -1]},
        {"ImagePositionPatient": None},
        {"Rows": 14, "Columns": 12},
    ],
)
def test_a_planning_picture_is_left_out_and_a_localiser_refused(tmp_path, odd):
    edit(write_series(tmp_path, VOXELS), SeriesInstanceUID="1.2.3")
    others = write_series(tmp_path, VOXELS, number=2)
    edit(others, SeriesInstanceUID="1.2.3", SeriesNumber=1, InstanceNumber=lambda n: 77 + n, **odd)
    with pytest.raises(ScanError, match="parallel"):
        read(tmp_path)
    for file in others[1:]:
        file.unlink()
    assert_reads_as(others[0], TRUE, AFFINE)
    assert " 77" in read(tmp_path).notes[0]


@pytest.mark.parametrize("ending", [".img", ".nii", ".IMA", "_mask.dcm"])
def test_any_file_name(tmp_path, ending):
    files = [f.rename(f.with_name(f.name + ending)) for f in write_series(tmp_path / "p", VOXELS)]
    assert_reads_as(files[2], TRUE, AFFINE)
    assert [entry.subject for entry in discover_scans(tmp_path, InputConfig()).entries] == ["p"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ANONYMISERS)
@pytest.mark.parametrize("compress", [False, True])
def test_anonymised_series_stay_whole_and_apart(tmp_path, name, compress):
    for n in range(2):
        for number, description in enumerate(("t1", "t2"), 1):
            voxels = VOXELS + 10 * n + number
            files = write_series(tmp_path / f"p{n}", voxels, description, number, compress=compress)
            edit(files, PatientID="ANON", PatientName="Anonymous", **ANONYMISERS[name])
    assert_reads_as(files[3], TRUE + 24, AFFINE)
    assert len(discover_scans(tmp_path, InputConfig()).questions) == 2
    listing = discover_scans(tmp_path, InputConfig(series="t1"))
    assert ([entry.id for entry in listing.entries], listing.mistakes) == (["p0", "p1"], [])
    for n, entry in enumerate(listing.entries):
        assert_reads_as(entry.path, TRUE + 20 * n + 2, AFFINE, series=entry.series)


def test_a_series_in_parts_and_with_a_copy_is_one(tmp_path):
    files = write_series(tmp_path / "a", VOXELS)
    (tmp_path / "b").mkdir()
    for file in files[3:]:
        shutil.move(file, tmp_path / "b")
    write_series(tmp_path / "copy", VOXELS)
    assert_reads_as(tmp_path, TRUE, AFFINE)


def test_one_slice_is_not_taken_for_the_whole(tmp_path):
    files = write_series(tmp_path / "all", VOXELS)
    with pytest.raises(ScanError, match=r"third.* slice\b"):
        read(files[2].rename(tmp_path / "third"))
    assert "slice" in read(files[0].rename(tmp_path / "third")).notes[0]


@pytest.mark.parametrize("seed", range(16))
def test_any_stack_is_placed_rightly(tmp_path, seed):
    """Oblique, numbered in any order, sheared as by a gantry's tilt, and with one gap 6% off."""
    rng = np.random.default_rng(seed)
    axes = Rotation.random(rng=rng).as_matrix()
    step = axes @ [0, 0.5 * (seed % 3 == 0), rng.choice([-3, 3])]
    places = ORIGIN + np.outer(np.arange(6) + 0.06 * (seed % 2) * (np.arange(6) > 0), step)
    numbers = [np.arange(6), np.arange(6)[::-1], rng.permutation(6), np.zeros(6)][seed // 4]
    edit(
        write_series(tmp_path, VOXELS),
        ImageOrientationPatient=[f"{x:.8f}" for x in axes.T[:2].ravel()],
        ImagePositionPatient=lambda n: [f"{x:.5f}" for x in places[n]],
        InstanceNumber=lambda n: int(numbers[n]) + 1,
    )
    volume = read(tmp_path).volume
    for x, y, z in [(0, 0, 0), (13, 2, 1), (5, 11, 3), (13, 11, 5)]:
        lps = places[z] + axes @ [0.8 * x, 0.7 * y, 0]
        index = np.linalg.solve(volume.affine, [-lps[0], -lps[1], lps[2], 1])[:3]
        assert np.abs(index - index.round()).max() < 0.06
        assert volume.voxels[tuple(index.round().astype(int))] == TRUE[x, y, z]


@pytest.mark.parametrize(
    ("tags", "cause"),
    [
        (
            {"ImagePositionPatient": positions([(n % 2, 0, 3 * n) for n in range(6)])},
            r"[\d.]+ voxels",
        ),
        ({"PixelSpacing": lambda n: [0.7, 0.8 + 0.1 * (n == 4)]}, r"[\d.]+ voxels|2 stacks"),
        ({"ImagePositionPatient": None}, "ImagePositionPatient"),
        ({"Rows": 30000, "Columns": 3000}, "truncated.*pixel data"),
    ],
)
def test_a_stack_that_cannot_be_placed_is_refused(tmp_path, tags, cause):
    edit(write_series(tmp_path, VOXELS), **tags)
    with pytest.raises(ScanError, match=cause):
        read(tmp_path)


def test_folders_of_one_patient_are_one_subject_and_phase_series_are_passed_over(tmp_path):
    for folder, patient, study in [("x", "a", 1), ("y", "a", 2), ("z", "b", 1)]:
        write_series(tmp_path / "mixed" / folder, VOXELS, patient=patient, study=study)
    write_series(tmp_path / "other" / "w", VOXELS, patient="c")
    phase = write_series(tmp_path / "other" / "w", VOXELS, number=2, patient="c")
    edit(phase, ImageType=["ORIGINAL", "PRIMARY", "P"])
    entries = discover_scans(tmp_path, InputConfig(pick="last")).entries
    assert [entry.id for entry in entries] == ["other", "x", "x_study2", "z"]
    assert entries[0].series != pydicom.dcmread(phase[0]).SeriesInstanceUID


@pytest.mark.parametrize(("packer", "ending"), [(gzip, ".dcm.gz"), (bz2, ".bz2"), (lzma, "")])
def test_files_that_were_compressed_one_by_one_are_read(tmp_path, packer, ending):
    files = write_series(tmp_path / "p", VOXELS)
    for file in files[2:]:  # a series that lacks its last slices would look complete
        packed = packer.compress(file.read_bytes())
        file.unlink()
        (last := file.with_name(file.name + ending)).write_bytes(packed)
    assert_reads_as(tmp_path, TRUE, AFFINE)
    assert_reads_as(last, TRUE, AFFINE)
    listing = discover_scans(tmp_path, InputConfig())
    assert ([entry.id for entry in listing.entries], listing.warnings) == (["p"], [])
    if packer is not bz2:  # which can decompress nothing of a block that is cut short
        last.write_bytes(packed[:-9])
        with pytest.raises(ScanError, match=f"{last.name}.*damaged"):
            read(tmp_path)


@pytest.mark.parametrize("compress", [False, True])
def test_a_slice_that_was_truncated_before_it_was_gzipped_is_refused(tmp_path, compress):
    last = write_series(tmp_path, VOXELS, compress=compress)[-1]
    last.write_bytes(gzip.compress(last.read_bytes()[:-40]))
    with pytest.raises(ScanError, match=f"{last.name}.*truncated"):
        read(tmp_path)


def test_a_slice_that_cannot_be_decompressed_is_not_left_out(tmp_path):
    last = write_series(tmp_path, VOXELS)[-1]
    last.rename(f"{last}.dcm.zst").write_bytes(b"\x28\xb5\x2f\xfd" + bytes(200))
    with pytest.raises(ScanError, match=r"zst.*Decompress"):
        read(tmp_path)


@pytest.mark.parametrize("kind", ["classic", "enhanced", "compressed enhanced"])
@pytest.mark.parametrize("tilt", [0, 0.2])
def test_each_slab_of_a_series_can_be_chosen(tmp_path, kind, tilt):
    turn = Rotation.from_rotvec([tilt, 0, 0]).as_matrix()
    axes = [LPS_AXES] * 3 + [turn @ LPS_AXES] * 3
    places = [ORIGIN + [0, 0, 40 * (n // 3)] + axes[n] @ [0, 0, 3 * (n % 3)] for n in range(6)]
    files = edit(
        write_series(tmp_path, VOXELS),
        ImageOrientationPatient=lambda n: [f"{x:.8f}" for x in axes[n].T[:2].ravel()],
        ImagePositionPatient=lambda n: [f"{x:.5f}" for x in places[n]],
    )
    if kind != "classic":
        to_enhanced(files, compress=kind != "enhanced")
    for options in ({}, {"slab": 2}):
        with pytest.raises(ScanError, match=r"2 slabs.*input\.slab=N, from 0 to 1"):
            read(tmp_path, **options)
    assert_reads_as(tmp_path, TRUE[..., :3], AFFINE, slab=0)
    second = np.vstack([np.c_[axes[3] * [0.8, 0.7, 3], places[3]], [0, 0, 0, 1]])
    assert_reads_as(tmp_path, TRUE[..., 3:], np.diag([-1, -1, 1, 1]) @ second, slab=1)


@pytest.mark.parametrize("place", ["top level", "each frame", "GE's private tag"])
def test_a_phase_series_is_known_wherever_its_header_says_so(tmp_path, place):
    write_series(tmp_path / "p" / "a", VOXELS)
    files = write_series(tmp_path / "p" / "b", VOXELS + 2000, number=2)
    if place == "GE's private tag":
        for file in edit(files, Manufacturer="GE MEDICAL SYSTEMS", ImageType=["ORIGINAL", "OTHER"]):
            image = pydicom.dcmread(file)
            image.private_block(0x43, "GEMS_PARM_01", create=True).add_new(0x2F, "SS", 1)
            image.save_as(file)
    else:
        file = to_enhanced(files, [None if place == "top level" else "PHASE"] * 6)
        edit([file], ComplexImageComponent="PHASE" if place == "top level" else None)
    assert_reads_as(tmp_path, TRUE, AFFINE, pick="last")
    assert "phase" in read(tmp_path / "p" / "b").notes[0]
    assert not discover_scans(tmp_path, InputConfig()).questions


def test_every_volume_of_a_series_can_be_read_at_once(tmp_path):
    one_series(tmp_path, [{"EchoTime": 5}, {"EchoTime": 9, "InstanceNumber": lambda n: 30 - n}])
    first, second = read(tmp_path, volume="all").all_voxels
    np.testing.assert_array_equal(first, read(tmp_path, volume=0).volume.voxels)
    np.testing.assert_array_equal(second, first + 2)


def test_magnitude_and_phase_frames_of_one_file_are_separate_volumes(tmp_path):
    files = write_series(tmp_path, VOXELS + 2000, number=2) + write_series(tmp_path, VOXELS)
    to_enhanced(files, ["PHASE"] * 6 + ["MAGNITUDE"] * 6)
    with pytest.raises(ScanError, match=r"(?s)0: magnitude.*1: phase"):
        read(tmp_path)
    assert_reads_as(tmp_path, TRUE, AFFINE, volume=0)
    assert not read(tmp_path, volume=0).notes and "phase" in read(tmp_path, volume=1).notes[0]
