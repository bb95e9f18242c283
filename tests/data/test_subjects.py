"""How `prepare` reports subjects, keeps them in a store, and detects leakage and label maps."""

import csv
import os
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from srdbm_dist.errors import UserError
from srdbm_dist.imaging.label_maps import is_label_map
from tests.data.folders import prepare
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
