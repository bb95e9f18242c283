"""A manifest's label maps and other columns are stored, and can change while the scans do not."""

import itertools
import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from srdbm_dist import load_config, prepare_store
from srdbm_dist.data.label_names import read_label_names
from srdbm_dist.data.preparation import labels as label_preparation
from srdbm_dist.data.preparation.planning import plan_store
from srdbm_dist.data.preparation.prepare import finalise_store, prepare_task_scans
from srdbm_dist.data.store.combined import combine_stores
from srdbm_dist.data.store.contents import Store
from srdbm_dist.data.store.volumes import read_hr, read_labels
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.geometry import Volume, empty_grid
from srdbm_dist.imaging.label_maps import resample_labels_nearest
from tests.support import MICRO, phantom, read_csv, save, write_manifest

SHAPE = (40, 36, 22)
ONE_SCAN = "data.split=1,0,0"


def blobs(first=1, second=2035, dtype=np.int32):
    """Return a label map with two boxes inside the phantom, which no flip maps onto themselves."""
    labels = np.zeros(SHAPE, dtype)
    labels[12:17, 10:18, 8:12], labels[22:30, 20:24, 10:15] = first, second
    return labels


def at_centres(labels, affine, shape, grid_affine):
    """Look up the label at each voxel centre of a grid, one world position at a time."""
    world = nib.affines.apply_affine(grid_affine, np.indices(shape).reshape(3, -1).T)
    indices = np.rint(nib.affines.apply_affine(np.linalg.inv(affine), world)).astype(int)
    is_inside = ((indices >= 0) & (indices < labels.shape)).all(axis=1)
    found = np.zeros(len(world), labels.dtype)
    found[is_inside] = labels[tuple(indices[is_inside].T)]
    return found.reshape(shape)


def prepare_one(folder, labels, *settings, **columns):
    """Prepare a phantom with a label map, and return the store and the scan's record."""
    row = {"subject": "a", "path": save(folder / "a.nii", phantom(0)), "labels": labels} | columns
    listed = write_manifest(folder / "one.csv", [row.values()], row)
    store = Store.open(prepare_store(listed, "one", load_config(MICRO, [ONE_SCAN, *settings])))
    return store, store.contents.scans[0]


def annotations_of(path):
    """Return each annotated scan's columns and the labels in its map, by id."""
    store, found = Store.open(path), {}
    for scan in store.contents.scans:
        labels = read_labels(store, scan)
        values = {} if labels is None else {"labels": np.unique(labels).tolist()}
        if row := store.columns(scan) | values:
            found[scan.id] = row
    return found


@pytest.fixture
def copy(store, tmp_path):
    """A copy of the shared store, which has no annotations."""
    return shutil.copytree(store, tmp_path / "store")


@pytest.fixture
def annotate(manifest, tmp_path):
    """Writes the shared manifest with further columns, each given as its cells by subject."""

    def write(only=None, **columns):
        rows = [
            [name := row["subject"], manifest.parent / row["path"], row["split"]]
            + [cells.get(name, "") for cells in columns.values()]
            for row in read_csv(manifest)
            if only is None or row["subject"] in only
        ]
        return write_manifest(tmp_path / "new.csv", rows, ["subject", "path", "split", *columns])

    return write


@pytest.mark.parametrize("seed", range(8))
def test_nearest_neighbour_follows_world_coordinates(seed):
    rng = np.random.default_rng(seed)
    labels = rng.integers(0, 2**32, rng.integers(4, 9, 3), dtype=np.uint32)
    affine, grid = (
        nib.affines.from_matvec(
            Rotation.random(random_state=rng).as_matrix() * rng.uniform(1, 2, 3), rng.normal(size=3)
        )
        for _ in range(2)
    )
    grid[:3, 3] += affine[:3, :3] @ [3, 3, 3] - grid[:3, :3] @ [4, 4, 4]
    placed = resample_labels_nearest(Volume(labels, affine), empty_grid((9, 8, 7), grid))
    expected = at_centres(labels, affine, (9, 8, 7), grid)
    assert 0.05 < (expected > 0).mean() < 1
    assert (placed != expected).mean() < 0.01  # a centre may lie on the border of two voxels


def test_a_centre_between_two_voxels_gets_one_label_in_every_axis_order():
    labels = Volume(np.arange(1, 193, dtype=np.uint8).reshape(8, 6, 4), np.diag([0.7, 0.7, 0.7, 1]))
    grid = empty_grid((4, 3, 2), nib.affines.from_matvec(1.4 * np.eye(3), [0.35] * 3))
    for axes in itertools.product("RL", "AP", "SI"):
        placed = resample_labels_nearest(labels.with_axis_code("".join(axes[::-1])), grid)
        assert np.array_equal(placed, labels.voxels[1::2, 1::2, 1::2])


