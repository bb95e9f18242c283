"""A forward and backward pass outside training, from which its memory and operations are known."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import torch
from torch import nn

from srdbm_dist.errors import describe
from srdbm_dist.models.methods.base import Method
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.runtime.flops import FlopCounter
from srdbm_dist.training.datasets.loader import TrainingDataset
from srdbm_dist.utils.console import log


def run_trial_pass(method: Method, networks: Mapping[str, nn.Module], batch: Batch) -> None:
    """Run a trial forward and backward pass for each network that trains.

    The pass leaves no gradients behind. It may change the method's own state, so give it a copy of
    a method that will train.
    """
    for part, network in networks.items():
        if parameters := [weights for weights in network.parameters() if weights.requires_grad]:
            loss = method.losses(part, networks, batch)["loss"]
            torch.autograd.grad(loss, parameters, allow_unused=True)


def count_sample_flops(
    method: Method,
    networks: Mapping[str, nn.Module],
    examples: TrainingDataset,
    device: torch.device,
) -> int | None:
    """Count the floating-point operations of training on one sample, and change nothing.

    The count covers the forward and backward passes of all networks, with the perceptual loss and
    any activation checkpointing, but not the optimiser. Call this function before an engine wraps
    the networks, so that the pass involves no other rank.

    Returns:
        The count, or None if the pass fails. Training then reports any real fault itself.
    """
    try:
        with (
            preserve_state(networks, device),
            torch.compiler.set_stance("force_eager"),  # compiled code would hide its operations
        ):
            batch = Batch.of([examples(0)]).to(device)
            with FlopCounter() as counter:
                run_trial_pass(copy.deepcopy(method), networks, batch)
    except Exception as error:
        log.info("FLOP/s will not be logged, because counting failed: %s", describe(error))
        return None
    return counter.flops


@contextmanager
def preserve_state(networks: Mapping[str, nn.Module], device: torch.device) -> Iterator[None]:
    """Restore torch's random state and the networks' buffers at the end of a `with` block."""
    buffers = [(buffer, buffer.clone()) for buffer in nn.ModuleDict(networks).buffers()]
    try:
        with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
            yield
    finally:
        for buffer, before in buffers:
            buffer.copy_(before)
