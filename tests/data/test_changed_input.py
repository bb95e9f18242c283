"""A store follows the content of its input files, whatever their names, sizes and dates."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import SimpleITK
import zarr

from srdbm_dist import load_config, prepare_store
from tests.io.dicom_writer import write_series
from tests.support import MICRO, phantom, save, write_manifest

CONFIG = load_config(MICRO, ["data.split=0,0,1"])
SHAPE = (24, 20, 16)
HEADER = ("subject", "path", "mask", "lr")


def voxels(seed):
    return phantom(seed, SHAPE).round()


def write_nifti(folder, seed):
    return [save(folder / "a.nii", voxels(seed)), "", ""]


def write_analyze_pair(folder, seed):
    return [save(folder / "a.hdr", voxels(seed)), "", ""]


def write_detached(folder, seed, name):
    folder.mkdir(exist_ok=True)
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(voxels(seed).T), folder / name)
    return [folder / name, "", ""]


def write_dicom_folder(folder, seed):
    write_series(folder, voxels(seed))
    return [folder, "", ""]


def write_dicom_named_by_a_blank_slice(folder, seed):
    return [write_series(folder, voxels(seed))[0], "", ""]


def write_mask(folder, seed):
    mask = np.indices(SHAPE)[0] < 12 + seed
    return [write_nifti(folder, 0)[0], save(folder / "mask.nii", mask.astype(np.uint8)), ""]


def write_acquired(folder, seed):
    lr = voxels(0).reshape(6, 4, 5, 4, 4, 4).mean((1, 3, 5)) ** (1 + seed / 10)
    affine = np.diag([4.0, 4, 4, 1])
    affine[:3, 3] = 1.5
    return [write_nifti(folder, 0)[0], "", save(folder / "lr.nii", lr, affine)]


WRITERS = {
    "nifti": write_nifti,
    "hdr-img": write_analyze_pair,
    "nhdr": lambda folder, seed: write_detached(folder, seed, "a.nhdr"),
    "mhd": lambda folder, seed: write_detached(folder, seed, "a.mhd"),
    "dicom-folder": write_dicom_folder,
    "dicom-file": write_dicom_named_by_a_blank_slice,
    "mask": write_mask,
    "lr": write_acquired,
}


def unpack(write, folder, seed):
    """Write a scan with fixed dates, as some archives unpack, and return its manifest."""
    row = write(folder, seed)
    for path in folder.iterdir():
        os.utime(path, (1e9, 1e9))
    return write_manifest(folder.with_suffix(".csv"), [("a", *row)], HEADER)


def stored_lr(store):
    return zarr.open_array(store / "volumes.zarr/a/lr")[:]


def test_other_files_of_the_same_name_size_and_date_are_noticed(tmp_path):
    for seed, name in enumerate(("raw", "fixed")):
        store = prepare_store(unpack(write_nifti, tmp_path / name, seed), "store", CONFIG)
        np.testing.assert_array_equal(zarr.open_array(store / "volumes.zarr/a/hr")[:], voxels(seed))


@pytest.mark.slow
@pytest.mark.integration
@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_that_is_replaced_in_place_is_noticed(tmp_path, kind):
    manifest = unpack(WRITERS[kind], tmp_path / "scans", 0)
    before = stored_lr(prepare_store(manifest, "store", CONFIG))
    unpack(WRITERS[kind], tmp_path / "scans", 1)
    after = stored_lr(prepare_store(manifest, "store", CONFIG))
    assert not np.array_equal(after, before)
    np.testing.assert_array_equal(after, stored_lr(prepare_store(manifest, "fresh", CONFIG)))


def test_a_copy_with_new_dates_is_neither_decoded_nor_stored_again(tmp_path, monkeypatch):
    save(tmp_path / "scans/a.nii", voxels(0))
    store = prepare_store("scans", "store", CONFIG)
    files = {path: path.stat().st_mtime_ns for path in store.rglob("*")}
    Path("copy").mkdir()
    os.utime(shutil.copy("scans/a.nii", "copy"), (1e9, 1e9))
    monkeypatch.setattr("srdbm_dist.io.reader.read_with_nibabel", None)
    prepare_store("copy", store, CONFIG)
    assert {path: path.stat().st_mtime_ns for path in store.rglob("*")} == files
