"""Every trained method must restore an easy image far better than its input does."""

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

from srdbm_dist import load_config, load_model, prepare_store, train_model
from srdbm_dist.models.factory import build_method
from srdbm_dist.training.engine.trainer import build_seeded_networks
from tests.support import QUICK, checkpoints_of, metrics_of, save, write_manifest

SHALLOW = "network.multipliers=1,2"
SLABS = "network.kind=slab train.crop_depth=2 network.fine_width=8"
RECIPES = {
    "SR-DBM": "train.steps=60",
    "3D bridge": f"{SLABS} train.steps=80 method.terminal_share=0.5 sample.steps=2",
    "3D regression": f"{SLABS} train.steps=80 method.terminal_share=1",
    "Two-stage 3D bridge": f"{SLABS} train.steps=80 network.step_width=4 sample.steps=4",
    "Pix2pix": f"method.name=pix2pix train.steps=100 {SHALLOW}",
    "CycleGAN": f"method.name=cyclegan train.steps=300 {SHALLOW} network.blocks=1",
    "SPSR": "method.name=spsr train.steps=90 train.crop=16 method.l1_weight=100",
    "I2SB": f"method.name=i2sb train.steps=120 {SHALLOW} sample.steps=2",
    "SwinIR": "method.name=swinir train.steps=80",
    "SwinIR with neighbours": "method.name=swinir-neighbours train.steps=80 train.crop_depth=2",
    "MambaIR": "method.name=mambair train.steps=80",
    "EMamba": "method.name=emamba train.steps=80",
    "Res-SRDiff": f"method.name=res_srdiff train.steps=120 {SHALLOW}",
}


def waves(seed):
    """Coarse enough to be known from 4 × 4 blocks, and fine enough for those to be a poor guess."""
    x, y = np.indices((32, 32))[..., None]
    a, b = np.random.default_rng(seed).uniform(0, 2 * np.pi, (2, 24))
    return np.float32(600 + 100 * (np.sin(2 * np.pi * x / 11 + a) + np.sin(2 * np.pi * y / 13 + b)))


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("waves")
    rows = [(n, save(folder / f"{n}.nii", waves(n)), "train") for n in range(3)]
    config = load_config(None, ["data.factor=4,4,1", "data.trim_slices=0", "data.split=1,0,0"])
    return prepare_store(write_manifest(folder / "waves.csv", rows), folder / "store", config)


@pytest.mark.integration
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.lpips) if name == "SPSR" else name for name in RECIPES],
)
@pytest.mark.slow
def test_it_beats_its_input_and_moves_every_network(store, name):
    settings = [*QUICK, "train.lr=5e-3", "train.warmup_steps=2", *RECIPES[name].split()]
    config = load_config("tiny", [*settings, "data.factor=4,4,1"])
    run = train_model(store, "run", config)
    assert not [row for row in metrics_of(run) if "skipped_steps" in row]

    hr = waves(99)
    lr = hr.reshape(8, 4, 8, 4, -1).mean((1, 3))
    blocks = lr.repeat(4, 0).repeat(4, 1)
    ours, given, blank = (
        np.abs(guess - hr).mean() for guess in (load_model(run, config).upsample(lr), blocks, 600)
    )
    assert ours < 0.8 * given and given < blank

    saved = load_file(checkpoints_of(run)[-1])
    for part, network in build_seeded_networks(build_method(config), config).items():
        for key, weights in network.named_parameters():
            if weights.ndim > 1:
                assert not torch.equal(saved[f"{part}/weights/{key}"], weights), key
