"""Training on 3D slabs: how they are cut, the Muon optimizer and time budgets."""

import shutil

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from safetensors.numpy import load_file

from srdbm_dist import load_config, train_model
from srdbm_dist.errors import UserError
from tests.forkserver import run_forked
from tests.parts import examples_of
from tests.support import (
    SLAB,
    assert_identical,
    assert_same_to_rounding,
    checkpoints_of,
    metrics_of,
    read_json,
)


@given(st.integers(0, 10**6), st.booleans())
def test_a_slabs_lr_voxels_are_the_means_of_its_hr_blocks(store, position, shifts):
    example = examples_of(store, f"train.shifts={shifts}", "train.flips=0,1,2", preset=SLAB)(
        position
    )
    hr, known = (example[name].reshape(4, 4, 4, 4, 3, 4) for name in ("hr", "is_known"))
    whole_blocks = known.all((1, 3, 5))
    assert whole_blocks.any()
    np.testing.assert_allclose(
        hr.mean((1, 3, 5))[whole_blocks],
        example["lr"][0, 2:-2, 2:-2, 2:-2][whole_blocks],
        atol=2e-3,
    )


def test_slabs_are_cut_from_the_scans_at_every_offset_of_the_grid(store):
    volumes = []
    for name in ("s0", "s1", "s2"):
        group = zarr.open_group(store / "volumes.zarr" / name, mode="r")
        low, high = group.attrs["window"]
        volumes.append(2 * (group["hr"][:] - low) / (high - low) - 1)
    windows = np.lib.stride_tricks.sliding_window_view(np.stack(volumes), (3, 3, 3), axis=(1, 2, 3))
    examples, offsets = examples_of(store, "train.flips=[]", preset=SLAB), set()
    for position in range(30):
        centre = examples(position)["hr"][0, 8:11, 8:11, 4:7]
        if (centre > -0.9).all():
            (place,) = np.argwhere(np.abs(windows - centre).max((4, 5, 6)) < 1e-3)
            offsets |= {(axis, index % 4) for axis, index in enumerate(place[1:])}
    assert len(offsets) == 12


def test_only_voxels_that_the_shards_hold_are_known(store):
    # Slabs of 40 × 36 × 20, of scans of 40 × 36 with 18 kept slices, start up to 3 voxels early.
    examples = examples_of(store, "train.crop=null", "train.crop_depth=99", preset=SLAB)
    boxes = set()
    for position in range(40):
        known = examples(position)["is_known"][0]
        box = tuple(int(known.any(others).sum()) for others in ((1, 2), (0, 2), (0, 1)))
        assert known.sum() == np.prod(box)
        boxes |= set(enumerate(box))
    expected = [range(37, 41), range(33, 37), (17, 18)]
    assert boxes == {(axis, side) for axis, sides in enumerate(expected) for side in sides}


@pytest.mark.integration
def test_a_corrupt_shard_is_named_when_read_as_slabs(store, tmp_path):
    shard = shutil.copytree(store, tmp_path / "store") / "shards" / "s1.tar"
    shard.write_bytes(shard.read_bytes()[:70000] + b"\1" * 9000 + shard.read_bytes()[79000:])
    with pytest.raises(UserError, match=r"s1\.tar"):
        train_model("store", "run", load_config(SLAB))


@pytest.mark.integration
@pytest.mark.slow
@pytest.mark.parametrize("engine", ["ddp", "zero2", "zero3"])
def test_muon_and_calibration_match_on_two_ranks_and_resume_exactly(store, tmp_path, engine):
    settings = ["method.own_states=true"]
    reference = train_model(store, tmp_path / "one", load_config(SLAB, settings))
    command = (
        "train",
        store,
        "-c",
        SLAB,
        *settings,
        f"train.engine={engine}",
        "--ranks-per-node",
        2,
    )
    run_forked(*command, "--out", "two")
    assert_same_to_rounding(tmp_path / "two", reference)
    factors = [
        read_json(f / "model/config.json")["interval_factor"] for f in (reference, tmp_path / "two")
    ]
    assert factors[0] == pytest.approx(factors[1], rel=1e-3)

    resumed = shutil.copytree(reference, tmp_path / "resumed")
    shutil.rmtree(resumed / "model")
    checkpoints_of(resumed)[-1].unlink()
    assert_identical(train_model(store, resumed, load_config(SLAB, settings)), reference)


@pytest.mark.integration
@pytest.mark.parametrize("layers", ["hidden", "all"])
def test_muon_decay_takes_its_share_of_the_chosen_matrices_alone(store, layers):
    one_step = ["train.steps=1", "train.lr=0.01", "train.warmup_steps=0", "train.decay=constant"]
    one_step.append(f"train.muon_layers={layers}")

    def weights(decay):
        settings = [*one_step, "train.ema_decay=0", f"train.muon_decay={decay}"]
        folder = train_model(store, f"decay-{decay}", load_config(SLAB, settings))
        return load_file(folder / "model/model.safetensors")

    # The head starts at zero, so the first step has no gradient for the layers before it.
    free, decayed = weights(0), weights(30)
    shares = {name: 0.7 if "conv" in name and "weight" in name else None for name in free}
    assert 0.7 in shares.values()
    shares["stem.weight"] = 0.7 if layers == "all" else None
    for name, share in shares.items():
        if share or free[name].ndim == 1 or name.startswith(("stem.", "head.")):
            np.testing.assert_allclose(decayed[name], (share or 1) * free[name], atol=1e-6)


@pytest.mark.integration
def test_a_time_budget_ends_the_run(store):
    result = train_model(store, "run", load_config(SLAB, ["train.minutes=0.02"]))
    seconds = [row["train_seconds"] for row in metrics_of(result)]
    assert seconds[-1] >= 1.2 and all(value < 1.2 for value in seconds[:-1])


@pytest.mark.parametrize("room", [0, 60_000])
def test_slabs_are_the_same_however_many_scans_memory_keeps(store, monkeypatch, room):
    roomy = examples_of(store, preset=SLAB)
    monkeypatch.setattr("srdbm_dist.data.store.slice_cache.MAX_BYTES", room)  # a scan takes 51,840
    cramped = examples_of(store, preset=SLAB)
    for position in range(40):
        np.testing.assert_equal(dict(cramped(position)), dict(roomy(position)))
