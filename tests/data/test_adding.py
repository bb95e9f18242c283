"""`srdbm prepare --add` takes only the new scans, and the store's own settings."""

import shutil

import pytest

from srdbm_dist import load_config, prepare_store
from srdbm_dist.data.preparation import prepare as preparation
from srdbm_dist.data.preparation.planning import plan_store
from srdbm_dist.errors import UserError
from tests.support import MICRO, make_cohort, phantom, read_csv, read_json, save, write_manifest

COLUMNS = ("subject", "session", "path", "split")


@pytest.fixture
def growing(store, tmp_path):
    """A copy of the shared store, which has data.trim_slices=2."""
    return shutil.copytree(store, tmp_path / "store")


def listing(folder, *rows):
    """Write a manifest of (subject, session, voxels, split) rows, with their scans."""
    listed = [
        (subject, session, save(folder / f"new{n}.nii", voxels).name, split)
        for n, (subject, session, voxels, split) in enumerate(rows)
    ]
    return write_manifest(folder / "new.csv", listed, COLUMNS)


def splits_of(store):
    """Return the split of each scan, by id."""
    return {scan["id"]: scan["split"] for scan in read_json(store / "store.json")["scans"]}


def test_a_repeated_addition_gives_the_store_of_all_scans(growing, tmp_path, monkeypatch, cli):
    whole = make_cohort(
        tmp_path, ["train", "train", "train", "val", "test", "test", "train", "val"]
    )
    expected = prepare_store(whole, "whole", load_config(MICRO))
    new = write_manifest(
        tmp_path / "new.csv", [("s6", "s6.nii.gz", "train"), ("s7", "s7.nii.gz", "val")]
    )
    with monkeypatch.context() as patch:
        patch.setattr(preparation, "write_pair", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            prepare_store(new, growing, add=True)
    assert "complete" not in cli("status", growing)
    cli("prepare", new, "--out", growing, "--add", "--jobs", 1)
    for name in ("store.json", "shards/index.npy", "shards/s6.tar"):
        assert (growing / name).read_bytes() == (expected / name).read_bytes(), name
    assert "is complete" in cli("prepare", new, "--out", growing, "--add")


def test_the_first_input_still_repairs_a_store_that_has_grown(growing, manifest, tmp_path):
    new = listing(tmp_path, ("x", "", phantom(20), "train"))
    prepare_store(new, growing, add=True)
    (growing / "shards" / "s0.tar").unlink()
    with pytest.raises(UserError, match="lacks the files of s0"):
        prepare_store(new, growing, add=True)
    prepare_store(manifest, growing, load_config(MICRO))
    assert (growing / "shards" / "s0.tar").exists()
    assert "x" in splits_of(growing)


def test_a_store_stays_readable_if_every_new_scan_is_skipped(growing, tmp_path):
    before, new = splits_of(growing), listing(tmp_path, ("x", "", phantom(20), "train"))
    (tmp_path / "new0.nii").write_bytes(b"not a scan")
    plan_store(new, growing, load_config(None, ["input.skip_bad=true"]), add=True).claim()
    assert splits_of(growing) == before


def test_known_people_keep_their_splits(growing, tmp_path, caplog):
    before = splits_of(growing)
    rows = [("s4", "2", phantom(20), ""), ("s3", "2", phantom(21), "")]
    prepare_store(listing(tmp_path, *rows, ("x", "", 1.1 * phantom(5), "train")), growing, add=True)
    assert splits_of(growing) == before | {"s4_2": "test", "s3_2": "val", "x": "train"}
    assert "look like one head" in caplog.text


def test_a_folder_with_nearly_a_stored_id_is_asked_about(growing, tmp_path):
    save(tmp_path / "new" / "s-04.nii", phantom(20))
    with pytest.raises(UserError, match="s-04 and s4"):
        prepare_store("new", growing, add=True)
    prepare_store("new", growing, load_config(None, ["input.endings=visits"]), add=True)
    assert splits_of(growing)["s4_s-04"] == "test"


def test_a_draft_manifest_compares_new_ids_with_the_stored_ones(cli, growing, tmp_path):
    for number, name in enumerate(["s-04", "s5_visit2", "s9"]):
        save(tmp_path / "new" / f"{name}.nii", phantom(20 + number))
    cli("prepare", "new", "--out", growing, "--add", "--write-manifest", "draft.csv")
    rows = {row["subject"]: row["to_settle"] for row in read_csv(tmp_path / "draft.csv")}
    assert rows == {"s-04": "Is this the stored subject s4?", "s5": "", "s9": ""}


def test_a_later_visit_in_a_folder_joins_its_subject(growing, tmp_path, caplog):
    save(tmp_path / "new" / "s5_visit2_T1w.nii", phantom(20))
    save(tmp_path / "new" / "s9_visit1_T1w.nii", phantom(21))
    for _ in range(2):
        prepare_store("new", growing, add=True)
    assert read_json(growing / "store.json")["splits"]["test"] == ["s4", "s5"]
    assert list(splits_of(growing).values()).count("test") == 3
    assert len(splits_of(growing)) == 8
    assert "look like different people" in caplog.text


@pytest.mark.parametrize(
    ("row", "words", "named"),
    [
        (("x", "", 4, "train"), (), "identical scan in two splits"),
        (("s4", "2", 20, "train"), (), "cannot move"),
        (("s0", "", 20, ""), (), "another scan as s0"),
        (("x", "", 20, ""), ("data.trim_slices=3",), "data.trim_slices"),
        (("x", "", 20, ""), ("data.split=1,1,1",), "data.split"),
        (("x", "", 20, ""), ("seed=9",), "seed"),
        (("x", "", 20, ""), ("--out", "nowhere"), "holds no store"),
    ],
)
def test_a_refused_addition_changes_nothing(growing, tmp_path, cli, row, words, named):
    before = {path: path.stat().st_mtime_ns for path in growing.rglob("*")}
    new = listing(tmp_path, (*row[:2], phantom(row[2]), row[3]))
    assert named in cli("prepare", new, "--out", growing, "--add", *words, code=2)
    assert before == {path: path.stat().st_mtime_ns for path in growing.rglob("*")}