@pytest.mark.parametrize("settings", [[], ["data.plane=coronal", "data.spacing=1.3,0.9,1.6"]])
def test_a_cropped_and_reoriented_map_lands_on_the_stored_grid(tmp_path, settings):
    labels = blobs(70_000, 614_454_277, np.float64)
    image = nib.Nifti1Image(labels, np.eye(4)).slicer[5:35, 8:30, 2:]
    nib.save(image.as_reoriented([[2, -1], [0, 1], [1, -1]]), tmp_path / "seg.nii.gz")
    store, scan = prepare_one(tmp_path, "seg.nii.gz", *settings)
    stored, hr = read_labels(store, scan), read_hr(store.path, scan)[0]
    assert np.unique(stored).tolist() == [0, 70_000, 614_454_277]
    assert np.array_equal(stored, at_centres(labels, np.eye(4), scan.shape, hr.affine))


@pytest.mark.parametrize("is_applied", [True, False])
def test_labels_are_cleared_where_a_mask_blanks_the_scan(tmp_path, is_applied):
    mask, expected = np.ones(SHAPE, np.uint8), blobs()
    mask[25:] = 0
    store, scan = prepare_one(
        tmp_path,
        save(tmp_path / "seg.nii", blobs()),
        f"data.apply_mask={is_applied}",
        mask=save(tmp_path / "mask.nii", mask),
    )
    assert np.array_equal(read_labels(store, scan), expected * mask if is_applied else expected)


def test_unusable_maps_are_all_named_before_anything_is_written(annotate, tmp_path, cli):
    far = nib.affines.from_matvec(np.eye(3), [0, 0, 90])
    causes = {
        save(tmp_path / "soft.nii", blobs() / 4000): "not whole numbers",
        save(tmp_path / "signed.nii", blobs(-1)): "the value -1",
        save(tmp_path / "series.nii", np.stack([blobs()] * 2, -1)): "4D",
        tmp_path / "absent.nii": "no such file",
        save(tmp_path / "far.nii", blobs(), far): "does not overlap",
        save(tmp_path / "huge.nii", blobs(2**33, dtype=float)): str(2**33),
    }
    listed = annotate(labels={f"s{n}": path for n, path in enumerate(causes)})
    lines = cli("prepare", listed, "--out", "new", "-c", MICRO, code=2).splitlines()
    for path, cause in causes.items():
        assert any(str(path) in line and cause in line for line in lines), cause
    assert not (tmp_path / "new").exists()


def test_doubtful_maps_get_warnings_and_an_empty_map_is_kept(annotate, copy, tmp_path, cli):
    corner, beyond = np.zeros(SHAPE, np.uint8), np.zeros((40, 36, 60), np.uint8)
    corner[:2, :2, :2], beyond[18:22, 16:20, 10:12], beyond[..., 40:] = 1, 1, 7
    maps = {"s0": corner, "s1": beyond, "s2": 0 * corner, "s3": blobs(-1)}
    listed = annotate(labels={s: save(tmp_path / f"{s}.nii", each) for s, each in maps.items()})
    output = cli("prepare", listed, "--out", copy, "-c", MICRO, "input.skip_bad=true")
    first, second, third = sorted(line for line in output.splitlines() if "Warning" in line)
    assert "s0.nii" in first and "background" in first
    assert "s1.nii" in second and "only 0%" in second and ": 7" in second
    assert "Leaving out the labels of s3" in third
    expected = {"s0": {"labels": [0, 1]}, "s1": {"labels": [0, 1]}, "s2": {"labels": [0]}}
    assert annotations_of(copy) == expected


