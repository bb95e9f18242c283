"""Preparing a store: its contents, its splits, adding subjects, and refusals."""

import base64
import io
import re
import shutil
import tracemalloc
from collections import Counter
from urllib.parse import unquote

import nibabel as nib
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from srdbm_dist import evaluate_model, load_config, prepare_store, train_model
from srdbm_dist.data.splits import assign_splits
from srdbm_dist.data.store.contents import scan_key
from srdbm_dist.errors import UserError
from tests.data.folders import scans_of
from tests.messages import lines_naming
from tests.support import (
    MICRO,
    make_cohort,
    metrics_of,
    phantom,
    read_csv,
    read_json,
    save,
    stock_samples,
    write_manifest,
)


def prepare(source, out, *overrides):
    return prepare_store(source, out, load_config(MICRO, overrides))


def test_the_stock_readers_open_a_store(store):
    hr = phantom(0)
    lr = np.pad(hr, [(0, 0), (0, 0), (0, 2)], "edge").reshape(10, 4, 9, 4, 6, 4).mean((1, 3, 5))
    group = zarr.open_group(store / "volumes.zarr", mode="r")["s0"]
    np.testing.assert_array_equal(group["hr"][:], hr)
    np.testing.assert_array_equal(group["mask"][:], hr != 0)
    np.testing.assert_allclose(group["lr"][:], lr, rtol=1e-5)
    low, high = np.percentile(lr, [1, 99])
    np.testing.assert_allclose(group.attrs["window"], [low, high], rtol=1e-5)

    samples = stock_samples(store)
    kept = [z for z in range(2, 20) if (hr[:, :, z] != 0).mean() >= 0.05]
    assert [(s["json"]["subject"], s["json"]["slice"]) for s in samples] == [
        (subject, z) for subject in ("s0", "s1", "s2") for z in kept
    ]
    sample = samples[kept.index(9)]
    assert sample["json"]["position"] == -0.125
    np.testing.assert_allclose(
        sample["hr.npy"], 2 * (hr[:, :, 9] - low) / (high - low) - 1, atol=1e-3
    )
    context = np.moveaxis(lr[:, :, [0, 0, 1, 2, 3, 4, 5]], 2, 0)
    np.testing.assert_allclose(sample["lr.npy"], 2 * (context - low) / (high - low) - 1, atol=1e-3)


@pytest.mark.slow
@pytest.mark.integration
def test_parallel_jobs_and_storage_order_change_nothing(cli, manifest, store, tmp_path):
    shutil.copytree(manifest.parent, "scans")
    for path in (tmp_path / "scans").glob("*.nii.gz"):
        nib.save(nib.load(path).as_reoriented([[2, -1], [0, 1], [1, -1]]), path)
    cli("prepare", "scans/cohort.csv", "--out", "100%and more", "--jobs", 2, "-c", MICRO)
    other = tmp_path / "100%and more"
    assert (other / "shards/s1.tar").read_bytes() == (store / "shards/s1.tar").read_bytes()
    assert (
        read_json(other / "store.json")["fingerprint"]
        == read_json(store / "store.json")["fingerprint"]
    )


@pytest.mark.integration
@pytest.mark.lpips
def test_awkward_ids_survive_and_stay_text(tmp_path):
    names = ["007", "a.b c", "Zoë", "../../up", "__x", "zarr.json", "=1+1", "<script>{1,2}"]
    rows = [
        (name, save(tmp_path / f"{n}.nii", phantom(n)).name, "train" if n < 6 else "test")
        for n, name in enumerate(names)
    ]
    store = prepare(write_manifest(tmp_path / "m.csv", rows), tmp_path / "deep" / "store")
    assert [path.name for path in (tmp_path / "deep").iterdir()] == ["store"]
    assert {sample["json"]["subject"] for sample in stock_samples(store)} == set(names[:6])
    groups = zarr.open_group(store / "volumes.zarr", mode="r").groups()
    assert {group.attrs["subject"] for _, group in groups} == set(names)
    result = evaluate_model("tricubic", store, tmp_path / "eval", load_config(MICRO))
    assert [row["subject"] for row in read_csv(result / "patients.csv")] == [
        "<script>{1,2}",
        "'=1+1",
    ]
    for page in (store / "report.html", result / "report.html"):
        assert "<script>" not in page.read_text() and "&lt;script&gt;" in page.read_text()


@given(st.text(min_size=1))
def test_keys_are_plain_and_reversible(name):
    assert unquote(scan_key(name)) == name
    assert not set(scan_key(name)) & set("./\\ {}") and scan_key(name).isascii()


