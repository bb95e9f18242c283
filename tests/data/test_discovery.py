"""Finding scans, subjects and splits in a folder."""

import pytest

from srdbm_dist.errors import UserError
from tests.data.folders import listing_of
from tests.io.dicom_writer import write_series
from tests.support import phantom

BIDS = [
    "dataset_description.json",
    "sub-01/ses-1/anat/sub-01_ses-1_T1w.nii.gz",
    "sub-01/ses-1/anat/sub-01_ses-1_desc-brain_mask.nii.gz",
    "sub-01/ses-2/anat/sub-01_ses-2_T1w.nii.gz",
    "sub-01/ses-2/func/sub-01_ses-2_task-rest_bold.nii.gz",
    "sub-02/anat/sub-02_T1w.nii.gz",
    "derivatives/prep/sub-02/anat/sub-02_desc-preproc_T1w.nii.gz",
    "sourcedata/sub-02/old.nii",
]
VOXELS = phantom(0, (12, 12, 3)) + 1


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (
            ["007.nii", "a.b.NII.GZ", "c.hdr", "c.img", "007_mask.nii", "._c.nii", "notes.txt"],
            ["007", "a.b", "c"],
        ),
        (["p1/t1.nii", "p1/brainmask.nii", "p2/scans/head.mgz"], ["p1", "p2"]),
        (["download/x/p1/t1.nii", "download/x/p2/t1.nii"], ["p1", "p2"]),
        (["p1/first/t1.nii", "p1/later/t1.nii", "p2/first/t1.nii"], ["p1_first", "p1_later", "p2"]),
        (BIDS, ["sub-01_ses-1", "sub-01_ses-2", "sub-02"]),
    ],
)
def test_layouts(tmp_path, names, expected):
    listing = listing_of(tmp_path, names)
    assert ([entry.id for entry in listing.entries], listing.mistakes) == (expected, [])
    assert {entry.subject for entry in listing.entries} == {name.split("_")[0] for name in expected}


def test_split_folders_give_the_splits(tmp_path):
    listing = listing_of(tmp_path, ["train/a.nii", "train/b.nii", "Test/c/t1.nii", "Test/d/t1.nii"])
    assert {e.id: e.split for e in listing.entries} == {
        "a": "train",
        "b": "train",
        "c": "test",
        "d": "test",
    }


def test_an_ambiguous_choice_lists_the_candidates(tmp_path):
    (mistake,) = listing_of(tmp_path, [*BIDS, "sub-02/anat/sub-02_T2w.nii.gz"]).mistakes
    assert all(text in mistake for text in ("input.suffix=", "sub-02_T1w", "sub-02_T2w"))
    chosen = listing_of(tmp_path, suffix="T2w")
    assert [entry.path.name for entry in chosen.entries] == ["sub-02_T2w.nii.gz"]
    assert [name for name, _ in chosen.unusable] == ["sub-01"]


def test_contrasts_are_not_mixed_silently(tmp_path):
    (mistake,) = listing_of(tmp_path, ["sub-1_T1w.nii", "sub-2_T2w.nii"]).mistakes
    assert all(text in mistake for text in ("input.match='*'", "sub-1_T1w", "sub-2_T2w"))


def test_a_tcia_tree_is_chosen_by_description(tmp_path):
    for patient in ("X-0000", "X-0001"):
        for number, name in enumerate(("t2_tse_sag", "t2_tse_tra", "ep2d_diff_tra"), 3):
            folder = tmp_path / "manifest-1" / "X" / patient / "study" / f"{number}-{name}"
            write_series(folder, VOXELS, name, number, patient)
    mistakes = listing_of(tmp_path).mistakes
    assert (
        len(mistakes) == 2 and "input.series=" in mistakes[0] and '"ep2d_diff_tra"' in mistakes[0]
    )
    chosen = listing_of(tmp_path, series="t2_tse_tra").entries
    assert [(e.id, e.path.name) for e in chosen] == [
        ("X-0000", "4-t2_tse_tra"),
        ("X-0001", "4-t2_tse_tra"),
    ]
    one_study = listing_of(tmp_path / "manifest-1" / "X" / "X-0000" / "study")
    assert "DICOM study" in one_study.mistakes[0]


def test_loose_dicom_files_are_grouped_by_patient_under_no_real_name(tmp_path):
    for number, (patient, study) in enumerate([("a", 1), ("a", 2), ("b", 1)], 1):
        write_series(tmp_path, VOXELS, number=number, patient=patient, study=study)
    entries = listing_of(tmp_path).entries
    assert len(entries) == 3 and len({entry.subject for entry in entries}) == 2
    assert not any("Secret" in entry.id for entry in entries)


def test_a_folder_without_scans_is_refused(tmp_path):
    with pytest.raises(UserError, match=r"NIfTI.*DICOM"):
        listing_of(tmp_path, ["readme.txt"])


def test_choosing_among_loose_files_passes_over_the_others(tmp_path):
    listing = listing_of(tmp_path, ["a_T1.nii", "a_T2.nii", "b_T1.nii", "b_T2.nii"], suffix="T1")
    assert ([entry.id for entry in listing.entries], listing.unusable) == (["a_T1", "b_T1"], [])
