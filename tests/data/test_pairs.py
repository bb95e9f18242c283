"""Registering acquired LR scans to their HR scans, and simulating thick slices."""

import json
import re

import nibabel as nib
import numpy as np
import pytest
import zarr
from scipy import ndimage
from scipy.spatial.transform import Rotation

from srdbm_dist import load_config, prepare_store
from srdbm_dist.errors import UserError
from tests.support import phantom, read_json, save, stock_samples, write_manifest

SHAPE = (56, 52, 48)
CONFIG = load_config(None, ["data.factor=1,1,4", "data.split=1,0,0", "data.match_intensity=false"])


def head(seed):
    return np.pad(ndimage.zoom(phantom(seed, (22, 20, 18)), 2, order=1), 6)


def thick(volume):
    return volume.reshape(*SHAPE[:2], -1, 4).mean(3)


def pair(folder, shift=(0, 0, 0), degrees=0, seed=0):
    """Write a manifest of one HR and LR pair, whose LR header is shifted and rotated."""
    turn, middle = Rotation.from_euler("y", degrees, degrees=True).as_matrix(), np.divide(SHAPE, 2)
    movement = nib.affines.from_matvec(turn, middle - turn @ middle + shift)
    affine = movement @ nib.affines.from_matvec(np.diag([1.0, 1, 4]), [0, 0, 1.5])
    row = "a", save(folder / "hr.nii", head(0)), save(folder / "lr.nii", thick(head(seed)), affine)
    return write_manifest(folder / "pairs.csv", [row], ("subject", "path", "lr"))


def stored(store):
    return zarr.open_array(store / "volumes.zarr/a/lr")[:], read_json(store / "store.json")[
        "scans"
    ][0]


@pytest.mark.integration
@pytest.mark.parametrize(("shift", "degrees"), [((0, 2, 0), 0), ((3, -4, 0), 0), ((1, 0, 2), 9)])
def test_a_movement_is_undone_and_reported(tmp_path, shift, degrees):
    store = prepare_store(pair(tmp_path, shift, degrees), "store", CONFIG)
    lr, record = stored(store)
    assert np.abs(lr - thick(head(0))).mean() < 0.01 * head(0).mean()
    if not degrees:
        assert record["movement_mm"] == pytest.approx(np.linalg.norm(shift), abs=0.2)
    (note,) = record["notes"]
    assert float(re.search(r"([\d.]+)°", note)[1]) == pytest.approx(degrees, rel=0.1, abs=0.4)
    assert note in (store / "report.html").read_text()


@pytest.mark.integration
def test_a_pair_in_place_is_untouched_and_a_stranger_is_flagged(tmp_path):
    lr, record = stored(prepare_store(pair(tmp_path), "still", CONFIG))
    np.testing.assert_array_equal(lr, thick(head(0)))
    assert (record["notes"], record["movement_mm"]) == ([], 0)
    record = stored(prepare_store(pair(tmp_path, seed=1), "stranger", CONFIG))[1]
    assert "correlat" in record["notes"][0] and record["movement_mm"] == 0


@pytest.mark.integration
def test_a_pair_that_was_stored_without_registration_is_rebuilt_as_it_was(tmp_path, monkeypatch):
    manifest = pair(tmp_path, (0, 3, 0))
    with monkeypatch.context() as patch:
        patch.setattr("srdbm_dist.data.preparation.prepare._should_register_lr", lambda *_: False)
        old = prepare_store(manifest, "old", CONFIG)
    group = old / "volumes.zarr/a/zarr.json"
    content = json.loads(group.read_text())
    del content["attributes"]["movement_mm"], content["attributes"]["checksum"]
    group.write_text(json.dumps(content))
    shard = (old / "shards/a.tar").read_bytes()
    fingerprint = read_json(old / "store.json")["fingerprint"]
    (old / "shards/a.tar").unlink()
    prepare_store(manifest, "old", CONFIG)
    assert (old / "shards/a.tar").read_bytes() == shard
    new = prepare_store(manifest, "new", CONFIG)
    prints = [read_json(each / "store.json")["fingerprint"] for each in (old, new)]
    assert prints[0] == fingerprint != prints[1]


def test_thick_slices_with_a_gap_and_noise_in_another_plane(tmp_path):
    hr = np.pad(phantom(0, (39, 36, 22)), [(5, 5), (4, 4), (4, 4)])
    save(tmp_path / "scans/a.nii", hr, np.diag([0.5, 1, 1, 1]))
    settings = [
        "data.slice_spacing=3.5",
        "data.thickness=2.5",
        "data.plane=sagittal",
        "data.split=1,0,0",
    ]
    store = prepare_store("scans", "store", load_config(None, settings))
    expected = ndimage.uniform_filter1d(hr, 5, axis=0)[3::7].transpose(1, 2, 0)
    np.testing.assert_allclose(stored(store)[0], expected, atol=0.01)
    affine = np.array(zarr.open_group(store / "volumes.zarr/a").attrs["lr_affine"])
    np.testing.assert_allclose(affine @ [0, 0, 1, 1], [0.5 * 10, 0, 0, 1])
    sample = next(each for each in stock_samples(store) if each["json"]["slice"] == 26)
    assert sample["json"]["position"] == pytest.approx(2 / 7) and sample["lr.npy"].shape == (
        7,
        44,
        30,
    )

    noisy = stored(
        prepare_store("scans", "noisy", load_config(None, [*settings, "data.noise=0.02"]))
    )[0]
    bright = np.percentile(expected[expected > expected.mean()], 99)
    assert (noisy - expected)[expected > 300].std() == pytest.approx(0.02 * bright, rel=0.1)
    assert not noisy[expected < 1e-3].any()
    for more, said in {
        "data.slice_spacing=0.5": r"0\.5 mm.*data\.slice_spacing",
        "data.slice_spacing=null": r"data\.thickness.*data\.slice_spacing",
        "data.factor=2": r"data\.factor",
    }.items():
        with pytest.raises(UserError, match=said):
            prepare_store("scans", "refused", load_config(None, [*settings, more]))
