"""Shifted grids and flips, for the methods that train on slices."""

import numpy as np
import pytest
import zarr
from scipy import ndimage

from srdbm_dist import load_config, prepare_store
from tests.parts import examples_of
from tests.support import MICRO, make_cohort

SHAPE = (40, 36, 90)
BLURS = {
    "box": lambda volume: ndimage.uniform_filter(volume, 3, mode="nearest"),
    "gaussian": lambda volume: ndimage.gaussian_filter(
        volume, 3 / 2.3548, mode="nearest", radius=6
    ),
}


@pytest.mark.parametrize("kernel", BLURS)
def test_a_crop_is_degraded_about_its_own_place_at_every_offset_and_flip(tmp_path, kernel):
    noise = np.random.default_rng(0).uniform(500, 900, SHAPE).astype(np.float32)
    manifest = make_cohort(tmp_path, ["train"], scan=lambda _: noise)
    data = ["data.factor=3", "data.split=1,0,0", f"data.kernel={kernel}"]
    store = prepare_store(manifest, tmp_path / "store", load_config(MICRO, data))
    low, high = zarr.open_group(store / "volumes.zarr/s0", mode="r").attrs["window"]
    volume = 2 * (noise - low) / (high - low) - 1
    examples = examples_of(store, "train.crop=12", "train.shifts=true", "train.flips=0,2")

    seen = set()
    for example in map(examples, range(80)):
        place = -3 * 3 + 1 - example.geometry.origin[2]  # within its LR slice
        for x in (1, -1):
            squares = np.lib.stride_tricks.sliding_window_view(volume[::x], (12, 12), (0, 1))
            near = np.argwhere(np.abs(squares[..., 6, 6] - example["hr"][0, 6, 6]) < 2e-3)
            for i, j, k in near:
                if 20 < k < 70 and np.allclose(squares[i, j, k], example["hr"][0], atol=2e-3):
                    coarse = BLURS[kernel](volume[::x])[i + 1 : i + 12 : 3, j + 1 : j + 12 : 3]
                    steps = example.geometry.origin[2] + 3 * np.arange(7)
                    stacks = {z: coarse[..., (k + z * steps).astype(int)] for z in (1, -1)}
                    lr = example["lr"].transpose(1, 2, 0)
                    (z,) = [z for z, own in stacks.items() if np.allclose(own, lr, atol=4e-3)]
                    seen |= {("x", x), ("z", z), ("i", i % 3), ("j", j % 3), ("place", place)}
                    seen.add(("k", (k + z * steps[0]) % 3))
    assert len(seen) == 2 + 2 + 4 * 3


def test_flips_alone_mirror_the_stored_pair(store):
    plain, flipped = (examples_of(store, f"train.flips={axes}") for axes in ([], [1]))
    kinds = []
    for position in range(12):
        before, after = plain(position), flipped(position)
        step = 1 if np.array_equal(before["hr"], after["hr"]) else -1
        for name in ("hr", "lr"):
            np.testing.assert_array_equal(before[name][:, :, ::step], after[name])
        kinds.append(step)
    assert set(kinds) == {1, -1}
