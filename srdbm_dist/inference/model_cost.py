"""What a trained model costs to run, counted without running it."""

import torch
from torch.utils.flop_counter import FlopCounterMode

from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.network_inputs import slice_geometry
from srdbm_dist.inference.tiling import overlapping_tiles, tile_geometry
from srdbm_dist.models.card import ModelCard, Sampling
from srdbm_dist.models.factory import build_method
from srdbm_dist.models.methods.batches import Batch


def model_cost(card: ModelCard, sampling: Sampling, geometry: Geometry) -> dict[str, float]:
    """For a volume, and for computing one of its slices, over all sampling steps, flips and tiles.

    A multiply-add is two operations. Convolutions, matrix products and attention count; norms,
    activations and the recurrence of a selective scan do not.
    """
    method = build_method(card)
    slabs = method.description.slabs
    if slabs:
        piece, pieces, computed = geometry.with_margin(slabs.margin), 1, geometry.hr_shape[2]
    else:
        tiles = overlapping_tiles(geometry, sampling.tile)
        piece = slice_geometry(tile_geometry(geometry, tiles[0]), 0)
        computed = len(method.distinct_slices(geometry)[0])
        pieces = computed * len(tiles)
    x, y, z = piece.lr_shape
    lr = torch.empty((1, 1, x, y, z) if slabs else (1, z, x, y), device="meta")
    batch = Batch({"lr": lr, "number": torch.zeros(1, dtype=torch.int64)}, [piece])
    with torch.device("meta"):
        generator = method.build_generator(card.domain.degradation).requires_grad_(False)

    def count(steps: int) -> int:
        with FlopCounterMode(display=False) as counter:
            method.restore(generator, batch, steps)
        return counter.get_total_flops()

    total = count(min(sampling.steps, 2))
    if sampling.steps > 2:  # every step after the second costs the same
        total += (sampling.steps - 2) * (count(3) - total)
    gflop = total * pieces * 2 ** len(sampling.flips) / 1e9
    return {
        "parameters": sum(weights.numel() for weights in generator.parameters()),
        "gflop_per_slice": gflop / computed,
        "gflop_per_volume": gflop,
    }
