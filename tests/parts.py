"""Build methods, networks, training examples and batches for tests."""

import torch

from srdbm_dist import load_config
from srdbm_dist.config.sections import DataConfig
from srdbm_dist.data.store.contents import Store
from srdbm_dist.data.store.shards import ShardReader
from srdbm_dist.imaging.degradation import Degradation, Geometry, degrade
from srdbm_dist.imaging.network_inputs import slice_geometry
from srdbm_dist.models.factory import build_method
from srdbm_dist.models.methods.batches import Batch, Example
from srdbm_dist.training.engine.trainer import build_dataset
from tests.support import MICRO, SLAB

BY_FOUR = Degradation.by_factor((4, 4, 4), "box")


def degraded(volume, factor, kernel):
    """Return the LR volume that this factor and kernel make of `volume`."""
    return degrade(volume, DataConfig(factor=factor, kernel=kernel))


def method_of(preset, *settings):
    """Build the method of a preset, with `key=value` overrides."""
    return build_method(load_config(preset, settings))


def examples_of(path, *overrides, preset=MICRO):
    """Return a function from a position in the training stream of a store to its example."""
    store = Store.open(path)
    config = store.apply_data_settings(load_config(preset, overrides))
    return _Finished(build_dataset(build_method(config), store, ShardReader(store), config))


class _Finished:
    """Training examples as a method receives them, after the steps that run on the device."""

    def __init__(self, examples):
        self.examples = examples

    def __len__(self):
        return len(self.examples)

    def __call__(self, position):
        if not (example := self.examples(position)).finish:
            return example
        batch = Batch.of([example]).to(torch.device("cpu"))
        return Example({name: value[0].numpy() for name, value in batch.items()}, example.geometry)


def batch_of(factor=(4, 4, 4), **tensors):
    """Build a batch with a matching geometry: of slabs if `lr` has five axes, else of slices."""
    lr, by = tensors["lr"], Degradation.by_factor(factor, "box")
    if lr.ndim == 5:
        geometry = Geometry.of_lr([side - 4 for side in lr.shape[2:]], by).with_margin(2)
    else:
        geometry = slice_geometry(Geometry.of_lr((*lr.shape[2:], 1), by), 0)
    return Batch(tensors, [geometry] * len(lr))


def untrained_slab_model(factor, *overrides):
    """Return a slab method and its seeded network, whose last layer is random instead of zero."""
    method = method_of(SLAB, *overrides)
    torch.manual_seed(0)
    network = method.build_generator(Degradation.by_factor(factor, "box"))
    torch.nn.init.normal_(network.head.weight, std=0.1)
    return method, network.requires_grad_(False)