@pytest.mark.parametrize(
    ("count", "shares", "expected"),
    [
        (142, (121, 0, 21), (121, 0, 21)),
        (334, (268, 0, 66), (268, 0, 66)),
        (6, (268, 0, 66), (5, 0, 1)),
        (30, (7, 1, 2), (21, 3, 6)),
        (3, (7, 1, 2), (1, 1, 1)),
        (2, (7, 1, 2), (1, 0, 1)),
    ],
)
def test_split_sizes(count, shares, expected):
    counts = Counter(assign_splits(map(str, range(count)), {}, shares, 0).values())
    assert (counts["train"], counts["val"], counts["test"]) == expected


@given(st.permutations([str(n) for n in range(20)]), st.integers(0, 99))
def test_splits_depend_on_the_seed_and_not_on_order(subjects, seed):
    splits = assign_splits(subjects, {}, (7, 1, 2), seed)
    assert splits == assign_splits(sorted(subjects), {}, (7, 1, 2), seed)
    assert splits != assign_splits(subjects, {}, (7, 1, 2), seed + 1)


def test_every_problem_is_named_in_one_pass_and_nothing_is_written(cli, tmp_path):
    make_cohort(tmp_path)
    (tmp_path / "s1.nii.gz").write_bytes((tmp_path / "s1.nii.gz").read_bytes()[:3000])
    save(tmp_path / "s2.nii.gz", np.zeros((20, 20, 20), np.int16))
    save(tmp_path / "thin.nii", phantom(9, (20, 20, 4)))
    shutil.copy("s0.nii.gz", "twin.nii.gz")
    with (tmp_path / "cohort.csv").open("a") as file:
        file.write(
            "twin,twin.nii.gz,test\ngone,gone.nii,train\nthin,thin.nii,train\ns3,s4.nii.gz,test\n"
        )
    output = cli("prepare", "cohort.csv", "--out", "store", "-c", MICRO, code=2)
    for expected in (
        ("s1.nii.gz", "truncated"),
        ("s2.nii.gz", "blank"),
        ("gone.nii",),
        ("thin.nii", 4, "data.trim_slices"),
        ("s0.nii.gz", "twin.nii.gz", "train", "test"),
        (" s3 ", "val", "test"),
    ):
        assert lines_naming(output, *expected), output
    assert not (tmp_path / "store").exists()


def test_bad_scans_can_be_skipped_and_are_recorded(tmp_path):
    manifest = make_cohort(tmp_path)
    (tmp_path / "s1.nii.gz").write_bytes(b"")
    store = prepare(manifest, tmp_path / "store", "input.skip_bad=true")
    (skipped,) = read_json(store / "store.json")["skipped"]
    assert skipped.keys() == {"id", "cause"} and skipped["id"] == "s1"
    assert "truncated" in skipped["cause"] and str(tmp_path) not in skipped["cause"]
    assert "s1" not in scans_of(store) and "truncated" in (store / "report.html").read_text()


def test_an_empty_split_is_refused_unless_intended(tmp_path):
    manifest = make_cohort(tmp_path, ["test", "test"])
    with pytest.raises(UserError, match=r"\btrain\b.*data\.split"):
        prepare(manifest, tmp_path / "store")
    assert len(scans_of(prepare(manifest, tmp_path / "store", "data.split=[0,0,1]"))) == 2


@pytest.mark.integration
def test_adding_subjects_reuses_finished_ones_and_keeps_their_splits(tmp_path):
    for number in range(5):
        save(tmp_path / "scans" / f"s{number}.nii", phantom(number))
    store = prepare(tmp_path / "scans", tmp_path / "store")
    before = scans_of(store)
    files = {
        path: path.stat().st_mtime_ns for path in [*store.rglob("*.tar"), *store.rglob("c.0.0.0")]
    }
    for number in range(5, 10):
        save(tmp_path / "scans" / f"s{number}.nii", phantom(number))
    (tmp_path / "scans" / "s0.nii").touch()
    after = scans_of(prepare(tmp_path / "scans", store))
    assert {name: after[name] for name in before} == before
    assert Counter(scan["split"] for scan in after.values()) == {"train": 7, "val": 1, "test": 2}
    assert {path: path.stat().st_mtime_ns for path in files} == files

    save(tmp_path / "scans" / "s1.nii", phantom(77))
    prepare(tmp_path / "scans", store)
    np.testing.assert_array_equal(zarr.open_array(store / "volumes.zarr/s1/hr")[:], phantom(77))
    (tmp_path / "scans" / "s2.nii").unlink()
    with pytest.raises(UserError, match=r"input.* s2\b.*--out"):
        prepare(tmp_path / "scans", store)
    assert len(scans_of(store)) == 10


def test_other_settings_and_other_peoples_files_are_refused(manifest, store, tmp_path):
    with pytest.raises(UserError, match=r"data\.kernel.*box.*kspace"):
        prepare(manifest, store, "data.kernel=kspace")
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(UserError, match=r"report\.html.*--out"):
        prepare(manifest, tmp_path)


