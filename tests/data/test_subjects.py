"""How `prepare` reports subjects, keeps them in a store, and detects leakage and label maps."""

import csv
import os
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from srdbm_dist.errors import UserError
from srdbm_dist.imaging.label_maps import is_label_map
from tests.data.folders import listing_of, prepare
from tests.messages import lines_naming, warnings_in
from tests.support import MICRO, phantom, save


def two_contrasts(folder, people=("P0", "P1", "P2")):
    for n, person in enumerate(people):
        save(folder / f"{person}_T1.nii", phantom(n))
        save(folder / f"{person}_T2.nii", (phantom(n) > 0) * (1200 - phantom(n)))
    return folder


def test_a_written_manifest_is_accepted_once_its_questions_are_settled(cli, tmp_path):
    two_contrasts(tmp_path / "=scans", ["=P0", "P1", "P,2"])
    save(tmp_path / "=scans" / "P1_seg.nii", phantom(0))
    told = cli("prepare", "=scans", "--write-manifest", "m.csv")
    assert lines_naming(told, 3, "=P0", "P1", "P,2") and lines_naming(told, "t1 (3)", "t2 (3)")
    assert lines_naming(told, 1, "P1_seg.nii", "label")
    assert "m.csv" in cli("prepare", "=scans", "--write-manifest", "m.csv", code=2)
    assert "to_settle" in cli("prepare", "m.csv", "--out", "store", "-c", MICRO, code=2)
    header, *rows = csv.reader(Path("m.csv").read_text().splitlines())
    assert not any(cell.startswith("=") for row in rows for cell in row)
    with Path("m.csv").open("w") as file:
        csv.writer(file).writerows([header, *(row[:-1] for row in rows if "T2" in row[3])])
    assert sorted(subject for subject, _ in prepare("m.csv").values()) == ["=P0", "P,2", "P1"]


@pytest.mark.integration
@pytest.mark.parametrize("is_copied", [False, True])
def test_a_store_keeps_its_subjects_when_discovery_groups_them_differently(
    cli, tmp_path, is_copied
):
    """The manifest names them as earlier versions did: each file a subject."""
    files = sorted(two_contrasts(tmp_path / "scans").iterdir())
    Path("m.csv").write_text("\n".join(["subject,path", *(f"{f.stem},{f}" for f in files)]))
    before = prepare("m.csv")
    if is_copied:
        for file in files:
            os.utime(file, (0, 0))
    output = cli("prepare", "scans", "--out", "store", "-c", MICRO)
    assert lines_naming(output, "Warning", 6, 3, "--out")  # six subjects kept, three people found
    assert prepare("scans") == before
    save(tmp_path / "scans" / "P1_visit2_T1.nii", phantom(9))
    after = prepare("scans", "input.match=*")
    (new,) = after.keys() - before.keys()
    assert before.items() < after.items() and after[new] in (before["P1_T1"], before["P1_T2"])


@pytest.mark.integration
def test_one_head_in_two_splits_gets_a_warning(cli, tmp_path):
    moved = np.eye(4)
    moved[:3] = np.c_[Rotation.from_rotvec([0.04, 0, 0.06]).as_matrix(), [9, -4, 20]]
    shape, rng = (48, 52, 44), np.random.default_rng(0)
    for n in range(4):
        save(tmp_path / "scans" / ("train" if n else "test") / f"s{n}.nii", phantom(n, shape))
    command = ("prepare", "scans", "--out", "store", "-c", MICRO, "--jobs", 1)
    assert "Warning" not in cli(*command)
    again = (phantom(2, shape) > 0) * (1500 - phantom(2, shape) + rng.normal(0, 20, shape))
    save(tmp_path / "scans" / "test" / "other.nii", again.astype(np.float32), moved)
    (line,) = warnings_in(cli(*command))
    assert lines_naming(line, "other.nii", "s2.nii", "s2, train") and line.count(".nii") == 2
    assert lines_naming(Path("store/report.html").read_text(), "<b>other</b>", " s2", "train")


