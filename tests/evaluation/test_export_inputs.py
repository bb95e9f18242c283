"""Exporting a split's low-resolution scans for another tool."""

import shutil
from pathlib import Path
from urllib.parse import unquote

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from srdbm_dist import export_inputs, load_config, load_model, predict_scan, prepare_store
from srdbm_dist.config.sections import InputConfig
from srdbm_dist.data.store.contents import Store
from srdbm_dist.data.store.volumes import read_array
from srdbm_dist.evaluation.export_inputs import file_stem
from srdbm_dist.io.scan_search import find_candidates
from tests.messages import lines_naming, warnings_in
from tests.support import MICRO, phantom, read_json, save, write_manifest

# The axes point to posterior, superior and left, and are turned by 10 degrees.
OBLIQUE = nib.affines.from_matvec(
    nib.eulerangles.euler2mat(np.radians(10)) @ [[0, 0, -1.1], [-0.9, 0, 0], [0, 1, 0]], [7, -20, 3]
)


def prepare_one(subject, *settings):
    """Prepare a store of one oblique test scan, and return the store and the scan's voxels."""
    hr = phantom(1, (30, 27, 26))
    manifest = write_manifest(Path("m.csv"), [(subject, save(Path("a.nii"), hr, OBLIQUE), "test")])
    return prepare_store(manifest, "store", load_config(MICRO, ["data.split=0,0,1", *settings])), hr


def centre_of_mass(voxels, affine):
    indices = np.indices(voxels.shape).reshape(3, -1)
    return nib.affines.apply_affine(affine, np.average(indices, 1, voxels.ravel()))


def files_in(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


def test_a_split_is_exported_as_block_means_with_blank_grids(cli, store):
    cli("export-inputs", store, "--out", "inputs")
    assert files_in(Path("inputs")) == [
        *("s4.json", "s4.nii.gz", "s5.json", "s5.nii.gz"),
        *("target-grids/s4.nii.gz", "target-grids/s5.nii.gz"),
    ]
    lr, grid = nib.load("inputs/s5.nii.gz"), nib.load("inputs/target-grids/s5.nii.gz")
    padded = np.pad(phantom(5), [(0, 0), (0, 0), (0, 2)], "edge")
    means = padded.reshape(10, 4, 9, 4, 6, 4).mean((1, 3, 5))
    np.testing.assert_allclose(lr.get_fdata(), means, atol=1e-3)
    np.testing.assert_allclose(lr.affine, nib.affines.from_matvec(4 * np.eye(3), [1.5] * 3))
    assert grid.shape == (40, 36, 22) and not grid.get_fdata().any()
    np.testing.assert_allclose(grid.affine, np.eye(4))
    found = find_candidates(Path("inputs")).selected_candidates(InputConfig())
    assert [candidate.path.name for candidate in found] == ["s4.nii.gz", "s5.nii.gz"]


@pytest.mark.parametrize("plane", ["coronal", "sagittal"])
def test_thick_slices_lie_on_their_anatomy_and_state_their_thickness(plane):
    settings = f"data.plane={plane}", "data.slice_spacing=3", "data.thickness=2.5"
    store, hr = prepare_one("../a/b", *settings, "data.kernel=gaussian")
    inputs = export_inputs(store, "inputs")
    lr = nib.load(inputs / "%2E.%2Fa%2Fb.nii.gz")
    np.testing.assert_allclose(
        centre_of_mass(lr.get_fdata(), lr.affine), centre_of_mass(hr, OBLIQUE), atol=0.1
    )
    assert nib.aff2axcodes(lr.affine)[2] == {"coronal": "A", "sagittal": "R"}[plane]
    sidecar = read_json(inputs / "%2E.%2Fa%2Fb.json")
    assert (sidecar["SliceThickness"], sidecar["SpacingBetweenSlices"]) == (2.5, 3)


@pytest.mark.integration
def test_predicting_an_exported_scan_gives_what_an_evaluation_scores():
    settings = "data.plane=coronal", "data.slice_spacing=4", "data.thickness=3"
    store = Store.open(prepare_one("a", *settings, "data.kernel=gaussian")[0])
    inputs, (scan,) = export_inputs(store.path, "inputs"), store.scans("test")
    config = load_config(None, ["sample.precision=fp32"])
    like = inputs / "target-grids" / "a.nii.gz"
    predicted = nib.load(predict_scan("builtin", inputs / "a.nii.gz", "sr.nii", config, like=like))
    lr = read_array(store.path, scan, "lr")
    scored = load_model("builtin", config).restore(lr, store.geometry(scan)).voxels
    np.testing.assert_allclose(predicted.get_fdata(), scored, atol=0.1)


def test_a_rerun_fills_gaps_and_replaces_nothing(cli, store):
    inputs = export_inputs(store, "inputs")
    (inputs / "s4.json").unlink()
    before = (inputs / "s5.nii.gz").stat().st_mtime_ns
    assert not warnings_in(cli("export-inputs", store, "--out", inputs))
    assert (inputs / "s4.json").exists() and (inputs / "s5.nii.gz").stat().st_mtime_ns == before

    shutil.copy(inputs / "s4.nii.gz", inputs / "s5.nii.gz")  # as a tool that works in place might
    (inputs / "s4.nii.gz").unlink()
    assert lines_naming(cli("export-inputs", store, "--out", inputs, code=2), "inputs/s5.nii.gz")
    assert not (inputs / "s4.nii.gz").exists()


def test_the_split_and_the_fold_choose_the_scans(cli, store):
    output = cli("export-inputs", store, "--out", "val", "--split", "val", "train.steps=3")
    assert lines_naming(output, "Warning", "train.steps")
    assert [path.name for path in Path("val").glob("*.gz")] == ["s3.nii.gz"]
    assert lines_naming(cli("export-inputs", store, "--out", "val"), "s3.nii.gz")
    for fold in (0, 1):
        cli("export-inputs", store, "--out", fold, "--split", "val", "folds=2", f"fold={fold}")
    in_folds = sorted(path.name for path in Path().glob("[01]/*.gz"))
    assert in_folds == [f"s{n}.nii.gz" for n in range(4)]
    assert "--split" in cli("export-inputs", store, "--out", "x", "--split", "all", code=2)


@given(st.text("a/.%2F\\é ", min_size=1))
def test_every_id_gives_one_visible_file_name_of_its_own(scan_id):
    stem = file_stem(scan_id)
    assert unquote(stem) == scan_id and "/" not in stem and not stem.startswith(".")
