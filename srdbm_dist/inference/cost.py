"""What a trained model costs to run, counted without running it."""

from collections.abc import Sequence

import torch
from torch.utils.flop_counter import FlopCounterMode

from srdbm_dist.methods import build_method
from srdbm_dist.scans.slices import NEIGHBOURS
from srdbm_dist.store.model import ModelCard, Sampling


def model_cost(card: ModelCard, sampling: Sampling, shape: Sequence[int]) -> dict[str, float]:
    """For one slice of an HR volume of `shape`, over all sampling steps and flips.

    A multiply-add is two operations. Convolutions, matrix products and attention count; norms,
    activations and the recurrence of a selective scan do not.
    """
    method = build_method(card.method, card.network, card.domain.factor)
    sides = [-(-side // times) for side, times in zip(shape, card.domain.factor, strict=True)]
    numbers, margin = torch.zeros(1, dtype=torch.int64), method.slab_margin
    with torch.device("meta"):
        generator = method.build_generator().requires_grad_(False)
        lr = torch.empty(
            (1, 2 * NEIGHBOURS + 1, *sides[:2])
            if margin is None
            else (1, 1, *(side + 2 * margin for side in sides))
        )

    def count(steps: int) -> int:
        with FlopCounterMode(display=False) as counter:
            method.restore(generator, {"lr": lr, "number": numbers}, steps)
        return counter.get_total_flops()

    # Every step after the first costs the same, which is nothing for a method without steps.
    first = count(1)
    total = first + (sampling.steps - 1) * (count(2) - first) if sampling.steps > 1 else first
    slices = 1 if margin is None else sides[2] * card.domain.factor[2]
    return {
        "parameters": sum(weights.numel() for weights in generator.parameters()),
        "gflop_per_slice": total * 2 ** len(sampling.flips) / slices / 1e9,
    }
