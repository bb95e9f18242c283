"""Counting a trained model's parameters and floating-point operations without running the model."""

import numpy as np
import torch

from srdbm_dist.config.plugins.plugins import Plugins
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.network_inputs import resample_in_plane, slice_geometry
from srdbm_dist.inference.tiling import overlapping_tiles, tile_geometry
from srdbm_dist.inference.windows import plan_windows
from srdbm_dist.models.card import ModelCard, SamplingSettings
from srdbm_dist.models.factory import build_method
from srdbm_dist.models.methods.base import Method
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.runtime.flops import FlopCounter


def model_cost(
    card: ModelCard, sampling: SamplingSettings, geometry: Geometry, plugins: Plugins | None = None
) -> dict[str, float]:
    """Count a model's parameters, and the floating-point operations that one prediction takes.

    The count covers all sampling steps, flips and tiles. A multiply-add is two operations.
    Convolutions, matrix products and attention are counted; normalisations, activations and the
    recurrence of a selective scan are not. The network runs on PyTorch's meta device, so no weights
    are loaded. A user's network that cannot run there predicts one slice or window on the CPU.

    Args:
        card: The model card, which describes the network.
        sampling: The sampling steps, flips and tile size to count for.
        geometry: The LR and HR grids of the volume to predict.
        plugins: The model's plugins, if its network or method is from a plugin.

    Returns:
        `parameters`, `gflop_per_volume`, and `gflop_per_slice`, which is per HR slice that is
        actually computed.
    """
    return prediction_cost(build_method(card, plugins), card.domain.degradation, sampling, geometry)


def prediction_cost(
    method: Method, trained_on: Degradation, sampling: SamplingSettings, geometry: Geometry
) -> dict[str, float]:
    """Count the same as `model_cost`, for a method and a degradation in place of a model card."""
    try:
        return _count_on_device("meta", method, trained_on, sampling, geometry)
    except Exception:
        if not method.has_user_networks:
            raise
    with torch.random.fork_rng(devices=[]):
        return _count_on_device("cpu", method, trained_on, sampling, geometry)


def _count_on_device(
    device: str,
    method: Method,
    trained_on: Degradation,
    sampling: SamplingSettings,
    geometry: Geometry,
) -> dict[str, float]:
    """Count the cost of a prediction by running an untrained network on one piece of the volume."""
    slabs = method.description.slabs
    geometry = network_geometry(method, geometry)
    if method.window:
        windows, piece = plan_windows(method, geometry)
        piece_count, slice_count = len(windows), geometry.hr_shape[2]
    elif slabs:
        piece = geometry.with_margin(slabs.margin)
        piece_count = 1
        slice_count = geometry.hr_shape[2]
    else:
        squares = overlapping_tiles(geometry, sampling.tile)
        piece = slice_geometry(tile_geometry(geometry, squares[0]), 0)
        slice_count = len(method.distinct_slices(geometry)[0])
        piece_count = slice_count * len(squares)
    x, y, z = piece.lr_shape
    lr = torch.zeros((1, 1, x, y, z) if slabs else (1, z, x, y), device=device)
    batch = Batch({"lr": lr, "number": torch.zeros(1, dtype=torch.int64)}, [piece])
    with torch.device(device):
        generator = method.build_generator(trained_on).eval().requires_grad_(False)

    def count_flops(steps: int) -> int:
        with FlopCounter() as counter:
            method.restore(generator, batch, steps)
        return counter.flops

    total = count_flops(min(sampling.steps, 2))
    if sampling.steps > 2:  # every step after the second costs the same
        total += (sampling.steps - 2) * (count_flops(3) - total)
    gflop = total * piece_count * 2 ** len(sampling.flips) / 1e9
    return {
        "parameters": sum(weights.numel() for weights in generator.parameters()),
        "gflop_per_slice": gflop / slice_count,
        "gflop_per_volume": gflop,
    }


def network_geometry(method: Method, geometry: Geometry) -> Geometry:
    """Return the geometry that a network is given, which an any-spacing model first resamples."""
    if not method.description.draws_acquisitions:
        return geometry
    return resample_in_plane(np.zeros(geometry.lr_shape, np.float32), geometry)[1]