def test_annotations_are_added_corrected_and_removed_without_touching_the_scans(
    annotate, copy, manifest, tmp_path, cli
):
    def scan_files():
        files = [copy / "store.json", *copy.glob("shards/*"), *copy.glob("volumes.zarr/**/*")]
        return {file: (file.stat().st_ino, file.stat().st_mtime_ns) for file in files}

    def prepare(listed, *settings):
        return cli("prepare", listed, "--out", copy, "-c", MICRO, "--jobs", 1, *settings)

    before, seg = scan_files(), save(tmp_path / "seg.nii", blobs())
    listed = annotate(
        labels={"s4": seg, "s5": seg}, Site={"s0": "Oslo", "s4": " 007 ", "s5": "n/a"}
    )
    output = prepare(listed, "input.label_names=1=lesion,2035=insula, right")
    assert "labels: added for 2 scans" in output and "site: added for 2 scans" in output
    assert "Oslo" not in output
    labelled = {"labels": [0, 1, 2035]}
    expected = {"s0": {"site": "Oslo"}, "s4": {"site": "007"} | labelled, "s5": labelled}
    assert annotations_of(copy) == expected
    assert "is complete" in prepare(listed)
    reader = Store.open(copy)
    assert reader.label_names == {1: "lesion", 2035: "insula, right"}

    save(seg, blobs(second=3))
    output = prepare(annotate(labels={"s4": seg}, site={"s0": "Bergen"}))
    assert "labels: changed for 1 scan (s4); removed for 1 scan (s5)" in output
    assert annotations_of(copy) == {"s0": {"site": "Bergen"}, "s4": {"labels": [0, 1, 3]}}
    with pytest.raises(UserError, match="just been changed"):
        read_labels(reader, reader.scans("test")[0])

    assert "Warning: The column site: removed" in prepare(manifest, "input.label_names=[]")
    assert annotations_of(copy) == Store.open(copy).label_names == {}
    assert not list(copy.glob("labels/*.npz"))
    assert scan_files() == before


@pytest.mark.slow
@pytest.mark.lpips
def test_a_finished_pipeline_gains_labels_and_says_how_to_score_them(annotate, tmp_path, cli):
    settings = ("--out", "out", "method.name=bicubic", "eval.slice_stride=9", "--jobs", 1)
    cli("pipeline", annotate(), *settings)
    scores = (tmp_path / "out/eval/patients.csv").read_bytes()
    unused = annotate(age={"s4": "61"})
    assert "keeps its scores" not in cli("pipeline", unused, *settings, "--dry-run")
    listed = annotate(labels={"s4": save(tmp_path / "seg.nii", blobs())})
    assert "keeps its scores" in cli("pipeline", listed, *settings)
    assert annotations_of(tmp_path / "out/store") == {"s4": {"labels": [0, 1, 2035]}}
    assert (tmp_path / "out/eval/patients.csv").read_bytes() == scores
    shutil.rmtree(tmp_path / "out/eval")
    assert "keeps its scores" not in cli("pipeline", listed, *settings)
    assert {row["subject"] for row in read_csv(tmp_path / "out/eval/regions.csv")} == {"s4"}


def test_add_changes_only_the_scans_and_columns_that_it_lists(annotate, copy, tmp_path):
    seg, sites = save(tmp_path / "seg.nii", blobs()), {"s4": "A", "s5": "B"}
    config = load_config(MICRO, ["input.label_names=1=lesion"])
    prepare_store(annotate(labels={"s4": seg, "s5": seg}, site=sites, age=sites), copy, config)
    config = load_config(None, ["input.label_names=2035=insula"])
    prepare_store(annotate(only=["s5"], age={}, coil={"s5": "none"}), copy, config, add=True)
    new = [("x", save(tmp_path / "x.nii", phantom(30)), seg, "C")]
    listed = write_manifest(tmp_path / "x.csv", new, ("subject", "path", "labels", "site"))
    prepare_store(listed, copy, add=True)
    labelled = {"labels": [0, 1, 2035]}
    assert annotations_of(copy) == {
        "s4": {"site": "A", "age": "A"} | labelled,
        "s5": {"site": "B", "coil": "none"} | labelled,
        "x": {"site": "C"} | labelled,
    }
    assert Store.open(copy).label_names == {1: "lesion", 2035: "insula"}


def test_a_folder_keeps_annotations_but_not_the_labels_of_a_replaced_scan(tmp_path, caplog):
    seg, config = save(tmp_path / "seg.nii", blobs()), load_config(MICRO, [ONE_SCAN])
    rows = [(f"p{n}", save(tmp_path / f"in/p{n}.nii", phantom(n)), seg, "A") for n in (1, 2)]
    listed = write_manifest(tmp_path / "m.csv", rows, ("subject", "path", "labels", "site"))
    prepare_store(listed, "out", config)
    save(tmp_path / "in/p2.nii", phantom(3))
    out = prepare_store("in", "out", config)
    assert annotations_of(out) == {"p1": {"site": "A", "labels": [0, 1, 2035]}, "p2": {"site": "A"}}
    assert "labels: removed for 1 scan (p2)" in caplog.text