@pytest.mark.integration
def test_mixed_sizes_spacings_and_planes_train_together(tmp_path):
    shapes = [(40, 36, 22), (25, 47, 19), (33, 16, 30), (30, 30, 20)]
    spacings = [(1, 1, 1), (0.5, 0.5, 3), (0.9, 4, 0.9), (1, 1, 1)]
    rows = [
        (
            n,
            save(tmp_path / f"{n}.nii", phantom(n, shape), np.diag([*spacing, 1])),
            "train" if n < 3 else "test",
        )
        for n, (shape, spacing) in enumerate(zip(shapes, spacings, strict=True))
    ]
    store = prepare(write_manifest(tmp_path / "m.csv", rows), tmp_path / "store")
    assert (scans_of(store)["2"]["plane"], scans_of(store)["2"]["shape"]) == (
        "coronal",
        [33, 30, 16],
    )
    assert lines_naming((store / "report.html").read_text(), "<b>1</b>", "in-plane", 0.53)
    run = train_model(
        store, tmp_path / "run", load_config(MICRO, ["train.crop=null", "train.steps=3"])
    )
    assert [row["loss"] > 0 for row in metrics_of(run)] == [True] * 3


def test_an_acquired_scan_and_a_mask_are_placed_through_world_coordinates(tmp_path):
    hr = phantom(0, (40, 36, 24))
    acquired = hr.reshape(10, 4, 9, 4, 6, 4).mean((1, 3, 5)) * np.random.default_rng(0).uniform(
        0.9, 1.1, (10, 9, 6)
    )
    # Stored in another order, and with a larger field of view.
    padded = nib.Nifti1Image(
        np.pad(acquired, 2), nib.affines.from_matvec(4 * np.eye(3), [1.5 - 8] * 3)
    )
    nib.save(padded.as_reoriented([[1, -1], [2, 1], [0, -1]]), "lr.nii")
    save(
        tmp_path / "mask.nii",
        np.ones((10, 18, 12), np.uint8),
        nib.affines.from_matvec(np.diag([-2.0, 2, 2]), [18.5, 0.5, 0.5]),
    )
    rows = [
        ("paired", save(tmp_path / "a.nii", hr), "train", "", "lr.nii"),
        ("masked", save(tmp_path / "b.nii", hr + 1), "test", "mask.nii", ""),
    ]
    manifest = write_manifest(tmp_path / "m.csv", rows, ("subject", "path", "split", "mask", "lr"))
    volumes = zarr.open_group(
        prepare(manifest, tmp_path / "store", "data.match_intensity=false") / "volumes.zarr"
    )
    np.testing.assert_allclose(volumes["paired/lr"][:], acquired, rtol=1e-5)
    left_half = np.indices(hr.shape)[0] < 20
    np.testing.assert_array_equal(volumes["masked/mask"][:], left_half)
    np.testing.assert_array_equal(volumes["masked/hr"][:], (hr + 1) * left_half)

    nib.save(nib.Nifti1Image(padded.get_fdata() * 275, padded.affine), "lr.nii")
    matched = zarr.open_array(prepare(manifest, tmp_path / "matched") / "volumes.zarr/paired/lr")
    np.testing.assert_allclose(matched[:], acquired, rtol=0.02)

    save(tmp_path / "lr.nii", acquired, nib.affines.from_matvec(4 * np.eye(3), [500, 0, 0]))
    with pytest.raises(UserError, match=r"lr\.nii.* 0%"):
        prepare(manifest, tmp_path / "apart")


@pytest.mark.slow
def test_memory_does_not_grow_with_the_cohort(tmp_path, store):
    peaks = []
    for count in (3, 15):
        manifest = make_cohort(
            tmp_path / str(count), ["test"] + ["train"] * (count - 1), (96, 96, 48)
        )
        tracemalloc.start()
        prepare(manifest, tmp_path / f"store{count}")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_the_report_shows_thick_slices_from_the_side(manifest, tmp_path):
    page = (prepare(manifest, tmp_path / "store", "data.factor=1,1,4") / "report.html").read_text()
    pictures = {
        caption: np.asarray(Image.open(io.BytesIO(base64.b64decode(png))), float)
        for caption, png in re.findall(r'alt="(.*?)" src="data:image/png;base64,(.*?)"', page)
    }
    hr, lr = pictures["HR, coronal"], pictures["LR, coronal"]
    assert "HR, axial" in pictures and hr.shape == lr.shape == (22, 40)
    # The picture's bottom row is slice 0, and each LR slice fills four rows.
    slabs, fine = lr[::-1][:20].reshape(5, 4, 40), hr[::-1][:20].reshape(5, 4, 40)
    assert np.ptp(slabs, axis=1).max() == 0 and np.ptp(fine, axis=1).max() > 100
    assert np.abs(slabs[:, 0] - fine.mean(axis=1)).mean() < 1
