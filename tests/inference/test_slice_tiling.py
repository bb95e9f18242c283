"""Predicting with slice models in overlapping tiles."""

import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from srdbm_dist import load_config, load_model, train_model
from srdbm_dist.config import preset_names
from srdbm_dist.config.method_specs import get_method_spec
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.inference.trained_model import TrainedModel
from srdbm_dist.models.factory import build_method
from tests.support import MICRO, phantom


def model_of(network, tile, factor=(4, 4, 4)):
    config = load_config("swinir-small", [f"sample.tile={tile}", "method.clip=false"])
    return TrainedModel(
        degradation=Degradation.by_factor(factor, "box"),
        method=build_method(config),
        generator=lambda images, _kept: network(images),
        sample=config.sample,
        device=torch.device("cpu"),
    )


@given(
    shape=st.tuples(st.integers(2, 14), st.integers(2, 14), st.integers(1, 3)),
    factor=st.sampled_from([(4, 4, 4), (3, 2, 2), (1, 1, 3)]),
    tile=st.integers(1, 40),
)
def test_tiles_of_one_size_put_every_pixel_back(shape, factor, tile):
    lr, sizes = np.random.default_rng(0).random(shape), set()

    def network(images):
        sizes.add(images.shape[2:])
        return images

    result = model_of(network, tile, factor).upsample(lr)
    np.testing.assert_allclose(result, np.kron(lr, np.ones(factor)), atol=1e-5)
    crop = [min(side, -(-tile // times)) * times for side, times in zip(shape, factor, strict=True)]
    assert sizes <= {tuple(crop[:2])}


def test_tiles_that_disagree_leave_no_seam():
    lr, offsets = np.random.default_rng(0).random((20, 17, 1)) - 0.5, np.random.default_rng(1)

    def network(images):
        return images + torch.tensor(offsets.choice([-1.0, 1], (len(images), 1, 1, 1))).float()

    added = (model_of(network, 32).upsample(lr) - np.kron(lr, np.ones((4, 4, 4))))[:, :, 0]
    assert max(np.abs(np.diff(added, axis=axis)).max() for axis in (0, 1)) < 0.2 * np.ptp(added)


def test_background_stays_empty_from_one_pixel_beyond_the_anatomy():
    lr = np.zeros((20, 20, 2))
    lr[:6, :6] = np.random.default_rng(0).random((6, 6, 2))
    result = model_of(lambda images: images + 1, 16).upsample(lr)
    assert result[:28, :28].min() > 0.1
    np.testing.assert_allclose(result[28:], 0, atol=1e-6)


def test_an_empty_tile_stays_empty_beside_a_slice_that_is_not():
    lr = np.zeros((20, 20, 2))
    lr[..., 0] = np.random.default_rng(0).random((20, 20))
    result = model_of(lambda images: images + 1, 16).upsample(lr)
    assert result[..., :4].min() > 0.1
    np.testing.assert_allclose(result[..., 4:], 0, atol=1e-6)


@pytest.mark.integration
def test_a_model_keeps_its_tile_unless_given_another(store, tmp_path):
    settings = ["train.steps=3", "sample.tile=16", "sample.precision=fp32"]
    train_model(store, tmp_path / "run", load_config(MICRO, settings))
    assert json.loads((tmp_path / "run/model/config.json").read_text())["sample"]["tile"] == 16
    own, same, whole, large = (
        load_model(tmp_path / "run", load_config(None, [settings[2], *tile])).upsample(
            phantom(5, (9, 11, 3))
        )
        for tile in ([], ["sample.tile=16"], ["sample.tile=null"], ["sample.tile=99"])
    )
    np.testing.assert_array_equal(own, same)
    own, whole, large = (image[8:-8, 8:-8, 4:8] for image in (own, whole, large))  # the anatomy
    assert own != pytest.approx(whole, abs=1e-4) and large == pytest.approx(whole, abs=1e-4)


def test_a_tile_changes_nothing_for_a_slab_model():
    plain, tiled = (load_model("builtin", load_config(None, s)) for s in ([], ["sample.tile=16"]))
    assert plain.interval_factor and tiled.interval_factor == plain.interval_factor
    assert tiled.identity == plain.identity


@pytest.mark.integration
def test_a_small_preset_predicts_in_the_crops_that_it_trained_on(store, tmp_path):
    small = [name for name in preset_names() if name.endswith("-small")]
    for config in map(load_config, small):
        assert config.own_sampling().tile == (
            None if get_method_spec(config).slabs else config.train.crop
        )
    assert load_config("srdbm").own_sampling().tile is None

    config = load_config(MICRO, ["train.steps=3", "train.crop=16", "train.predict_in_tiles=true"])
    run, lr = train_model(store, tmp_path / "run", config), phantom(5, (9, 11, 3))
    own, by_its_file, tiled, whole = (
        load_model(run, load_config(source, [*tile, "sample.precision=fp32"])).upsample(lr)
        for source, tile in (
            *((None, []), (run / "config.yaml", [])),
            *((None, ["sample.tile=16"]), (None, ["sample.tile=null"])),
        )
    )
    np.testing.assert_array_equal([own, by_its_file], [tiled, tiled])
    assert own != pytest.approx(whole, abs=1e-4)


def test_a_model_from_whole_slices_keeps_its_results_under_a_preset_with_tiles(trained):
    assert load_model(trained, load_config("srdbm-small")).sample.tile is None