def test_array_tasks_share_the_maps_and_readers_see_none_until_the_end(
    annotate, copy, tmp_path, cli
):
    seg = save(tmp_path / "seg.nii", blobs())
    listed = annotate(labels=dict.fromkeys(("s0", "s4", "s5"), seg))
    plan, rival = (plan_store(listed, copy, load_config(MICRO)) for _ in range(2))
    plan.claim()
    prepare_task_scans(plan, 1, 2)
    assert annotations_of(copy) == {}
    assert "labels and columns are still to write" in cli("status", copy)
    save(seg, blobs(second=3))
    with pytest.raises(UserError, match="has changed since it was checked"):
        prepare_task_scans(plan, 0, 2)
    save(seg, blobs())
    prepare_task_scans(plan, 0, 2)
    finalise_store(plan)
    assert list(annotations_of(copy)) == ["s0", "s4", "s5"]
    prepare_store(annotate(site={"s0": "A"}), copy, add=True)
    with pytest.raises(UserError, match="Another command has changed the labels"):
        rival.recheck()


def test_a_damaged_map_is_named_and_rebuilt_and_an_unchanged_one_is_not_read(tmp_path, monkeypatch):
    seg = save(tmp_path / "seg.nii", blobs())
    store, scan = prepare_one(tmp_path, seg)
    (file,) = store.path.glob("labels/*.npz")
    file.write_bytes(file.read_bytes()[:-40])
    with pytest.raises(UserError, match=f"{file.name}.*damaged"):
        read_labels(store, scan)
    file.unlink()
    assert np.array_equal(read_labels(*prepare_one(tmp_path, seg)), blobs())
    monkeypatch.setattr(label_preparation, "read_label_map", None)
    prepare_one(tmp_path, seg)


def test_a_labels_column_without_images_is_kept_as_text(tmp_path, caplog):
    store, scan = prepare_one(tmp_path, "glioma", segmentation="x")
    assert store.columns(scan) == {"labels": "glioma", "segmentation": "x"}
    assert read_labels(store, scan) is None
    assert "the column labels names no image" in caplog.text


def test_a_repeated_labels_column_is_ignored_as_in_the_releases(tmp_path, caplog):
    row = ["a", save(tmp_path / "a.nii", phantom(0)), "glioma", "grade 2"]
    listed = write_manifest(tmp_path / "one.csv", [row], ["subject", "path", "labels", "Labels"])
    assert annotations_of(prepare_store(listed, "one", load_config(MICRO, [ONE_SCAN]))) == {}
    assert "'labels' are ignored" in caplog.text


def test_a_labels_column_of_other_images_gets_the_advice_to_rename_it(tmp_path):
    with pytest.raises(UserError, match=r"(?s)not whole numbers.*rename it"):
        prepare_one(tmp_path, save(tmp_path / "probability.nii", phantom(1) / 1000))


def test_combined_stores_give_each_scan_its_own_annotations(annotate, copy, tmp_path):
    config = load_config(None, ["input.label_names=1=first"])
    prepare_store(annotate(site={"s0": "A"}), copy, config, add=True)
    seg, names = save(tmp_path / "seg.nii", blobs()), "input.label_names=1=second,2=other"
    path = save(tmp_path / "b.nii", phantom(40))
    other, _ = prepare_one(tmp_path, seg, names, subject="s0", path=path, site="B")
    both = combine_stores([Store.open(copy), other], has_distinct_subjects=True)
    first, second = both.contents.scans[:2]
    assert [both.columns(scan) for scan in (first, second)] == [{"site": "A"}, {"site": "B"}]
    assert read_labels(both, first) is None
    assert np.array_equal(read_labels(both, second), blobs())
    assert both.label_names == {1: "first", 2: "other"}


@pytest.mark.parametrize(
    "text",
    [
        "index\tname\tcolor\n1\tlesion\t#ff0000\n2035\tctx-rh-insula\t#ffc020\n",
        '\ufeffName;Label\r\n"lesion";1\r\n;\r\nctx-rh-insula;2035\r\n',
        "# No. Name R G B A\n\n1   lesion  1 2 3 0\n2035\tctx-rh-insula   255 192 32  0\n",
    ],
)
def test_names_are_read_from_tables(tmp_path, text):
    (tmp_path / "names.tsv").write_text(text, newline="")
    options = load_config(None, ["input.label_names=names.tsv"]).input
    assert read_label_names(options) == {1: "lesion", 2035: "ctx-rh-insula"}


@pytest.mark.parametrize(
    ("value", "text", "message"),
    [
        ("absent.tsv", "", "neither a file nor a label"),
        ("1=a,1=b", "", "named both"),
        ("names.tsv", "index\tname\n1.5\tx\n", "line 2"),
        ("names.tsv", "1\tx\n", "no header"),
    ],
)
def test_unusable_names_are_refused(tmp_path, value, text, message):
    (tmp_path / "names.tsv").write_text(text)
    with pytest.raises(UserError, match=message):
        read_label_names(load_config(None, [f"input.label_names={value}"]).input)