def test_a_label_map_is_known_by_its_voxels(tmp_path):
    inside = phantom(0) > 0
    regions = ndimage.zoom(np.random.default_rng(0).integers(1, 2000, (5, 6, 4)), 6, order=0)
    for labels in (inside, 255 * inside, inside * (1 + (phantom(0) > 600) * 3), regions):
        assert is_label_map(labels.astype(np.float32))
    for scan in (phantom(0), phantom(0).round(), (phantom(0) / 20).round(), 500 * inside):
        assert not is_label_map(scan.astype(np.float32))
    for n in range(3):
        save(tmp_path / "scans" / f"p{n}" / "a.nii", phantom(n))
        save(tmp_path / "scans" / f"p{n}" / "b.nii", (phantom(n) > 500).astype(np.uint8))
    with pytest.raises(UserError, match=r"b\.nii.*label"):
        prepare("scans", "input.pick=last")
    assert len(prepare("scans", "input.match=a.nii")) == 3


@pytest.mark.integration
@pytest.mark.parametrize("options", [("--write-manifest", "m.csv"), ("--out", "store")])
def test_the_subjects_are_checked_against_the_images_in_both_directions(cli, tmp_path, options):
    people = {"2019_MR001": 1, "2019_MR002": 2, "2020_MR001": 3, "2020_MR002": 3, "x7": 4, "y8": 4}
    for seed, (name, person) in enumerate(people.items()):
        voxels = phantom(person, (40, 40, 40))
        noise = np.random.default_rng(seed).normal(0, 10, voxels.shape) * (voxels > 0)
        save(tmp_path / "scans" / f"{name}.nii", np.float32(voxels + noise))
    settings = ("-c", MICRO, "data.split=1,0,0", "--jobs", 1)
    merged, divided = warnings_in(cli("prepare", "scans", *options, *settings))
    assert lines_naming(merged, "2019_MR001", "2019_MR002") and merged.count(".nii") == 2
    assert lines_naming(divided, "x7.nii", "y8.nii") and divided.count(".nii") == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [
        ("P-001_pre", "P001_post"),
        ("P1", "P001"),
        ("alpha_t1", "alpha_t1_new"),
        ("Müller", "muller"),
        ("van_dyke", "vandyke"),
    ],
)
def test_nearly_equal_names_get_a_question(tmp_path, names):
    files = [f"{name}.nii" for name in (*names, "beta", "Q77")]
    listing = listing_of(tmp_path, files)
    assert len(listing.questions) == 1 and len(listing.unsettled) == 2
    for answer, count in (("visits", 3), ("subjects", 4)):
        listing = listing_of(tmp_path, endings=answer, pick="first")
        assert not listing.questions and len({e.subject for e in listing.entries}) == count


@pytest.mark.parametrize("later_visit", [3, 4, 5])
def test_advice_picks_the_same_visit_for_everyone(tmp_path, later_visit):
    visits = {"1000011": (2, later_visit), "1000022": (2, later_visit), "1000345": (2,)}
    names = [f"{p}/{p}_20252_{v}_0/T1/T1.nii.gz" for p, its in visits.items() for v in its]
    advice = re.search(r"input\.match=(\S+):", listing_of(tmp_path, names).questions[0])
    entries = listing_of(tmp_path, match=advice[1]).entries
    assert [entry.path.parts[-3][-3] for entry in entries] == ["2"] * 3


def test_a_path_that_is_not_utf8_is_prepared_but_cannot_go_into_a_manifest(cli):
    folder = two_contrasts(Path("scans", os.fsdecode("Müller".encode("latin-1"))))
    assert "convmv" in cli("prepare", folder, "--write-manifest", "m.csv", code=2)
    assert len(prepare(folder, "input.suffix=T1")) == 3
